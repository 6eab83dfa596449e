"""How often verification passes a healthy stage, and names each fault."""

import contextlib
import io
from collections import Counter

import numpy as np
from bluesky import RunEngine

from alpha_ilc_bluesky.core import Actuator
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import commission, verify_stage

RE, SEEDS = RunEngine(call_returns_result=True), range(20)
FAULTS = ("none", "gain 2% lower", "modes 5% lower", "new tilt")
CAUSES = ("", "step length", "resonance", "ripple", "vibration")


def causes(seed: int) -> tuple[list[str], float]:
    """Return the cause that each fault in turn is given, and the seconds that one verification walks."""
    driver, sensor = simulated_rig("walker", seed=seed, mass=("resonant", "mirror")[seed % 2])
    stepper, modes = driver.stepper, driver.stepper.model.modes
    learner = RE(commission(driver, sensor, Actuator(1e-8, 3e-7), frequencies=[30])).plan_result
    moved, before, found = [(0.95 * hertz, *rest) for hertz, *rest in modes], stepper.walked, []
    for fault, effects in zip(FAULTS, ({}, {"gain": 0.98}, {"modes": moved}, {}), strict=True):
        stepper.adjust(**{"gain": 1.0, "modes": modes} | effects)
        if fault == "new tilt":
            stepper.realign()
        found.append(RE(verify_stage(driver, sensor, learner)).plan_result.cause)
    return found, (stepper.walked - before) / len(FAULTS)


with contextlib.redirect_stdout(io.StringIO()):
    found, seconds = zip(*map(causes, SEEDS), strict=True)
print("## Verifying a stage in service\n")
print(
    f"{len(SEEDS)} simulated walkers, half with the mirror's modes, are commissioned at 30 Hz and verified "
    f"with each fault. A verification walks for {np.median(seconds):.0f} s. The table counts the results.\n"
)
print("| fault |", " | ".join(cause or "pass" for cause in CAUSES), "|\n" + "|---" * (len(CAUSES) + 1) + "|")
for fault, column in zip(FAULTS, zip(*found, strict=True), strict=True):
    counts = Counter(column)
    print(f"| {fault} |", " | ".join(str(counts[cause]) for cause in CAUSES), "|")
