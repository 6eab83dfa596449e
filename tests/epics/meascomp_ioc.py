"""An IOC with the records and habits of measComp's USB-1808 boards, and the simulator behind them.

Records and defaults follow the module's USB1808.substitutions and its templates. Behaviour follows
drvMultiFunction.cpp, at the tag R4-3 or at version 4.4, and uldaq beneath it. Where those do not say what
a board would do, it sets ``Sim:unmodelled``. As in uldaq's UsbScanTransferOut.cpp, the end of a scan and an
underrun are noticed a quarter of a second late; ``Sim:hurry`` takes that wait out, to shorten other tests.

It serves any number of benches. On each, boards A and B take their clock from B's first timer, the actuator
sees only the 16-bit outputs, and the sensor is on B's first input. Arguments: JSON, with the options of
`Bench` for each prefix, and the port.
"""

import asyncio
import json
import math
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from alpha_ilc_bluesky.core import Actuator, standard_waveforms
from alpha_ilc_bluesky.ioc.server import run_server

sys.path.append(str(Path(__file__).parents[1]))
from sampled import SampledStage

SCALE = 4e-6  # m/V
NOMINAL = standard_waveforms(Actuator(h0=1e-8, slope=3e-7))
TIMER = 100e6
COUNTS = 2**18
RANGES = {"+= 10V": (-10, 10), "+= 5V": (-5, 5), "0-10V": (0, 10), "0-5V": (0, 5)}
STOCK_INPUTS = [(10, 3), (10, 3), (5, 2), (5, 2), (2, 1), (2, 1), (1, 0), (1, 0)]  # EGUF, and range
FASTEST = {317: (50e3, 125e3), 318: (200e3, 500e3)}  # in and out
FIFO = 2048  # points in the board's 8 kB
FIRST_CHECK, NEXT_CHECKS = 0.25, 0.1  # s without a USB transfer before uldaq asks how a scan is
LATE = 0.01  # s: an array's record processes after the driver's callback, on another thread
TRUTH = ("jump", "dropped", "travelled", "position", "bursts", "unmodelled")
FAULTS = ("unwired", "refuse", "A:underrun", "B:underrun")  # an underrun comes after so many points


def record(kind, name, **fields):
    return f'record({kind}, "{name}") {{ ' + " ".join(f'field({k}, "{v}")' for k, v in fields.items()) + " }"


def setting(kind, name, value=0, **fields):
    return record(kind, name, VAL=value, PINI="YES", **fields)


def states(*names):
    keys = ["ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV"]
    return {f"{key}ST": name for key, name in zip(keys, names, strict=False)}


