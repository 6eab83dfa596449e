"""An IOC with the record names and habits of two measComp boards, and the simulator behind them.

The actuator sees only the 16-bit outputs. Board A (clamps) and board B (shears, sensor) take
their clock from B's first timer. Arguments: the options of `Rig` as JSON, and the port.
"""

import asyncio
import json
import math
import sys
import time
from functools import partial

import numpy as np

from alpha_ilc_bluesky.core import Actuator, standard_waveforms
from alpha_ilc_bluesky.ioc.server import run_server
from alpha_ilc_bluesky.sim import PRESETS
from alpha_ilc_bluesky.sim.mechanics import Misalignment, carry, grip

GAIN = 16.0
SCALE = 4e-6  # m/V
POLL = 0.02
NOMINAL = standard_waveforms(Actuator(h0=1e-8, slope=3e-7))


def record(kind, name, **fields):
    return (
        f'record({kind}, "$(P){name}") {{ ' + " ".join(f'field({k}, "{v}")' for k, v in fields.items()) + " }"
    )


def board_records(b, points):
    """Settings start as another experiment might have left them."""
    counted = {"DRVL": 1, "DRVH": points, "VAL": points, "PINI": "YES"}
    channels = {f"{k}ST": n + 1 for n, k in enumerate(["ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV"])}
    for scan in ("WaveGen", "WaveDig"):
        yield record("bo", f"{b}{scan}Run", ZNAM="Stop", ONAM="Run")
        for name, value in (("ExtClock", 0), ("ExtTrigger", 1), ("Continuous", 1), ("Retrigger", 1)):
            yield record("bo", f"{b}{scan}{name}", VAL=value, PINI="YES")
    yield record("longout", f"{b}WaveGenUserNumPoints", **counted)
    yield record("ao", f"{b}WaveGenUserDwell", VAL=0.001, PINI="YES")
    for n in (1, 2):
        yield record("waveform", f"{b}WaveGen{n}UserWF", FTVL="FLOAT", NELM=points)
        yield record("bo", f"{b}WaveGen{n}Enable", PINI="YES")
        yield record("mbbo", f"{b}WaveGen{n}Type", ZRST="User-defined", ONST="Sin wave", VAL=1, PINI="YES")
        yield record("ao", f"{b}WaveGen{n}Amplitude", VAL=2, PINI="YES")
        yield record("ao", f"{b}WaveGen{n}Offset", VAL=0.5, PINI="YES")
        yield record("ao", f"{b}Ao{n}", DRVL=-10, DRVH=10, VAL=0, PINI="YES")
    yield record("bo", f"{b}Ao1SyncEnable", PINI="YES")
    yield record("longout", f"{b}WaveDigNumPoints", **counted)
    yield record("ao", f"{b}WaveDigDwell", VAL=0.001, PINI="YES")
    yield record("ai", f"{b}WaveDigDwellActual")
    yield record("mbbo", f"{b}WaveDigFirstChan", VAL=4, PINI="YES", **channels)
    yield record("mbbo", f"{b}WaveDigNumChans", PINI="YES", **channels)
    yield record("bo", f"{b}WaveDigAutoRestart", PINI="YES")
    yield record("bo", f"{b}WaveDigBurstMode", PINI="YES")
    for n in range(1, 9):
        yield record("waveform", f"{b}WaveDig{n}VoltWF", FTVL="DOUBLE", NELM=points)
        # Ai gives the mean of the polls since it last processed, and is undefined if there were none.
        ai = f"$(P){b}Ai{n}"
        yield record("ai", f"{b}Ai{n}", SCAN="1 second", INP=f"{ai}:Mean", FLNK=f"{ai}:Drain")
        yield record("calc", f"{b}Ai{n}:Mean", CALC="B:=B+A;C:=C+1;B/C")
        yield record(
            "dfanout", f"{b}Ai{n}:Drain", OUTA=f"{ai}:Mean.B", OUTB=f"{ai}:Mean.C", FLNK=f"{ai}:Unset"
        )
        yield record("calcout", f"{b}Ai{n}:Unset", CALC="NAN", OUT=f"{ai}:Mean.VAL")
    yield record("bo", f"{b}PulseGen1Run", OSV="MINOR", PINI="YES")
    yield record("ai", f"{b}PulseGen1Period_RBV")
    for name, value in (("Period", 0.001), ("DutyCycle", 0.5), ("Delay", 0)):
        yield record("ao", f"{b}PulseGen1{name}", VAL=value, PINI="YES")
    yield record("longout", f"{b}PulseGen1Count", PINI="YES")
    yield record("bo", f"{b}PulseGen1IdleState", PINI="YES")


def dac(volts):
    """Sixteen bits over ±10 V, which wrap around instead of clamping."""
    return (np.floor((np.asarray(volts) + 10) * 65535 / 20 + 0.5) % 65536) * 20 / 65535 - 10


