"""Fly scans on the preset `mirror`: straightness, following a changed gain, time between lines, memory.

Name some of straightness, following, timing and memory to run only those.
"""

import contextlib
import functools
import gc
import io
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil
from bluesky import RunEngine
from common import ACTUATOR, SEEDS, spread, table

from alpha_ilc_bluesky.core import AdaptiveILC, load_learner
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import commission, fly_scan
from alpha_ilc_bluesky.sim import Motion

START = 2.5e-3
SPEED = 60e-6  # 31.8 steps a second; commission learns at 20, 28 and 40

RE = RunEngine(call_returns_result=True)


@functools.cache
def commissioned(seed: int) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()):
        return RE(commission(*simulated_rig("mirror", seed=seed), ACTUATOR)).plan_result.to_dict()


def stage(seed: int, *, learned: bool = True, **options: Any) -> Any:
    learner = load_learner(commissioned(seed))
    rig = simulated_rig("mirror", seed=seed, **options)
    return PiezoStepperMotor(*rig, learner if learned else AdaptiveILC(learner.actuator), name="x")


def fly(motor: Any, length: float, after_line: Callable[[], None] = lambda: None, **options: Any) -> Any:
    """Return each line's true ripple about a straight line in nm, and its true speed error in %."""
    rows, wire = [], motor.driver.on_motion
    motions: list[Motion] = []

    def keep(motion: Motion) -> None:
        motions[:] = [motion]
        wire(motion)

    def judge(name: str, document: Any) -> None:
        if name == "event" and "ilc_window_end" in (line := document["data"]):
            times = np.arange(line["ilc_window_start"], line["ilc_window_end"], 3.7e-5)
            positions = motions[0].position(times)
            speed, start = np.polyfit(times, positions, 1)
            ripple = np.std(positions - start - speed * times)
            rows.append((1e9 * ripple, 100 * abs(speed / line["ilc_velocity"] - 1)))
            after_line()

    motor.driver.on_motion = keep
    RE(fly_scan([], motor, START, START + length, SPEED, **options), judge)
    motor.driver.on_motion = wire
    return np.array(rows)


def straightness() -> None:
    rows = []
    for length in (20e-6, 200e-6):
        flown = [
            np.array([fly(stage(seed, learned=learned), length, lines=2, snake=True) for seed in SEEDS])
            for learned in (False, True)
        ]
        for line, way in enumerate(("forward", "backward")):
            cells = (spread(seeds[:, line, column]) for column in (0, 1) for seeds in flown)
            rows.append((f"{length * 1e6:.0f} µm {way}", *cells))
    head = [
        f"{what}, {tables}" for what in ("ripple nm", "speed off %") for tables in ("standard", "learned")
    ]
    table("Lines at 60 µm/s after commission; median (worst) of ten seeds", ["line", *head], rows)


def following() -> None:
    def dropped(seed: int, snake: bool) -> Any:
        return fly(stage(seed, gain=0.8), 20e-6, lines=6, snake=snake, learn=True)

    def drifting(seed: int, snake: bool, learn: bool) -> Any:
        motor = stage(seed)
        stepper = motor.driver.stepper

        def drift() -> None:
            stepper.adjust(gain=stepper.model.gain - 0.01)

        return fly(motor, 20e-6, drift, lines=12, snake=snake, learn=learn).max(axis=0)

    rows = []
    for snake, way in ((False, "one way"), (True, "snaking")):
        seeds = np.array([dropped(seed, snake) for seed in SEEDS])
        for line in (1, 3, 5, 6):
            rows.append((f"gain 20% lower, {way}", f"line {line}", *map(spread, seeds[:, line - 1].T)))
    for snake, learn, way in (
        (False, True, "one way"),
        (True, True, "snaking"),
        (True, False, "not learning"),
    ):
        seeds = np.array([drifting(seed, snake, learn) for seed in SEEDS])
        rows.append((f"gain falls 1% a line, {way}", "worst of 12 lines", *map(spread, seeds.T)))
    title = "Lines of 20 µm with learn=True; median (worst) of ten seeds"
    table(title, ["stage", "when", "ripple nm", "speed off %"], rows)


def between_lines(motor: Any, length: float, lines: int, learn: bool) -> float:
    """Return the median of the seconds from one line to the next, less walking and its simulation."""
    stamps, stepper, simulating = [], motor.driver.stepper, [0.0]

    def timed(work: Callable[..., Any], *arguments: Any) -> Any:
        began, result = time.perf_counter(), work(*arguments)
        simulating[0] += time.perf_counter() - began
        return result

    def stamp(name: str, document: Any) -> None:
        if name == "event" and "ilc_window_end" in document["data"]:
            stamps.append(time.perf_counter() - simulating[0] - stepper.real_time * stepper.walked)

    stepper.finish, stepper.capture = (
        functools.partial(timed, work) for work in (stepper.finish, stepper.capture)
    )
    RE(fly_scan([], motor, START, START + length, SPEED, lines=lines, snake=True, learn=learn), stamp)
    return float(np.median(np.diff(stamps)))


def timing() -> None:
    rows = []
    for length, lines, real_time in ((2e-5, 8, True), (2e-5, 12, False), (2e-4, 6, False), (1e-3, 3, False)):
        cells = [
            f"{length * 1e6:.0f}",
            f"{length / SPEED * 1e4:.0f}",
            "real time" if real_time else "instant",
        ]
        for learn in (False, True):
            cells.append(f"{between_lines(stage(0, real_time=real_time), length, lines, learn):.3f}")
        rows.append(cells)
    table("Seconds between lines, walking aside", ["µm", "samples", "walks", "flying", "learning too"], rows)


def memory() -> None:
    rows, count = [], iter(range(1, 1001))

    def weigh(name: str, document: Any) -> None:
        if (
            name == "event"
            and "ilc_window_end" in document["data"]
            and (line := next(count)) in (100, 500, 1000)
        ):
            gc.collect()
            rows.append((line, f"{psutil.Process().memory_info().rss / 1e6:.1f}", sys.getallocatedblocks()))

    RE(fly_scan([], stage(0), START, START + 8e-6, SPEED, lines=1000, snake=True, learn=True), weigh)
    table("Memory over 1,000 lines of 8 µm with learn=True", ["line", "resident MB", "Python blocks"], rows)


if __name__ == "__main__":
    for part in (straightness, following, timing, memory):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
