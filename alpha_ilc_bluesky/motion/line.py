"""A line to fly, and one that was flown."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core import CaptureError, Learner, Walk, Waveforms
from ..runs import FlyLine
from ..values import MAX_SAMPLES, Array, finite, positive, settle, whole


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
    """

    start_position: float
    end_position: float
    time_for_move: float
    capture: bool = True
    learning: bool = False
    pixels: int = 0
    pulse_width: float | None = None

    def __post_init__(self) -> None:
        settle(
            self,
            start_position=finite("start_position", self.start_position),
            end_position=finite("end_position", self.end_position),
            time_for_move=positive("time_for_move", self.time_for_move),
            pixels=whole("pixels", self.pixels, 0, MAX_SAMPLES),
        )
        if self.start_position == self.end_position:
            raise ValueError(f"the line starts and ends at {self.start_position:g}; give two positions")
        if self.pulse_width is not None and positive("pulse_width", self.pulse_width) >= self.dwell:
            raise ValueError(f"pulse_width is {self.pulse_width:g} s, but a pixel lasts {self.dwell:g} s")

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

    @property
    def dwell(self) -> float:
        return self.time_for_move / max(self.pixels, 1)

    def pulses(self, start: float) -> Array:
        """Return the time of each pixel's pulse, if the line starts at that time."""
        return start + self.dwell * np.arange(self.pixels)

    def with_pulses(self, walk: Walk, start: float) -> Walk:
        return replace(walk, pulses=self.pulses(start), pulse_width=self.pulse_width or self.dwell / 2)


@dataclass(frozen=True, eq=False)
class Flown:
    """A whole line.

    Attributes
    ----------
    walk, tables
        The one walk that held the line, and the learner's tables from which it was made.
    run_up, steps
        The steps before the line's start, and from there to its end.
    times, angles, positions
        The capture of the whole walk as the sensor gave it, or empty: s since ``began``, rad and m.
    inside
        Which samples show the line itself.
    stored
        The line as a run holds it.
    """

    line: Line
    walk: Walk
    tables: Waveforms
    run_up: float
    steps: float
    times: Array
    angles: Array
    positions: Array
    inside: slice
    stored: FlyLine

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
    def pulses(self) -> Array:
        """When each pixel starts, in s since ``began``, whether or not the driver made its pulse."""
        return self.line.pulses(self.window[0])

    @property
    def wanted(self) -> Array:
        """The wanted position at each of ``stored.time``, in m in the motor's frame."""
        return self.stored.wanted(self.stored.time)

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
        if self.steps < learner.actuator.fewest_steps:
            return False
        angles, positions = self.angles[: self.inside.stop], self.positions[: self.inside.stop]
        learner.update(angles, positions, self.frequency, run_up=self.run_up, played=self.tables)
        return True
