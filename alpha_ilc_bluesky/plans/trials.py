"""Trials as every plan takes them: checked, captured, stored, and retaken if faulty."""

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np
from bluesky.protocols import Movable, Readable, Stoppable, Triggerable
from bluesky.utils import MsgGenerator, RunEngineControlException

from ..core import CaptureError, DivergenceError, Learner, LearningWarning, TravelError, Update, Waveforms
from ..core.measure import Gauge, Measurement
from ..motion import (
    MARGIN,
    Axis,
    Capture,
    PiezoDriver,
    PositionSensor,
    Setup,
    WalkCutError,
    foreign_learner,
    in_thread,
    is_simulated,
    longest_walk,
    require_pair,
)
from ..runs import RawCapture, Trial, start_document, trial_record
from ..values import Array, positive, whole
from .schedule import TrialSpec, check_specs
from .session import Session
from .shuttle import Shuttle
from .stubs import as_run, bundle, declare, lineage, read, read_position, save
from .travel import WIDEST, TravelWindow, check_course, check_inside, check_width, microns, read_travel

T = TypeVar("T")

# How often one trial is taken again for a late reading. The monitor allows twice as long each time.
_MOST_LATE = 6


class Trials:
    """The devices and the bookkeeping of one run's trials, for the plan named ``user``.

    Call `check`; then `follow` or `shuttle`, which say where the mover goes; then `start` and `run`.

    Attributes
    ----------
    stored, iteration
        How many trials have been stored, and how many of them were accepted.
    uid
        The run's.
    simulated
        Whether the driver is a simulated one.
    centre
        Set it before `shuttle`, and the fitted steps of every trial lie about this position.
    """

    def __init__(
        self,
        user: str,
        driver: PiezoDriver,
        sensor: PositionSensor,
        gauge: Gauge,
        detectors: Sequence[Readable] | None,
        retries: int,
        timeout: float,
        travel: tuple[float, float] | None,
    ) -> None:
        require_pair(driver, sensor)
        if not isinstance(detectors, Sequence | None) or not all(
            isinstance(d, Readable) for d in detectors or ()
        ):
            raise TypeError(f"detectors is {detectors!r}; give a list of readable devices")
        self._user = user
        self.driver = driver
        self.sensor = sensor
        self._gauge = gauge
        self._devices = list(dict.fromkeys([driver, sensor, *(detectors or ())]))
        # A parent is read and triggered in its child's place, as in Bluesky's own plans.
        self._read = [d for d in self._devices if not any(up in self._devices for up in lineage(d)[1:])]
        self._triggered = [d for d in self._read if d in self._devices[2:] and isinstance(d, Triggerable)]
        self._retries, self._window = whole("retries", retries, 0, 100), TravelWindow(read_travel(travel))
        self._setup = Setup(sensor, gauge.actuator, timeout=positive("timeout", timeout))
        self._shuttle = Shuttle(self._setup, self._window)
        stoppable = [d for d in self._triggered if isinstance(d, Stoppable) and not isinstance(d, Movable)]
        self.session = Session(user, driver, stoppable)
        self._warnings: list[str] = []
        self._rate = self._start = math.nan
        self._width = self._rejected = self.stored = self.iteration = 0
        self._own_run = self.simulated = False
        self.uid: str | None = None
        self.centre: float | None = None

    def check(self, specs: Sequence[TrialSpec], learner: Learner | None = None) -> MsgGenerator[None]:
        """Check trials, and the learner whose tables they will play, against the devices. Nothing moves."""
        driver, sensor = self.driver, self.sensor
        self.session.axis.require_free(self._user)
        self._rate = positive("the sensor's sample_rate", (yield from read(sensor.sample_rate)))
        self._width = check_specs(specs, driver, sensor, self._rate, self._gauge) if specs else 0
        if not self._window.is_open:
            self._start = yield from read_position(sensor)
            check_inside(self._window.travel, self._start, self._gauge.actuator)
        self.simulated, foreign = yield from in_thread(
            lambda: (is_simulated(driver), foreign_learner(learner, driver) if learner else "")
        )
        self.warn(foreign)

    def follow(self, specs: Sequence[TrialSpec]) -> None:
        """Walk the trials one after the other. Raise ValueError unless they fit in the travel."""
        if not self._window.is_open:
            check_course(self._user, self._window.travel, self._start, specs, self._gauge.actuator)

    def shuttle(self, frequency: float, least: int, most: int, *, known: bool = True) -> str:
        """Go back and forth, in a `TravelWindow`. Return words on its width, or raise ValueError."""
        actuator = self._gauge.actuator
        widest = WIDEST * actuator.step_length if self._window.is_open else math.inf
        window = TravelWindow(self._window.travel, frequency, least, most, widest, self.centre)
        check_width(self._user, window.travel, least, actuator)
        self._shuttle = Shuttle(self._setup, window, known=known)
        side = (
            "inside its travel"
            if not window.is_open
            else f"{'ahead of' if frequency > 0 else 'behind'} the mover"
        )
        width = window.width(actuator.step_length, MARGIN * actuator.step_length)
        return f"{self._user} goes back and forth within {microns(width)}, {side}."

    def most_steps(self, frequency: float) -> int:
        """Return the longest trial, run-up included, that the window, the storage and the driver allow."""
        seconds = min((self._width - 16) / 1.05 / self._rate, longest_walk(self.driver))
        return math.floor(min(seconds * abs(frequency), self._shuttle.most_steps()) + 1e-6)

    def warn(self, message: str) -> None:
        """Warn now, and in the run's start document."""
        if message:
            self._warnings.append(message)
            warnings.warn(message, LearningWarning, stacklevel=2)

    def start(self, kind: str, learner: Learner, points: int, md: Any, **arguments: Any) -> dict[str, Any]:
        """Return the run's metadata. ``arguments`` are the plan's own, ``frequencies`` among them."""
        driver, *detectors = (device.name for device in self._devices)
        plan_args = {"driver": driver, "sensor": detectors[0], "detectors": detectors[1:], **arguments}
        travel = None if self._window.is_open else self._window.travel
        plan_args |= {"retries": self._retries, "timeout": self._setup.timeout, "travel": travel}
        return start_document(
            kind,
            self._user,
            plan_args,
            learner,
            arguments["frequencies"],
            md,
            detectors=detectors,
            num_points=points,
            driver=driver,
            simulated=self.simulated,
            warnings=self._warnings,
        )

    def run(self, body: MsgGenerator[T], md: dict[str, Any]) -> MsgGenerator[tuple[str, T]]:
        """Stage the devices, and run ``body`` in a run of its own. Return the uid and its result."""
        self._own_run, self.uid = True, None
        return self.session.during(as_run(body, self._devices, md))

    def take(self, spec: TrialSpec, tables: Waveforms) -> MsgGenerator[Capture]:
        """Walk a trial, and capture it. The detectors are triggered as it starts."""
        walk = spec.walk(tables)
        session = self.session
        shuttle = self._shuttle

        def work() -> MsgGenerator[Capture]:
            started: Future[None] = Future()
            capture = yield from session.perform(
                shuttle.setup,
                lambda axis: shuttle.trial(axis, walk, spec.run_up, lambda: started.set_result(None)),
                (started, session.send("trigger", self._triggered)) if self._triggered else None,
            )
            if not isinstance(capture.fault, CaptureError | None):
                raise capture.fault
            if self._triggered:
                yield from session.wait("trigger", self._setup.timeout)
            return capture

        try:
            return (yield from session.repeat(work, late=_MOST_LATE))
        except WalkCutError as error:
            return Capture(walk, math.nan, fault=CaptureError(str(error)))

    def perform(self, work: Callable[[Axis], T]) -> MsgGenerator[T]:
        """Locate the mover, and return ``work(axis)``. After a pause it is run again from its start."""

        def located(axis: Axis) -> T:
            self._shuttle.locate(axis)
            return work(axis)

        return self.session.repeat(
            lambda: self.session.perform(self._shuttle.setup, located), late=_MOST_LATE
        )

    def return_to_centre(self, frequency: float) -> MsgGenerator[None]:
        """Walk to within half a step of the centre."""
        yield from self.perform(lambda axis: self._shuttle.approach_centre(axis, frequency, 0, 0))

    def store(
        self, spec: TrialSpec, capture: Capture, outcome: Update | Exception, **keys: Any
    ) -> MsgGenerator[None]:
        """Store a trial with the ``keys`` of `Trial.of`. Raise after a fault, unless it may be retaken."""
        result, fault = (outcome, None) if isinstance(outcome, Update) else (None, outcome)
        raw = RawCapture(capture.times, capture.angles, capture.positions)
        trial = Trial.of(self.iteration, capture.walk, raw, result, fault, run_up=spec.run_up, **keys)
        record = trial_record(trial, self._width)
        if not (self._own_run and self.uid):  # a stub's trial may be the first of a new run
            self.uid = (yield from declare(record.stream, [*self._read, record])) or self.uid
        yield from bundle(record.stream, [*self._read, record])
        try:
            with record.quickly_validated():
                yield from save()
        except (RunEngineControlException, GeneratorExit):  # the run is ending, but the event is out
            self.stored += 1
            raise
        self.stored = self.stored + 1
        tries = self._rejected + 1
        self._rejected = 0
        if result:
            self.iteration += 1
        elif isinstance(fault, TravelError | DivergenceError):
            raise fault
        elif tries > self._retries:
            raise CaptureError(
                f"iteration {self.iteration} at {capture.walk.frequency} Hz was rejected "
                f"{tries} time(s): {fault}"
            )
        else:
            self._rejected = tries

    def measure(
        self,
        spec: TrialSpec,
        tables: Waveforms,
        applied: Array,
        *,
        known: bool = True,
        ceiling: float = math.inf,
        **keys: Any,
    ) -> MsgGenerator[Measurement]:
        """Take a trial that teaches nothing; see `Gauge.measure`. A raw RMS past ``ceiling`` ends the run."""
        while True:
            capture = yield from self.take(spec, tables)
            try:
                found = self._gauge.measure(
                    *self.samples(capture), spec.frequency, applied, known=known, run_up=spec.run_up
                )
                if found.result.rms_samples > ceiling:
                    raise _shaken(spec, found.result, ceiling)
            except (CaptureError, DivergenceError) as fault:
                yield from self.store(spec, capture, fault, **keys)
            else:
                yield from self.store(spec, capture, found.result, **keys)
                return found

    def samples(self, capture: Capture) -> tuple[Array, Array]:
        """Return the angles and positions that are stored, which are therefore the ones to learn from."""
        if capture.fault:
            raise capture.fault
        times = capture.times
        angles = capture.angles
        positions = capture.positions
        if len(angles) != len(positions):
            raise CaptureError(
                f"the sensor gave {len(positions)} positions but {len(angles)} times or angles"
            )
        width, end = self._width, capture.walk.duration + capture.walk.linger
        if len(times) and np.nanmin(np.append(times, np.inf)) > end:
            raise CaptureError(
                "every sample is later than the walk's end; times must be s since the walk began"
            )
        if np.any((times[width:] > 0) & (times[width:] < 0.99 * end)):
            raise CaptureError(
                f"the sensor gave {len(times)} samples, more than its sample_rate implies; correct it"
            )
        return angles[:width], positions[:width]


def _shaken(spec: TrialSpec, result: Update, ceiling: float) -> DivergenceError:
    return DivergenceError(
        f"these tables shake the stage at {np.mean(spec.frequency):g} Hz, by {result.rms_samples:.3g} m "
        f"RMS where {ceiling:.3g} m is the most allowed, and are not played again. They probably drive a "
        "resonance; identify the actuator again, and learn afresh",
        result,
        "resonance",
    )
