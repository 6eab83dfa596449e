"""A simulated generator, amplifier, actuator and digitiser behind the reference database."""

import asyncio
import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from ..core import Walk, Waveforms
from ..core.drive import CHANNELS
from ..sim import SENSOR_FAULTS, Motion
from ..values import Array
from .database import Database
from .settings import IocSettings

# What no real rig can tell, for judging a rehearsal, and a way to break its sensor.
TRUTH_RECORDS = """
record(ai, "$(P)Sim:Position") { field(EGU, "m") field(PREC, "12") }
record(ai, "$(P)Sim:LargestJump") { field(EGU, "V") field(PREC, "4") }
record(longin, "$(P)Sim:Walks") {}
record(bi, "$(P)Sim:Dropped") { field(ZNAM, "Held") field(ONAM, "Dropped") }
record(ao, "$(P)Sim:FaultAfter") { field(EGU, "s") field(PREC, "3") field(DRVL, "0") field(DRVH, "1e6") }
record(mbbo, "$(P)Sim:Fault") { STATES }
""".replace(
    "STATES",
    " ".join(
        f'field({state}ST, "{name}")'
        for state, name in zip(
            ("ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV"), ("none", *SENSOR_FAULTS), strict=True
        )
    ),
)

_TABLES = [f"Gen:{channel.capitalize()}" for channel in CHANNELS]
_LARGEST_JUMP = 0.01  # V at the actuator, between the resting outputs and a walk's first point
_LONGEST_WALK = 4_000_000  # table points passed
_POSITION_PERIOD = 0.02


