"""Hold a drifting stage for a minute, and park it, judged by its true position."""

import sys
from pathlib import Path

import numpy as np
from common import ACTUATOR, spread, table

from alpha_ilc_bluesky.core import SampledWalk

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from resting import held_for, resting_motor

SEEDS = range(3)


def held(seed: int, seconds: float, **effects: float) -> tuple[float, int]:
    """Return the largest error in nm, and the number of corrections."""
    motor, stepper = resting_motor(seed, **effects)
    walks = stepper.walks
    motor.hold.put(True)
    largest = np.abs(held_for(motor, seconds)).max()
    motor.hold.put(False)
    if fault := motor.hold_fault.get():
        raise RuntimeError(fault)
    return 1e9 * largest, stepper.walks - walks


def parked(seed: int) -> tuple[float, float, float]:
    """Return the shift in nm when parked, when back, and when all outputs simply ramp to 0 V."""
    motor, stepper = resting_motor(seed)
    motor.move(seed * ACTUATOR.step_length / 10)
    before, shifts = stepper.true_position(), []
    for state in (True, False):
        motor.parked.put(state)
        stepper.rest(1.0)
        shifts.append(stepper.true_position() - before)
    before, volts = stepper.true_position(), np.outer(stepper.outputs, [1, 0])
    tables = motor.learner.waveforms(30)
    stepper.walk(SampledWalk(tables, times=[0, 0.25], angles=[stepper.angle] * 2, volts=volts))
    stepper.rest(1.0)
    return tuple(1e9 * np.abs([*shifts, stepper.true_position() - before]))


if __name__ == "__main__":
    print("\n## Holding and parking\n\nTrue positions on the simulated `walker`, with unlearned tables.")
    cases = {"drifts 10 nm/s, for 60 s": (60, 1e-8, 1e-9), "4 nm of sensor noise, for 20 s": (20, 0.0, 4e-9)}
    rows = []
    for name, (seconds, drift, noise) in cases.items():
        results = [held(seed, seconds, stage_drift=drift, noise=noise) for seed in SEEDS]
        rows.append([name, *map(spread, zip(*results, strict=True))])
    table(
        "`hold` after a move: median (worst) of 3 seeds", ["stage", "largest error, nm", "corrections"], rows
    )
    table(
        "Shift in nm: median (worst) of 10 seeds and angles",
        ["parked", "unparked again", "outputs ramped straight to 0 V"],
        [list(map(spread, zip(*map(parked, range(10)), strict=True)))],
    )