def commutation_angles(volts):
    """Tell from the voltages alone where in its step the actuator is at each point."""
    distances = ((NOMINAL.tables[:, ::4, None] - volts[:, None, :].astype("f4")) ** 2).sum(axis=0)
    angles = np.unwrap(NOMINAL.angles[::4][distances.argmin(axis=0)])
    # Learning bends the shears' voltages, but a clamp on its way up or down fixes the angle exactly.
    moving = ((volts[:2] > 20) & (volts[:2] < 130)).any(axis=0)
    moving[-1] = False
    if moving.sum() < 20:
        return np.linspace(angles[0], angles[-1], len(angles))
    exact = angles[moving]
    for _ in range(4):
        slope = (NOMINAL.at(exact + 1e-3) - NOMINAL.at(exact - 1e-3))[:2] / 2e-3
        exact += ((volts[:, moving] - NOMINAL.at(exact))[:2] * slope).sum(axis=0) / (slope**2).sum(axis=0)
    points = np.arange(len(angles))
    return np.polynomial.Polynomial.fit(points[moving], exact, 2)(points)


class Rig:
    def __init__(
        self, db, *, seed=0, preset="paper", timer=64e6, fastest=(250e3, 125e3), late=0.0, wired=True
    ):
        self.db, self.timer, self.fastest, self.late, self.wired = db, timer, fastest, late, wired
        self.model, self.rng = PRESETS[preset], np.random.default_rng(seed)
        self.misalignment = Misalignment(self.rng)
        self.outputs, self.position, self.memory = np.zeros(4), -5 * SCALE, np.ones(2)
        self.jump, self.dropped, self.travelled = 0.0, False, 0
        self.rows = {"A:": slice(0, 2), "B:": slice(2, 4)}
        self.noted = np.zeros(4)  # the module's own record of each Ao
        self.scans = {}  # board: (the points still to play, the outputs to restore)
        self.samples = None  # a list while the digitiser runs
        self.clock = None  # (started, period, pulses)
        self.edges, self.path = 0, None
        for b in self.rows:
            db.on_put(f"{b}WaveGenRun", partial(self.run_generator, b), completes=False)
            db.on_put(f"{b}WaveGenRetrigger", lambda _: None)
            for name in ("UserNumPoints", "UserDwell", "ExtClock", "1Amplitude", "2Enable"):
                db.on_put(f"{b}WaveGen{name}", partial(self.restart_generator, b))
            for n in (1, 2):
                db.on_put(f"{b}Ao{n}", partial(self.set_output, b, self.rows[b].start + n - 1))
        db.on_put("B:WaveDigRun", self.run_digitiser, completes=False)
        db.on_put("B:WaveDigRetrigger", lambda _: None)
        db.on_put("B:PulseGen1Run", self.run_clock)
        db.on_put("B:PulseGen1Period", self.retime_clock)
        db.on_put("B:PulseGen1Count", self.retime_clock)

    def step_outputs(self, rows, volts):
        before = self.outputs.copy()
        self.outputs[rows] = dac(volts)
        self.jump = max(self.jump, GAIN * np.abs(self.outputs - before).max())
        path = GAIN * np.column_stack([before, self.outputs])
        travel, self.memory = carry(self.model, path, self.memory, np.array([30.0]))
        self.position += travel[-1]

    def set_output(self, b, row, volts):
        self.noted[row] = volts
        if not self.db.get(f"{b}Ao1SyncEnable") and b not in self.scans:
            self.step_outputs(row, volts)

    def accept(self, run, ok):
        """A refused start leaves Run at 1, in alarm."""
        severity = 0 if ok else 3
        if self.db.get(f"{run}.OSV") != severity:
            self.db.put(f"{run}.OSV", severity)
        return ok

    def one_clocked_pass(self, scan):
        return [self.db.get(scan + name) for name in ("ExtClock", "ExtTrigger", "Continuous")] == [1, 0, 0]

    def run_generator(self, b, state):
        get = self.db.get
        self.advance()
        if not state and b in self.scans:
            self.step_outputs(self.rows[b], self.scans.pop(b)[1])
            self.path = None
        elif state and b not in self.scans:
            user = all(get(f"{b}WaveGen{n}Enable") and not get(f"{b}WaveGen{n}Type") for n in (1, 2))
            slow = get(f"{b}WaveGenUserDwell") >= 1 / self.fastest[0]
            if self.accept(f"{b}WaveGenRun", user and slow and self.one_clocked_pass(f"{b}WaveGen")):
                count = int(get(f"{b}WaveGenUserNumPoints"))
                tables = np.zeros((2, count))
                for table, name in zip(tables, (f"{b}WaveGen1", f"{b}WaveGen2"), strict=True):
                    points = self.db.get_array(f"{name}UserWF")[:count]
                    table[: len(points)] = points * get(f"{name}Amplitude") + get(f"{name}Offset")
                self.scans[b], self.path = (dac(tables), self.noted[self.rows[b]].copy()), None

    def restart_generator(self, b, _):
        if b in self.scans:
            self.run_generator(b, 0)
            self.run_generator(b, 1)

    def run_digitiser(self, state):
        self.advance()
        if not state and self.samples is not None:
            self.end_capture()
        elif state and self.samples is None:
            dwell = self.db.get("B:WaveDigDwell")
            slow = dwell >= 1 / self.fastest[1]
            self.db.put("B:WaveDigDwellActual", dwell if slow else -9999)
            if self.accept("B:WaveDigRun", slow and self.one_clocked_pass("B:WaveDig")):
                self.samples = []

    def post(self, samples):
        channel = int(self.db.get("B:WaveDigFirstChan")) + 1
        self.db.put(f"B:WaveDig{channel}VoltWF", samples if channel == 1 else np.zeros(len(samples)))

    def end_capture(self):
        asyncio.get_running_loop().call_later(self.late, self.post, self.samples)
        self.samples = None

    def run_clock(self, state):
        self.advance()
        self.clock, self.edges = None, 0
        if state:
            period = round(self.db.get("B:PulseGen1Period") * self.timer) / self.timer
            self.db.put("B:PulseGen1Period_RBV", period)
            self.clock = time.monotonic(), period, self.db.get("B:PulseGen1Count") or math.inf

    def retime_clock(self, _):
        self.db.put("B:PulseGen1Period_RBV", self.db.get("B:PulseGen1Period"))
        if self.clock:
            self.run_clock(1)

    def plan(self, period):
        """Work out the outputs and the position after each of the points still to play."""
        count = max(points.shape[1] for points, _ in self.scans.values())
        outputs = np.repeat(self.outputs[:, None], count + 1, axis=1)
        for b, (points, _) in self.scans.items():
            outputs[self.rows[b], 1:] = np.pad(points, ((0, 0), (0, count - points.shape[1])), "edge")
        volts = GAIN * outputs
        angles = commutation_angles(volts)
        frequency = np.gradient(angles) / (2 * np.pi * period) + 1e-9
        travel, self.memory = carry(self.model, volts, self.memory, np.abs(frequency[1:]))
        ripple = self.misalignment(self.model, NOMINAL, angles, frequency)
        self.dropped |= bool((grip(self.model, volts[:2].max(axis=0)) == 0).any())
        self.jump = max(self.jump, np.abs(volts[:, 1] - volts[:, 0]).max())
        return outputs, self.position + travel + ripple - ripple[0]

    def advance(self):
        """Act on the clock edges since the last call. At each, the digitiser samples first."""
        if not (self.clock and self.wired):
            return
        started, period, pulses = self.clock
        new = int(min((time.monotonic() - started) / period, pulses)) - self.edges
        self.edges += new
        seen = np.full(new, self.position)
        if new and any(points.size for points, _ in self.scans.values()):
            outputs, positions = self.path or self.plan(period)
            played = min(new, len(positions) - 1)
            seen = positions[np.minimum(np.arange(new), played)]
            self.outputs, self.position = outputs[:, played].copy(), positions[played]
            self.path, self.travelled = (outputs[:, played:], positions[played:]), self.travelled + played
            self.scans = {b: (points[:, played:], saved) for b, (points, saved) in self.scans.items()}
        if self.samples is not None:
            room = int(self.db.get("B:WaveDigNumPoints")) - len(self.samples)
            self.samples += list(self.adc(seen[:room]))

    def adc(self, positions):
        noisy = positions + self.model.noise * self.rng.standard_normal(len(positions))
        return dac(np.clip(noisy / SCALE, -10, 10))

    async def poll(self):
        while True:
            await asyncio.sleep(POLL)
            self.advance()
            ended = [b for b, (points, _) in self.scans.items() if not points.size]
            for b in ended:
                self.run_generator(b, 0)
            for name in ("jump", "dropped", "travelled", "position"):
                self.db.put(f"Sim:{name}", getattr(self, name))
            for b in ended:
                self.db.put(f"{b}WaveGenRun", 0)
            if self.samples is None:
                self.db.put("B:Ai1:Mean.A", self.adc(np.array([self.position])))
            elif len(self.samples) == self.db.get("B:WaveDigNumPoints"):
                self.end_capture()
                self.db.put("B:WaveDigRun", 0)
            elif self.samples:
                self.post(self.samples)


def start(prefix, points=100_000, **options):
    from alpha_ilc_bluesky.ioc.database import Database

    truth = [
        record("ai", f"Sim:{name}", VAL=0, PINI="YES")
        for name in ("jump", "dropped", "travelled", "position")
    ]
    db = Database(
        "\n".join([*board_records("A:", points), *board_records("B:", points), *truth]), {"P": prefix}
    )
    rig = Rig(db, **options)
    db.start()
    db.dispatcher(rig.poll)
    return db


if __name__ == "__main__":
    run_server(partial(start, **json.loads(sys.argv[1])), "127.0.0.1", int(sys.argv[2]), with_parent=True)
