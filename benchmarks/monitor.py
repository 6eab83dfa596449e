"""How soon the following-error monitor stops a faulty move, and whether it ever stops a healthy one."""

import importlib
import logging
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from common import ACTUATOR

from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor
from alpha_ilc_bluesky.motion import WatchError

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from fault_causes import CAUSES
from virtual import VirtualClock

STEP, HOME = ACTUATOR.step_length, 2.5e-3
PRESETS = ("ideal", "paper", "harsh", "resonant", "mirror")
DRAWS = 20


def patch(target, value):
    module, name = target.rsplit(".", 1)
    setattr(importlib.import_module(module), name, value)


def faulty(clock, fault, seed, rate):
    """Move to a soft limit with a fault on the way. Return the cause given, and two distances."""
    rng = np.random.default_rng(seed)
    frequency, sign = np.exp(rng.uniform(np.log(5), np.log(200))), rng.choice([-1, 1])
    gain, steps = rng.uniform(0.7, 1.3), max(frequency * rng.uniform(0.1, 0.5), 2)
    target, moment = HOME + sign * steps * STEP, rng.uniform(0, 0.9) * steps / gain / frequency
    wall = HOME + sign * max(moment * frequency * gain, 0.01) * STEP
    stops = {"end_stops": tuple(sorted((wall, HOME - sign * 1e-3)))} if fault == "end stop" else {}
    driver, sensor = clock.rig("ideal", seed=seed, gain=gain, readback_rate=rate, **stops)
    motor = PiezoStepperMotor(driver, sensor, AdaptiveILC(ACTUATOR), name="x", velocity=frequency * STEP)
    motor.limits, stepper = sorted((HOME - sign * STEP, target)), driver.stepper
    if not stops:
        size = rng.choice([-1, 1]) * rng.uniform(4, 40) * STEP if fault == "jump" else None
        stepper.fail(fault, after=moment, size=size)
    error = motor.set(target).exception(600)
    cause = error.cause if isinstance(error, WatchError) else "not landed" if error else "not noticed"
    past = max(stepper.extent[1] - motor.high_limit, motor.low_limit - stepper.extent[0]) / STEP
    return cause, past, (stepper.walked - moment) / max(0.15, 3 / frequency)


def healthy(clock, seed, preset, rate, gain):
    """Yield whether each of ten moves on unlearned tables landed."""
    rng, target = np.random.default_rng(seed), HOME
    rig = clock.rig(preset, seed=seed, readback_rate=rate, gain=gain, drift=0)
    motor = PiezoStepperMotor(*rig, AdaptiveILC(ACTUATOR), name="x", limits=(HOME - 60e-6, HOME + 60e-6))
    for _ in range(10):
        frequency = np.exp(rng.uniform(np.log(5), np.log(200)))
        distance = frequency * STEP * np.exp(rng.uniform(np.log(0.003), np.log(0.6)))
        target = float(np.clip(target + rng.choice([-1, 1]) * distance, *motor.limits))
        motor.velocity.put(frequency * STEP)
        if error := motor.set(target).exception(600):
            motor.trust_sensor()
        yield "landed" if error is None else "stopped" if isinstance(error, WatchError) else "did not land"


def main():
    clock = VirtualClock(patch)
    print("## The following-error monitor\n")
    print(
        f"Simulated, on a virtual clock, so without the computer's own delays. Each of {len(CAUSES)} faults "
        f"strikes {DRAWS} moves to a soft limit, at 5 to 200 steps a second, with steps up to 30% wrong. "
        "The allowed time is three steps or 0.15 s.\n"
    )
    print("| readback | rightly named | otherwise | most steps past the limit | longest stop / allowed |")
    print("|---|---|---|---|---|")
    for rate in (0, 10):
        rows = [(fault, *faulty(clock, fault, seed, rate)) for fault in CAUSES for seed in range(DRAWS)]
        wrong = Counter(f"{fault} as {cause}" for fault, cause, _, _ in rows if cause not in CAUSES[fault])
        others = ", ".join(f"{what} ({count})" for what, count in wrong.most_common()) or "none"
        past, late = (max(row[column] for row in rows) for column in (2, 3))
        name = f"{rate} Hz" if rate else "live"
        print(f"| {name} | {len(rows) - wrong.total()} of {len(rows)} | {others} | {past:.2f} | {late:.2f} |")
    kinds = [(preset, rate, gain) for rate in (10, 0) for preset in PRESETS for gain in (0.7, 1.3)]
    moves = Counter(end for seed, kind in enumerate(kinds) for end in healthy(clock, seed, *kind))
    print(
        f"\nOf {moves.total()} healthy moves on unlearned tables, {moves['landed']} landed, and the monitor "
        f"stopped {moves['stopped']}.\n"
    )


if __name__ == "__main__":
    logging.getLogger("alpha_ilc_bluesky").addHandler(logging.NullHandler())
    main()
