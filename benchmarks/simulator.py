"""What the simulator costs."""

import time
from collections.abc import Callable

import numpy as np
from common import ACTUATOR, table

from alpha_ilc_bluesky.core import Walk, standard_waveforms
from alpha_ilc_bluesky.sim import SimulatedStepper

STANDARD = standard_waveforms(ACTUATOR)


def milliseconds(action: Callable[[], object], repeats: int = 200) -> str:
    began = time.process_time()
    for _ in range(repeats):
        action()
    return f"{(time.process_time() - began) / repeats * 1e3:.2f}"


def costs(preset: str) -> list[str]:
    stepper, times = SimulatedStepper(preset), np.arange(1, 1667) / 1e4
    trial = milliseconds(lambda: stepper.capture(stepper.walk(Walk(STANDARD, 30, 5)), times))
    row = [f"`{preset}`", trial, milliseconds(lambda: stepper.true_ripple(STANDARD, 30))]
    live = SimulatedStepper(preset, real_time=True)
    live.start(Walk(STANDARD, 200, 1e6))
    for wait in (0, 5):
        time.sleep(wait)
        milliseconds(live.read)  # to catch up with the time that was slept
        row.append(milliseconds(live.read))
    return row


if __name__ == "__main__":
    head = ["preset", "five steps and their capture", "`true_ripple`", "a reading", "one 1,000 steps later"]
    table("The simulator's CPU time in ms", head, map(costs, ("paper", "resonant")))