def board_records(b, points, version):
    yield setting("stringin", f"{b}DriverVersion", version)
    yield setting("longin", f"{b}ModelNumber", 318)
    yield setting("ao", f"{b}PollSleepMS", 50)
    yield record("ai", f"{b}PollTimeMS")
    for scan in ("WaveGen", "WaveDig"):
        yield record("bo", f"{b}{scan}Run", ZNAM="Stop", ONAM="Run")
        for name in ("ExtClock", "ExtTrigger", "Continuous", "Retrigger"):
            yield setting("bo", f"{b}{scan}{name}")
    yield setting("longout", f"{b}WaveGenUserNumPoints", points, DRVL=1, DRVH=points)
    yield setting("ao", f"{b}WaveGenUserDwell", 0.001)
    yield record("longin", f"{b}WaveGenCurrentPoint")
    for n in (1, 2):
        yield record("waveform", f"{b}WaveGen{n}UserWF", FTVL="FLOAT", NELM=points)
        yield setting("bo", f"{b}WaveGen{n}Enable")
        yield setting("mbbo", f"{b}WaveGen{n}Type", **states("User-defined", "Sin wave"))
        yield setting("ao", f"{b}WaveGen{n}Amplitude", 1)
        yield setting("ao", f"{b}WaveGen{n}Offset")
        yield setting("ao", f"{b}Ao{n}", DRVL=-10, DRVH=10)
    if version != "4.3":
        yield setting("bo", f"{b}Ao1SyncEnable")
        yield setting("ao", f"{b}WaveGen1PulseDelay")
    yield setting("longout", f"{b}WaveDigNumPoints", 1, DRVL=1, DRVH=points)
    yield setting("ao", f"{b}WaveDigDwell", 0.001)
    yield record("bo", f"{b}WaveDigReadWF", SCAN="1 second", SDIS=f"{b}WaveDigRun", DISV=0)
    for name in ("FirstChan", "NumChans"):
        yield setting("mbbo", f"{b}WaveDig{name}", **states(*"12345678"))
    for name in ("AutoRestart", "BurstMode"):
        yield setting("bo", f"{b}WaveDig{name}")
    for n, (top, state) in enumerate(STOCK_INPUTS, 1):
        yield record("waveform", f"{b}WaveDig{n}VoltWF", FTVL="DOUBLE", NELM=points)
        # Ai spreads the mean count since it last processed from EGUL to EGUF. With none, it is undefined.
        ai = f"{b}Ai{n}"
        yield record(
            "ai", ai, SCAN="1 second", EGUL=-top, EGUF=top, INP=f"{ai}:Scaled PP", FLNK=f"{ai}:Drain"
        )
        yield setting("mbbo", f"{ai}Range", state, **states(*RANGES))
        yield record("calc", f"{ai}:Sum", CALC="B:=B+A;C:=C+1;B")
        inputs = {"INPA": f"{ai}:Sum.B", "INPB": f"{ai}:Sum.C", "INPC": f"{ai}.EGUL", "INPD": f"{ai}.EGUF"}
        yield record("calc", f"{ai}:Scaled", CALC=f"C+A/B*(D-C)/{COUNTS - 1}", **inputs)
        yield record("dfanout", f"{ai}:Drain", OUTA=f"{ai}:Sum.B", OUTB=f"{ai}:Sum.C")
    yield setting("bo", f"{b}PulseGen1Run", OSV="MINOR")
    yield record("ai", f"{b}PulseGen1Period_RBV")
    for name, value in (("Period", 0.001), ("DutyCycle", 0.5), ("Delay", 0)):
        yield setting("ao", f"{b}PulseGen1{name}", value)
    yield setting("longout", f"{b}PulseGen1Count")
    yield setting("bo", f"{b}PulseGen1IdleState")


def dac(volts):
    """Sixteen bits over ±10 V, which wrap around instead of clamping."""
    return (np.floor((np.asarray(volts) + 10) * 65535 / 20 + 0.5) % 65536) * 20 / 65535 - 10


def commutation_angles(volts):
    """Tell from the voltages alone where in its step the actuator is at each point.

    It takes the speed to change evenly, so lines need a stage that adds no ripple by angle, as the walker.
    """
    points, changes = np.arange(volts.shape[1]), np.gradient(volts, axis=1)
    way = np.sign((changes[2:] * (volts[:2] > 75)).sum()) or 1.0  # the shears that hold lead the way
    # Learning bends the shears' voltages, but a clamp on its way up or down fixes the angle exactly.
    known = np.full(len(points), np.nan)
    for clamp, change, table in zip(volts[:2], changes[:2], NOMINAL.tables[:2], strict=True):
        for slope in (1, -1):
            edge = np.flatnonzero((np.gradient(table) * slope > 0) & (abs(table - 75) < 70))[::slope]
            here = (change * way * slope > 0) & (abs(clamp - 75) < 55)
            known[here] = np.interp(clamp[here], table[edge], NOMINAL.angles[edge])
    found = np.flatnonzero(np.isfinite(known[:-1]))  # the last point may come early
    if len(found) < 5:  # part of a step, between two edges: take the nearest standard voltages
        distances = ((NOMINAL.tables[:, :, None] - volts[:, None, [0, -1]]) ** 2).sum(axis=0)
        return np.linspace(*np.unwrap(NOMINAL.angles[distances.argmin(axis=0)]), len(points))
    angles = np.unwrap(known[found])
    return np.polynomial.Polynomial.fit(found, angles, 2 if np.ptp(angles) > 4 else 1)(points)


