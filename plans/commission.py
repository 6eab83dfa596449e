"""Commission a stage: ``python plans/commission.py [RIG]``."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from bluesky.utils import MsgGenerator

from alpha_ilc_bluesky.core import Actuator, AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoDriver, PositionSensor
from alpha_ilc_bluesky.plans import identify_actuator, learn_waveforms, verify_waveforms


def commission(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator,
    *,
    frequencies: Sequence[float] = (20, 28, 40),
    iterations: int = 4,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[AdaptiveILC]:
    """Identify the actuator, learn both ways, and verify. By default the stage goes about 30 steps forward.

    Parameters
    ----------
    driver
        The waveform generator.
    sensor
        The position sensor.
    actuator
        Your best guess; h0 and the sensor's sign and delay are measured.
    frequencies
        Speeds to learn at, in Hz. Verification is halfway between them, where nothing was learned.
    iterations
        Trials of two steps at each speed, each way.
    md
        Metadata for the three runs.
    """
    speeds = sorted({abs(frequency) for frequency in frequencies})
    if not speeds or not speeds[0] or iterations < 1:
        raise ValueError(f"{iterations} iterations at {list(frequencies)} Hz leave nothing to learn from")
    found = yield from identify_actuator(driver, sensor, actuator, frequency=speeds[0], md=md)
    learner = AdaptiveILC(found.actuator)
    # The first step after a turn takes up the shears' hysteresis and misleads a little, so turn only once.
    schedule = [sign * speed for sign in (1, -1) for speed in speeds for _ in range(iterations)]
    # Two steps a trial measure the step length much better than one, and long moves add its error up.
    yield from learn_waveforms(driver, sensor, schedule, learner, steps=2, md=md)
    between = [(low + high) / 2 for low, high in pairwise(speeds)] or speeds
    yield from verify_waveforms(driver, sensor, [*between, *(-speed for speed in between)], learner, md=md)
    return learner


if __name__ == "__main__":
    from launch import launch

    launch(commission)
