"""A line to fly, and one that was flown."""

from dataclasses import dataclass
from typing import Any, Self

from ..core import CaptureError, Learner, Walk
from ..core.lines import PlannedLine
from ..runs import FlyLine
from ..values import Array, finite, positive, set_fields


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
    pixels, pulse_width
        Into how many pixels the line is divided, each with a pulse at its first edge; and the pulses' length
        in s, by default half a pixel's.
    turns_back
        Whether the next line is flown back from this one's end.
    """

    start_position: float
    end_position: float
    time_for_move: float
    capture: bool = True
    learning: bool = False
    pixels: int = 0
    pulse_width: float | None = None
    turns_back: bool = False

    def __post_init__(self) -> None:
        set_fields(
            self,
            start_position=finite("start_position", self.start_position),
            end_position=finite("end_position", self.end_position),
            time_for_move=positive("time_for_move", self.time_for_move),
        )
        if self.start_position == self.end_position:
            raise ValueError(f"the line starts and ends at {self.start_position:g}; give two positions")

    @classmethod
    def of(cls, info: Any, capture: bool) -> Self:
        """Take a `Line`, or anything with its first three fields; then ``capture`` is the default."""
        if isinstance(info, cls):
            return info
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
    planned
        Its one walk, and the learner's tables from which that was made.
    times, angles, positions
        The capture of the whole walk as the sensor gave it, or empty: s since ``began``, rad and m.
    stored
        The line as a run holds it.
    """

    line: Line
    planned: PlannedLine
    times: Array
    angles: Array
    positions: Array
    stored: FlyLine

    @property
    def walk(self) -> Walk:
        return self.planned.walk

    @property
    def began(self) -> float:
        """The Unix time at which the walk began."""
        return self.stored.began

    @property
    def window(self) -> tuple[float, float]:
        """When the line itself starts and ends, in s since ``began``."""
        return self.stored.window

    @property
    def frequency(self) -> float:
        """The signed steps per second along the line."""
        return self.stored.frequency

    @property
    def run_up(self) -> float:
        """The steps before the line's start."""
        return self.planned.run_up

    @property
    def steps(self) -> float:
        """The steps from the line's start to its end."""
        return self.planned.trajectory.steps

    @property
    def inside(self) -> slice:
        """The samples that show the line itself."""
        return slice(
            *self.times.searchsorted(
                [end + self.planned.trajectory.actuator.delay for end in self.window]
            ).tolist()
        )

    @property
    def pulses(self) -> Array:
        """When each pixel starts, in s since ``began``, whether or not the driver made its pulse."""
        return self.planned.trajectory.pulses(self.window[0])

    @property
    def error(self) -> float:
        """The RMS of the position about the wanted one, in m; NaN without a capture."""
        return self.stored.position_error

    @property
    def fault(self) -> str:
        """What is wrong with the capture, if one was asked for."""
        return self.stored.reason

    def teach(self, learner: Learner) -> bool:
        """Update the learner, and raise as `Learner.update` does. Return False if the line is too short."""
        if self.fault:
            raise CaptureError(self.fault)
        return self.planned.teach(learner, self.times, self.positions)