class SimulatedHardware:
    """Acts on the records as the comments in the database ask of real hardware, in real time."""

    def __init__(self, database: Database, settings: IocSettings) -> None:
        self._db = database
        self._settings = settings
        self._stepper = settings.stepper()
        self._outputs = np.zeros(4)  # V at the generator
        self._rate = math.nan
        self._walk: Walk | None = None  # in V at the generator
        self._stop: asyncio.Event | None = None  # present while walking
        self._points = 0  # not zero while armed
        self._capture: asyncio.Task[None] | None = None
        database.on_put("Gen:Load", self._load)
        database.on_put("Gen:Run", self._run, completes=False)
        database.on_put("Cap:Rate", self._set_rate)
        database.on_put("Cap:Arm", self._arm, completes=False)
        database.on_put("Sim:Fault", self._break_sensor)
        for index, table in enumerate(_TABLES):
            database.on_put(f"{table}Out", partial(self._set_output, index))

    def power_on(self) -> None:
        """Start with every output at 0 V. Call it once the IOC runs."""
        self._hold()
        for name in ("Gen:Angle", "Gen:Busy", "Cap:Armed", *(f"{table}Out" for table in _TABLES)):
            self._db.put(name, 0)
        self._db.put("Gen:Error", "")
        self._db.put("Gen:Simulated", 1)
        self._set_rate(self._settings.sample_rate)
        self._post_position()
        self._db.dispatcher(self._follow_position)

    def _rounded(self, rate: float) -> float:
        clock = self._settings.clock
        return (
            math.copysign(clock / max(round(clock / abs(rate)), 1), rate) if 0 < abs(rate) < math.inf else 0.0
        )

    def _set_rate(self, rate: float) -> None:
        self._rate = self._rounded(max(rate, 0.0))
        self._db.put("Cap:Rate_RBV", self._rate)

    def _set_output(self, index: int, volts: float) -> None:
        if self._stop is None and math.isfinite(volts) and volts != self._outputs[index]:
            self._outputs[index] = volts
            self._hold()

    def _hold(self) -> None:
        self._stepper.load(self._at_actuator(np.repeat(self._outputs[:, None], 2, axis=1)))

    def _at_actuator(self, tables: Array) -> Waveforms:
        """Return the clamps' and shears' tables, from the generator's."""
        volts = tables * self._settings.gain
        if self._settings.four_phase:
            volts = np.concatenate([volts[0::2] + volts[1::2], volts[0::2] - volts[1::2]]) / 2
        return Waveforms(*volts)

    def _break_sensor(self, state: float) -> None:
        self._stepper.mend()
        if 0 < state <= len(SENSOR_FAULTS):
            self._stepper.fail(SENSOR_FAULTS[int(state) - 1], after=self._db.get("Sim:FaultAfter"))

    def _load(self, _: float) -> None:
        db = self._db
        if self._stop is not None:
            db.put("Gen:Error", "a walk is in progress")
            return
        self._walk = None
        try:
            ramp = (self._rounded(db.get("Gen:FrequencyStart")), self._rounded(db.get("Gen:FrequencyEnd")))
            tables = Waveforms(*(db.get_array(table) for table in _TABLES))
            walk = Walk(tables, ramp, db.get("Gen:Steps"), db.get("Gen:StartAngle"))
            if walk.steps * len(tables.clamp1) > _LONGEST_WALK:
                raise ValueError("too many steps to simulate")
        except ValueError as error:
            db.put("Gen:Error", str(error))
            return
        self._walk = walk
        db.put("Gen:FrequencyStart_RBV", ramp[0])
        db.put("Gen:FrequencyEnd_RBV", ramp[1])
        db.put("Gen:Error", "")

    async def _run(self, state: float) -> None:
        if self._stop is not None:
            if not state:
                self._stop.set()
            return
        if not state:
            return
        self._stop = asyncio.Event()
        self._db.put("Gen:Busy", 1)
        try:
            await self._play(self._stop)
        except ValueError as error:
            self._db.put("Gen:Error", str(error))
        finally:
            self._stop = None
            self._db.put("Gen:Busy", 0)

    async def _play(self, stop: asyncio.Event) -> None:
        walk = self._walk
        if walk is None:
            raise ValueError("no walk is loaded")
        if np.abs(walk.waveforms.at(walk.start) - self._outputs).max() * self._settings.gain > _LARGEST_JUMP:
            raise ValueError("the outputs would jump")
        self._stepper.start(replace(walk, waveforms=self._at_actuator(walk.waveforms.tables)))
        began = time.monotonic()
        triggered = bool(self._points) and self._capture is None
        try:
            await asyncio.wait_for(stop.wait(), walk.duration)
            motion = self._stepper.finish()
        except TimeoutError:
            motion = self._stepper.finish(walk.duration)
        if triggered and self._points:
            self._capture = asyncio.create_task(self._post_capture(motion, began))
        self._post_outputs(walk.waveforms.at(motion.end))
        self._db.put("Gen:Angle", self._stepper.angle)
        self._post_position()

    def _post_outputs(self, outputs: Array) -> None:
        for index in np.flatnonzero(np.abs(outputs - self._outputs) > 1e-9):
            self._db.put(f"{_TABLES[index]}Out", outputs[index])
            self._outputs[index] = self._db.get(f"{_TABLES[index]}Out")

    def _arm(self, state: float) -> None:
        if self._capture is not None:
            self._capture.cancel()
            self._capture = None
        self._points = int(self._db.get("Cap:Points")) if state and self._rate else 0
        self._db.put("Cap:Armed", bool(self._points))

    async def _post_capture(self, motion: Motion, began: float) -> None:
        times = np.arange(self._points) / self._rate
        samples = self._stepper.measure(motion, times) / self._settings.scale
        await asyncio.sleep(began + times[-1] + self._settings.latency - time.monotonic())
        self._db.put("Cap:Data", samples)
        self._capture, self._points = None, 0
        self._db.put("Cap:Armed", 0)

    def _post_position(self) -> None:
        stepper = self._stepper
        self._db.put("Cap:Position", stepper.read() / self._settings.scale)
        self._db.put("Sim:Position", stepper.true_position())
        self._db.put("Sim:LargestJump", stepper.largest_jump)
        self._db.put("Sim:Walks", stepper.walks)
        self._db.put("Sim:Dropped", stepper.dropped)

    async def _follow_position(self) -> None:
        while True:
            await asyncio.sleep(_POSITION_PERIOD)
            self._post_position()
