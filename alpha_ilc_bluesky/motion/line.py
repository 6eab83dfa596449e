"""A line to fly, and one that was flown."""

from dataclasses import dataclass
from typing import Any, Self

from ..core import Walk
from ..runs import FlyLine
from ..values import Array, finite, positive, settle


@dataclass(frozen=True)
class Line:
    """A line at constant speed, as ophyd-async's ``FlyMotorInfo`` gives it.

    Parameters
    ----------
    start_position, end_position
        In the motor's units.
    time_for_move
        Seconds from the start to the end.
    capture
        Whether the sensor captures it.
    learning
        Whether the learner will learn from it, so that a speed which it has not seen needs no warning.
    """

    start_position: float
    end_position: float
    time_for_move: float
    capture: bool = True
    learning: bool = False

    def __post_init__(self) -> None:
        settle(
            self,
            start_position=finite("start_position", self.start_position),
            end_position=finite("end_position", self.end_position),
            time_for_move=positive("time_for_move", self.time_for_move),
        )
        if self.start_position == self.end_position:
            raise ValueError(f"the line starts and ends at {self.start_position:g}; give two positions")

    @classmethod
    def of(cls, info: Any, capture: bool) -> Self:
        """Take anything with the three fields. ``capture`` holds unless it has that field too."""
        try:
            fields = info.start_position, info.end_position, info.time_for_move
        except AttributeError:
            raise TypeError(
                f"the line is {info!r}; give something with start_position, end_position and time_for_move, "
                "such as ophyd-async's FlyMotorInfo"
            ) from None
        return cls(*fields, bool(getattr(info, "capture", capture)), bool(getattr(info, "learning", False)))


@dataclass(frozen=True, eq=False)
class Flown:
    """A whole line.

    Attributes
    ----------
    walk, frequency
        The one walk of run-up, line and run-out, and its signed steps per second.
    began
        The Unix time at which the walk began.
    run_up, steps
        The steps before the line's start, and from there to its end.
    times, angles, positions
        The capture of the whole walk as the sensor gave it, or empty: s since ``began``, rad and m.
    inside
        Which samples show the line itself.
    fault
        Why there is no capture, if one was asked for.
    stored
        The line as a run holds it.
    """

    line: Line
    walk: Walk
    frequency: float
    began: float
    run_up: float
    steps: float
    times: Array
    angles: Array
    positions: Array
    inside: slice
    fault: str
    stored: FlyLine
