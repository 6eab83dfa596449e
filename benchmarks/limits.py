"""Drive limits: four phases against clamps and shears, and the time of an update that meets a limit."""

import time
from dataclasses import replace

import numpy as np
from common import ACTUATOR, SEEDS, capture, spread, table, train

from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC, DriveLimits
from alpha_ilc_bluesky.sim import SimulatedStepper

BIMORPH, LEGS = Actuator(8e-8, 3e-7, clamp_on=34, clamp_off=4), {"h0": 8e-8, "touch": 7, "grip": 31}
RIGS = {
    "clamps and shears": (ACTUATOR, DriveLimits((-150, 150), (0, 150), 5e5), {}),
    "four phases, as in the rig files": (
        Actuator(1e-7, 2.5e-7, clamp_on=35, clamp_off=5),
        DriveLimits.four_phase((-10, 45), 5e4),
        {"h0": 1e-7, "touch": 8, "grip": 32},
    ),
    "four phases, half the room": (BIMORPH, DriveLimits.four_phase((-10, 45), 5e4), LEGS),
}
# Each stage needs more volts than its limits give: a little more, or 1.7 times as many.
TIGHT = {
    "shears within ±90 V": (ACTUATOR, DriveLimits((-90, 90), (0, 150), 5e5), {}),
    "four phases, gain 0.6": (BIMORPH, DriveLimits.four_phase((-10, 45), 5e4), LEGS | {"gain": 0.6}),
    "the same, no room to spare": (
        BIMORPH,
        DriveLimits.four_phase((-6.1, 40.1), 1.1e4),
        LEGS | {"gain": 0.6},
    ),
    "shears within ±90 V, 16384 points": (
        replace(ACTUATOR, table_size=16384),
        DriveLimits((-90, 90), (0, 150), 6.1e4),
        {"gain": 0.6},
    ),
}


def left(preset: str, law: type[AlphaILC | AdaptiveILC], rig: str, seed: int) -> float:
    """Return the true ripple in nm after twelve steps at 30 Hz."""
    actuator, limits, effects = RIGS[rig]
    stepper, learner = SimulatedStepper(preset, seed, **effects), law(actuator, limits=limits)
    train(stepper, learner, [30] * 12)
    return 1e9 * stepper.true_ripple(learner.waveforms(30), 30, actuator.slope)


def milliseconds(law: type[AlphaILC | AdaptiveILC], case: str) -> str:
    actuator, limits, effects = TIGHT[case]
    stepper, learner, times = SimulatedStepper("harsh", **effects), law(actuator, limits=limits), []
    for _ in range(6):
        taken, began = capture(stepper, learner, 30, 3e4), time.perf_counter()
        if learner.update(*taken, 30).constrained:
            times.append(time.perf_counter() - began)
    return f"{1e3 * np.median(times):.0f}"


def main() -> None:
    laws = (AlphaILC, AdaptiveILC)
    table(
        "True ripple in nm after twelve steps at 30 Hz",
        ["preset", "law", *RIGS],
        [
            (
                preset,
                law.__name__,
                *(spread([left(preset, law, rig, seed) for seed in SEEDS]) for rig in RIGS),
            )
            for preset in ("paper", "harsh")
            for law in laws
        ],
    )
    table(
        "An update that meets a limit, in ms",
        ["limits", *(law.__name__ for law in laws)],
        [(case, *(milliseconds(law, case) for law in laws)) for case in TIGHT],
    )


if __name__ == "__main__":
    main()
