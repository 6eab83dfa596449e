"""The free travel that a plan needs, and the window of the travel that it keeps to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..core import Actuator
from ..motion import ANYWHERE, MARGIN
from ..values import interval, ramp
from .schedule import TrialSpec

#: With no travel, going back and forth takes at most this many steps of room, unless one trial needs more.
WIDEST = 30

#: The shortest trial, run-up included, with which identifying and commissioning can make do.
LEAST_STEPS = 6

# A mover that rests on a limit reads up to this many steps past it.
_ON_LIMIT = 0.05


def read_travel(travel: Any) -> tuple[float, float]:
    return ANYWHERE if travel is None else interval("travel", travel)


@dataclass(frozen=True)
class TravelWindow:
    """Where a plan may walk. Before each trial it goes back as far as it must to stay there.

    Attributes
    ----------
    travel
        Sensor positions in m that the mover never passes.
    frequency
        A plan that goes back and forth keeps to the side of its start that this frequency walks to.
    least, most
        It needs room for a trial of ``least`` steps, and would like room for one of ``most``.
    widest
        The most travel in m to take for a trial of ``most`` steps.
    centre
        If given, the fitted steps of every trial lie about this position, as nearly as the travel allows.
    """

    travel: tuple[float, float] = ANYWHERE
    frequency: float = 1.0
    least: float = math.inf
    most: float = math.inf
    widest: float = math.inf
    centre: float | None = None

    def width(self, step: float, stride: float) -> float:
        """Return the window's width in m, if a step is ``step`` long and at worst ``stride``.

        To walk a trial's steps back and again, with no walk in between, takes the margin at both ends.
        """
        easy = min(self.most * (2 * stride - step) + 2 * step, self.widest)
        return min(max(easy, (self.least + 1) * stride), self.travel[1] - self.travel[0])

    @property
    def is_open(self) -> bool:
        return self.travel == ANYWHERE

    def ends(self, start: float, actuator: Actuator, stride: float) -> tuple[float, float]:
        """Return the lowest and the highest position to walk to from ``start``."""
        low, high = self.travel
        if math.isinf(self.least) or self.centre is not None:
            return low, high
        width = self.width(actuator.step_length, stride)
        first = start if self.frequency * actuator.sensor_sign > 0 else start - width
        first = max(min(first, high - width), low)
        return first, first + width


def check_inside(travel: tuple[float, float], position: float, actuator: Actuator) -> None:
    slack = _ON_LIMIT * actuator.step_length
    if not travel[0] - slack <= position <= travel[1] + slack:
        raise ValueError(
            f"the mover is at {position:.9g} m, outside the travel of {travel[0]:.9g} to {travel[1]:.9g} m; "
            "give travel as the sensor's positions in m, not as distances from here"
        )


def check_width(user: str, travel: tuple[float, float], steps: int, actuator: Actuator) -> None:
    """Raise ValueError unless a trial of so many steps fits, wherever the last one has left the mover."""
    if (need := (steps + 1) * MARGIN * actuator.step_length) > (width := travel[1] - travel[0]):
        raise ValueError(
            f"{user} needs {microns(need)} of room for trials of {steps} steps, run-up included, "
            f"but travel is {width * 1e6:.4g} µm wide; widen it"
        )


def check_course(
    user: str, travel: tuple[float, float], start: float, specs: Sequence[TrialSpec], actuator: Actuator
) -> None:
    """Raise ValueError unless the trials can be walked one after the other.

    A retake needs no more room, since the mover goes back for it.
    """
    step = actuator.step_length
    here = 0.0
    lowest = 0.0
    highest = 0.0
    for spec in specs:
        distance = math.copysign(spec.length * step, ramp(spec.frequency)[0] * actuator.sensor_sign)
        furthest = here + MARGIN * distance if here * distance >= 0 else here + distance
        lowest = min(lowest, furthest)
        highest = max(highest, furthest)
        here = here + distance
    width = (max(spec.length + (not spec.run_up) for spec in specs) + 1) * MARGIN * step
    low, high = travel[0] - start, travel[1] - start
    if lowest < low - _ON_LIMIT * step or highest > high + _ON_LIMIT * step or width > high - low:
        raise ValueError(
            f"{user} needs {microns(-lowest)} of room below the mover's position and {microns(highest)} "
            f"above it, and at least {microns(width)} in all, run-ups and retakes included; but travel "
            f"leaves {-low * 1e6:.4g} µm below and {high * 1e6:.4g} µm above. Widen it, shorten the "
            "schedule, or alternate the signs of its frequencies"
        )


def microns(metres: float) -> str:
    """Write a distance that is needed, rounded up so that the figure will do."""
    return f"{math.ceil(metres * 1e7) / 10:.1f} µm"