@dataclass
class Scan:
    points: np.ndarray
    saved: np.ndarray
    underrun: float
    wait: float
    check_at: float
    played: int = 0
    idle: bool = False  # as far as uldaq knows
    failed: bool = False

    def follow(self, now, hurry):
        """Be uldaq's status thread, whose wait starts again at each USB transfer."""
        if now >= self.check_at or hurry:
            self.wait, self.check_at = NEXT_CHECKS, now + NEXT_CHECKS
            self.failed = self.played > self.underrun
            self.idle = self.played >= self.points.shape[1] and not self.failed

    def play(self, count, now, period):
        last_transfer = min(self.points.shape[1] - FIFO, self.underrun)
        if self.played < last_transfer:
            self.check_at = now - max(self.played + count - last_transfer, 0) * period + self.wait
        self.played += count


class Bench:
    def __init__(self, db, prefix, *, version="4.4", points=None, gain=16.0, **stage):
        self.db, self.prefix, self.gain, self.r43 = db, prefix, gain, version == "4.3"
        self.stage, self.rng = SampledStage(position=-5 * SCALE, **stage), np.random.default_rng(0)
        self.outputs, self.jump, self.born = np.zeros(4), 0.0, time.monotonic()
        self.rows = {"A:": slice(0, 2), "B:": slice(2, 4)}
        self.noted = np.zeros(4)  # the module's own record of each Ao
        self.scans = {}
        self.samples, self.polled = None, 0  # an array while the digitiser runs, and how many the module has
        self.clock = None  # (started, period, pulses)
        self.edges, self.path, self.count, self.truth = 0, None, None, None
        self.travelled, self.bursts, self.unmodelled = 0, 0, False
        for b in self.rows:
            self.on_put(f"{b}WaveGenRun", partial(self.run_generator, b), completes=False)
            self.on_put(f"{b}WaveGenRetrigger", partial(self.flush, b))
            for name in ("UserNumPoints", "UserDwell", "ExtClock", "1Amplitude", "2Enable"):
                self.on_put(f"{b}WaveGen{name}", partial(self.restart_generator, b))
            for n in (1, 2):
                self.on_put(f"{b}Ao{n}", partial(self.set_output, b, self.rows[b].start + n - 1))
        self.on_put("Sim:forget", self.forget)
        self.on_put("B:WaveDigRun", self.run_digitiser, completes=False)
        self.on_put("B:WaveDigRetrigger", partial(self.flush, "B:"))
        self.on_put("B:WaveDigReadWF", self.post)
        self.on_put("B:PulseGen1Run", self.run_clock)
        self.on_put("B:PulseGen1Period", self.retime_clock)
        self.on_put("B:PulseGen1Count", self.retime_clock)

    def on_put(self, name, handler, **options):
        self.db.on_put(self.prefix + name, handler, **options)

    def get(self, name):
        return self.db.get(self.prefix + name)

    def put(self, name, value):
        self.db.put(self.prefix + name, value)

    def forget(self, _):
        self.jump = 0.0
        self.post_truth()

    def stalled(self, b):
        return b in self.scans and self.scans[b].failed

    def flush(self, b, _):
        """Any put posts what a failing poll had set and not posted."""
        if self.stalled(b):
            self.put(f"{b}PollTimeMS", time.monotonic())

    def step_outputs(self, rows, volts):
        before = self.outputs.copy()
        self.outputs[rows] = dac(volts)
        self.jump = max(self.jump, self.gain * np.abs(self.outputs - before).max())
        self.stage.play(self.gain * self.outputs[:, None], 1e6)

    def rest_until(self, moment):
        return self.stage.rest(max(moment - self.born - self.stage.clock, 0.0))

    def set_output(self, b, row, volts):
        self.noted[row] = volts
        if b not in self.scans and (self.r43 or not self.get(f"{b}Ao1SyncEnable")):
            self.step_outputs(row, volts)

    def accept(self, run, ok):
        """A refused start leaves Run at 1, in alarm."""
        severity = 0 if ok else 3
        if self.get(f"{run}.OSV") != severity:
            self.put(f"{run}.OSV", severity)
        return ok

    def expect_one_clocked_pass(self, scan):
        modes = [self.get(scan + name) for name in ("ExtClock", "ExtTrigger", "Continuous", "Retrigger")]
        self.unmodelled |= modes != [1, 0, 0, 0]

    def run_generator(self, b, state):
        get = self.get
        self.advance()
        if not state and b in self.scans:
            saved, self.path = self.scans.pop(b).saved, None
            if not self.r43:
                self.step_outputs(self.rows[b], saved)
        elif state and b not in self.scans and self.accept(f"{b}WaveGenRun", not get("Sim:refuse")):
            self.expect_one_clocked_pass(f"{b}WaveGen")
            count, underrun = int(get(f"{b}WaveGenUserNumPoints")), int(get(f"Sim:{b}underrun"))
            tables = np.zeros((2, count))
            for table, name in zip(tables, (f"{b}WaveGen1", f"{b}WaveGen2"), strict=True):
                self.unmodelled |= bool(get(f"{name}Type") or not get(f"{name}Enable"))
                points = self.db.get_array(f"{self.prefix}{name}UserWF")[:count]
                table[: len(points)] = points * get(f"{name}Amplitude") + get(f"{name}Offset")
            underrun *= underrun < count
            if underrun:
                tables[:, underrun:] = tables[:, underrun - 1, None]
            saved, check_at = self.noted[self.rows[b]].copy(), time.monotonic() + FIRST_CHECK
            self.scans[b] = Scan(dac(tables), saved, underrun or math.inf, FIRST_CHECK, check_at)
            self.path, self.bursts = None, self.bursts + (b == "B:")

    def restart_generator(self, b, _):
        if b in self.scans:
            self.run_generator(b, 0)
            self.run_generator(b, 1)

    def run_digitiser(self, state):
        self.advance()
        if not state and self.samples is not None:
            self.post()
            self.samples = None
        elif state and self.samples is None:
            self.expect_one_clocked_pass("B:WaveDig")
            self.unmodelled |= bool(self.get("B:WaveDigFirstChan") or self.get("B:WaveDigNumChans"))
            self.samples, self.polled = np.empty(0), 0

    def post(self, _=None):
        if self.samples is not None:
            samples = self.samples[: self.polled]
            asyncio.get_running_loop().call_later(LATE, self.put, "B:WaveDig1VoltWF", samples)

    def run_clock(self, state):
        self.advance()
        self.clock, self.edges = None, 0
        if state:
            period = round(self.get("B:PulseGen1Period") * TIMER) / TIMER
            self.put("B:PulseGen1Period_RBV", period)
            self.clock = time.monotonic(), period, self.get("B:PulseGen1Count") or math.inf
            inputs, outputs = FASTEST[self.get("B:ModelNumber")]
            self.unmodelled |= 1 / period > 1.001 * (outputs if self.samples is None else inputs)

    def retime_clock(self, _):
        self.put("B:PulseGen1Period_RBV", self.get("B:PulseGen1Period"))
        if self.clock:
            self.run_clock(1)

    def plan(self):
        """Work out the outputs and the angle now, and after each point still to play."""
        left = {b: scan.points[:, scan.played :] for b, scan in self.scans.items()}
        count = max(points.shape[1] for points in left.values())
        outputs = np.repeat(self.outputs[:, None], count + 1, axis=1)
        for b, points in left.items():
            if points.size:
                outputs[self.rows[b], 1:] = np.pad(points, ((0, 0), (0, count - points.shape[1])), "edge")
        a1, b1, a2, b2 = volts = self.gain * outputs
        steps = np.abs(np.diff(volts))
        self.jump = max(self.jump, (steps[:, 0] - steps[:, 1:4].max(axis=1, initial=0.0)).max())
        if self.stage.four_phase:
            volts = np.array([a1 + b1, a2 + b2, a1 - b1, a2 - b2]) / 2
        return np.vstack([outputs, commutation_angles(volts) if self.stage.model.ripple else 0 * a1])

    def playing(self):
        return any(scan.played < scan.points.shape[1] for scan in self.scans.values())

    def advance(self):
        """Act on the clock edges since the last call. At each, the digitiser samples first."""
        if not self.clock or self.get("Sim:unwired"):
            return
        started, period, pulses = self.clock
        new = int(min((time.monotonic() - started) / period, pulses)) - self.edges
        self.rest_until(started + period * self.edges)
        self.edges += new
        seen = np.empty(0)
        if new and self.playing():
            path = self.plan() if self.path is None else self.path
            played = min(new, path.shape[1] - 1)
            *outputs, angles = path[:, : played + 1]
            seen = self.stage.play(self.gain * np.array(outputs)[:, 1:], 1 / period, angles, NOMINAL)
            self.outputs, self.path = path[:4, played].copy(), path[:, played:]
            self.travelled += played
            for scan in self.scans.values():
                scan.play(played, started + period * (self.edges - new + played), period)
        if self.samples is not None and (idle := new - len(seen)):
            held = np.repeat(self.gain * self.outputs[:, None], idle, axis=1)
            seen = np.concatenate([seen, self.stage.play(held, 1 / period)])
        if self.samples is not None:
            room = int(self.get("B:WaveDigNumPoints")) - len(self.samples)
            low, high = self.range()
            volts = low + (self.counts(seen[:room]) + 0.3) * (high - low) / COUNTS  # after calibration
            self.samples = np.concatenate([self.samples, volts])

    def range(self):
        return list(RANGES.values())[int(self.get("B:Ai1Range"))]

    def counts(self, positions):
        volts = (positions + self.stage.model.noise * self.rng.standard_normal(len(positions))) / SCALE
        low, high = self.range()
        return np.clip(np.rint((volts - low) / (high - low) * COUNTS), 0, COUNTS - 1)

    def poll_input(self):
        walking = self.clock and self.playing()  # then the clock's edges carry the stage's time forward
        (count,) = self.counts(np.array([self.rest_until(0.0 if walking else time.monotonic())]))
        if not (self.r43 and count == self.count):  # R4-3 passes on only a reading that has changed
            self.put("B:Ai1:Sum.A", count)
        self.count = count

    def poll_board(self, b):
        scan = self.scans.get(b)
        if scan:
            self.put(
                f"{b}WaveGenCurrentPoint", min(scan.played + FIFO, scan.points.shape[1])
            )  # as far as sent
            if scan.idle:
                self.run_generator(b, 0)
                self.post_truth()
                self.put(f"{b}WaveGenRun", 0)
        if b == "B:" and self.samples is None:
            self.poll_input()
        elif b == "B:":
            self.polled = len(self.samples)
            if self.polled == self.get("B:WaveDigNumPoints"):
                self.run_digitiser(0)
                self.put("B:WaveDigRun", 0)
        self.put(f"{b}PollTimeMS", time.monotonic())

    def post_truth(self):
        stage = self.stage
        values = (self.jump, stage.dropped, self.travelled, stage.position, self.bursts, self.unmodelled)
        if values != self.truth:
            for name, value in zip(TRUTH, values, strict=True):
                self.put(f"Sim:{name}", value)
        self.truth = values

    async def poll(self):
        while True:
            await asyncio.sleep(self.get("B:PollSleepMS") / 1000)
            self.advance()
            for scan in self.scans.values():
                scan.follow(time.monotonic(), self.get("Sim:hurry"))
            for b in self.rows:
                if not self.stalled(b):  # else the poll ends at the scan's error, and posts nothing
                    self.poll_board(b)
            self.post_truth()


def start(benches):
    from alpha_ilc_bluesky.ioc.database import Database

    records = []
    for prefix, options in benches.items():
        records += [setting("ai", f"{prefix}Sim:{name}") for name in (*TRUTH, *FAULTS, "hurry")]
        records.append(record("bo", f"{prefix}Sim:forget"))  # the jumps so far
        for b in ("A:", "B:"):
            records += board_records(prefix + b, options.get("points", 2**20), options.get("version", "4.4"))
    db = Database("\n".join(records), {"P": ""})
    polls = [Bench(db, prefix, **options).poll for prefix, options in benches.items()]
    db.start()
    for poll in polls:
        db.dispatcher(poll)
    return db


if __name__ == "__main__":
    run_server(partial(start, json.loads(sys.argv[1])), "127.0.0.1", int(sys.argv[2]), with_parent=True)
