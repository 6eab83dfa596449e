"""What a line's capture is worth, and what the learner takes from it."""

import logging
from dataclasses import replace

import numpy as np

from ..core import CaptureError, DivergenceError, Learner
from ..core.learn import gauge_of
from ..motion import Flown, Line
from ..runs import FlyLine
from ..values import TWO_PI, Array
from .lane import microns

logger = logging.getLogger(__name__)


def check_lesson(learner: Learner, line: Line, steps: float, rate: float) -> None:
    """Raise ValueError unless a line of so many steps, with their sign, can be learned from."""
    if not line.capture:
        raise ValueError("learn=True needs the sensor's capture; leave capture=True")
    if abs(steps) < (fewest := learner.actuator.fewest_steps):
        raise ValueError(
            f"the line is {abs(steps):.3g} steps long, but learning needs {fewest} "
            f"({microns(fewest * learner.actuator.step_length)}); lengthen it, or pass learn=False"
        )
    frequency = steps / line.time_for_move
    times = np.arange(0, min(line.time_for_move, 4 / abs(frequency)), 1 / rate)
    try:
        gauge_of(learner).check_angles(TWO_PI * frequency * times, frequency)
    except CaptureError as fault:
        raise ValueError(
            f"the line is too fast to learn from at a sample rate of {rate:g} Hz ({fault}); "
            "lower the velocity, raise the sample rate, or pass learn=False"
        ) from None


def judged(flown: Flown, previous: Array) -> Flown:
    """Mark a capture that would give frames the wrong positions. ``previous`` are the sensor's last ones."""
    line = flown.stored
    if len(flown.positions) and np.array_equal(flown.positions, previous, equal_nan=True):
        fault = "the samples are the previous walk's again; the sensor's trigger must wait for new ones"
        line = line.without_capture()
    elif len(line.time) and (end := np.max(line.time, where=line.time > 0, initial=0)) < line.window[1]:
        fault = f"the capture is short: it ends at {end:.3g} s, and the line at {line.window[1]:.3g} s"
    else:
        return flown
    return replace(flown, stored=replace(line, reason=fault))


def learn_from(learner: Learner, flown: Flown) -> FlyLine:
    """Update the learner. Return the line with the new state, or with the reason why learning must stop."""
    line = flown.stored
    try:
        if flown.fault:
            raise CaptureError(flown.fault)
        angles, positions = flown.angles[: flown.inside.stop], flown.positions[: flown.inside.stop]
        learner.update(angles, positions, flown.frequency, run_up=flown.run_up)
    except (CaptureError, DivergenceError) as fault:
        logger.warning("%s has stopped learning, and flies on: %s", line.motor, fault)
        state = learner.state if isinstance(fault, DivergenceError) else None
        return replace(line, state=state, reason=str(fault), cause=getattr(fault, "cause", ""))
    return replace(line, state=learner.state)
