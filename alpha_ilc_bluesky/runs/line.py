"""A line of a fly scan, and the events that store it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..core.lines import straight_line, without_spikes
from ..core.measure import quantisation_noise
from ..values import Array, frozen
from .record import Record
from .trial import EMPTY, RawCapture, padded

LINES, CAPTURE, LEARNING, FLYERS = "ilc_lines", "ilc_capture", "ilc_learning", "ilc_flyers"

#: What makes learning diverge.
CAUSES = ("resonance", "delay", "gain")

# Samples in an event. A stream's arrays keep one length, and its lines need not.
_BLOCK = 4096
_FEWEST = 8

_ARRAYS = ("time", "angle", "position")
_PLAIN = (
    *("motor", "began", "frequency", "velocity", "learned"),
    *("ripple", "speed", "noise", "taught", "reason", "cause"),
)
_SINCE_FORMAT_3 = ("start_position", "position_error", "offset", "row", "rehearsal")


@dataclass(frozen=True, eq=False)
class FlyLine:
    """One line, flown at a constant speed.

    Attributes
    ----------
    time, angle, position : numpy.ndarray
        The capture of the whole walk, run-up and run-out included; empty if there was none. ``time`` is when
        the mover was at ``position``, in s since ``began``: the sensor's known delay is taken off.
    began : float
        The Unix time at which the walk began.
    window : tuple
        The ``time`` at which the line itself starts, and at which it ends.
    velocity, speed : float
        The velocity that was asked for and the mean one that was measured, in m/s and signed.
    ripple, noise : float
        RMS of the position about a straight line in time, and the sensor's part of that, in m.
    start_position : float
        Where the line was to start, in m in the frame of ``position``.
    position_error, offset : float
        RMS and mean of the position less the `wanted` one, in m. NaN in a run of format 2.
    row : int
        The row of the image that it exposed, or -1.
    rehearsal : bool
        Whether it was flown before an image's first row, with no detector.
    learned, taught : bool
        Whether it played learned tables, and whether its capture updated the learner.
    reason, cause : str
        Why its capture failed, or why learning stopped at this line.
    """

    motor: str = ""
    began: float = 0.0
    window: tuple[float, float] = (0.0, 0.0)
    frequency: float = math.nan
    velocity: float = math.nan
    learned: bool = False
    ripple: float = math.nan
    speed: float = math.nan
    noise: float = math.nan
    taught: bool = False
    reason: str = ""
    cause: str = ""
    time: Array = field(default_factory=lambda: EMPTY, repr=False)
    angle: Array = field(default_factory=lambda: EMPTY, repr=False)
    position: Array = field(default_factory=lambda: EMPTY, repr=False)
    state: Array | None = field(default=None, repr=False)
    start_position: float = math.nan
    position_error: float = math.nan
    offset: float = math.nan
    row: int = -1
    rehearsal: bool = False

    @classmethod
    def of(
        cls,
        capture: RawCapture | None,
        *,
        began: float,
        window: tuple[float, float],
        frequency: float,
        velocity: float,
        learned: bool,
        motor: str,
        delay: float = 0.0,
        start: float = math.nan,
    ) -> FlyLine:
        """Measure a line that was just flown. It was to be at ``start`` as its window opened."""
        ends = float(window[0]), float(window[1])
        line = cls(motor, float(began), ends, float(frequency), float(velocity), bool(learned))
        line = replace(line, start_position=float(start))
        if capture is None or len(set(map(len, capture))) > 1:
            return line
        line = replace(line, time=capture.times - delay, angle=capture.angles, position=capture.positions)
        time, position = line._sound_samples(*ends)
        if len(time) == 0:
            return line
        ripple, speed = _about_straight_line(time, position)
        error = position - line.wanted(time)
        # Third differences leave little of any ripple, and √20 times the noise.
        noise = 1.4826 * np.median(np.abs(np.diff(ripple, 3))) / math.sqrt(20)
        noise = max(noise, quantisation_noise(position))
        line = replace(line, ripple=float(ripple.std()), speed=speed, noise=float(min(noise, ripple.std())))
        return replace(line, position_error=math.sqrt(np.mean(error**2)), offset=float(error.mean()))

    @property
    def timestamp(self) -> Array:
        """The Unix time of each sample, to give positions to a detector's frames."""
        return self.began + self.time

    @property
    def speed_error(self) -> float:
        """How much faster the mover went than it was asked to, as a fraction."""
        return self.speed / self.velocity - 1

    @property
    def sound(self) -> bool:
        """Whether its ripple can be believed: it was captured, and the capture was not found faulty."""
        return math.isfinite(self.ripple) and (not self.reason or self.cause in CAUSES)

    @property
    def tables(self) -> str:
        return "learned" if self.learned else "standard"

    def mean_position(self, starts: Array, exposure: float) -> Array:
        """Return the mean position in m over ``exposure`` seconds from each of the ``time`` in ``starts``.

        It is NaN for an exposure that the capture does not cover, unless the walk had ended by then.
        """
        time, position = self._sound_samples()
        if len(time) == 0:
            return np.full(len(starts), np.nan)
        origin, travel = position[0], position - position[0]
        ends = np.array([starts, starts + exposure])
        # The integral of the samples joined by straight lines, from the first of them to each end.
        areas = cumulative_trapezoid(travel, time, initial=0)
        before = np.clip(np.searchsorted(time, ends) - 1, 0, None)
        integral = (
            areas[before] + (ends - time[before]) * (travel[before] + np.interp(ends, time, travel)) / 2
        )
        covered = (ends[0] >= time[0]) & ((ends[1] <= time[-1]) | (time[-1] >= self.window[1]))
        return np.where(covered, origin + (integral[1] - integral[0]) / exposure, np.nan)

    def track(self, most: int) -> Iterator[tuple[float, float, float]]:
        """Return the Unix time, the wanted position and the measured one, at most so often along the line."""
        time, position = self._sound_samples(*self.window)
        every = slice(None, None, math.ceil(len(time) / most) or 1)
        columns = self.began + time, self.wanted(time), position
        return zip(*(column[every].tolist() for column in columns), strict=True)

    def time_at(self, positions: Array) -> Array:
        """Return the ``time`` at which the mover, in the line's direction, first reached each position."""
        time, position = self._sound_samples()
        sign = math.copysign(1.0, self.velocity)
        return np.interp(sign * positions, np.maximum.accumulate(sign * position), time)

    def without_capture(self) -> FlyLine:
        """Return the line as it is when the sensor gave nothing."""
        line = FlyLine(self.motor, self.began, self.window, self.frequency, self.velocity, self.learned)
        return replace(line, start_position=self.start_position, row=self.row, rehearsal=self.rehearsal)

    def wanted(self, time: Array) -> Array:
        """Return where the mover should have been at each ``time`` within `window`, in m."""
        return self.start_position + self.velocity * (time - self.window[0])

    def deviation(self) -> Deviation:
        """Return the position about a straight line that is fitted to it. Its RMS is ``ripple``."""
        time, position = self._sound_samples(*self.window)
        if len(time) == 0:
            return Deviation(EMPTY, EMPTY, math.nan)
        return Deviation(time - self.window[0], *_about_straight_line(time, position))

    def following_error(self) -> Deviation:
        """Return the position about the wanted one. Its RMS is ``position_error``."""
        time, position = self._sound_samples(*self.window)
        return Deviation(time - self.window[0], position - self.wanted(time), self.velocity)

    def _sound_samples(self, start: float = -math.inf, end: float = math.inf) -> tuple[Array, Array]:
        """Return the times and positions of the finite samples in a span of ``time``, less any spikes."""
        inside = (self.time >= start) & (self.time <= end) & np.isfinite(self.position)
        time, position = self.time[inside], self.position[inside]
        if len(time) < _FEWEST or not np.ptp(time):
            return EMPTY, EMPTY
        sound = without_spikes(position)
        return time[sound], position[sound]


class Deviation(NamedTuple):
    """Seconds since a line's start, the position less a straight line in m, and that line's slope."""

    time: Array
    error: Array
    speed: float


def _about_straight_line(time: Array, position: Array) -> tuple[Array, float]:
    """Return the residual of a least-squares line, and its slope."""
    fitted = straight_line(time, position)
    return position - fitted(time), fitted.slope


def line_records(line: FlyLine) -> Iterator[Record]:
    """Yield a line's events. The row in `LINES` comes last, so a line that is cut short leaves none."""
    which = {"line_motor": line.motor, "line_began": line.began}  # one flyer's streams must share no key
    arrays = {key: getattr(line, key) for key in ("timestamp", *_ARRAYS)}
    for block, first in enumerate(range(0, len(line.time), _BLOCK)):
        samples = {key: padded(array[first : first + _BLOCK], _BLOCK) for key, array in arrays.items()}
        count = min(len(line.time) - first, _BLOCK)
        yield Record(CAPTURE, {**which, "block": block, "n_samples": count, **samples})
    if line.state is not None:
        yield Record(LEARNING, {"motor": line.motor, "began": line.began, "state": line.state})
    values = {key: getattr(line, key) for key in (*_PLAIN, *_SINCE_FORMAT_3)}
    values["taught"] = line.taught or (line.state is not None and not line.reason)
    values |= {"window_start": line.window[0], "window_end": line.window[1]}
    yield Record(LINES, values, "position_error")


def headline(line: FlyLine) -> Record:
    """Return what ties the devices' readings to their line, and what Bluesky's own table shows of it."""
    values = {key: getattr(line, key) for key in ("began", "position_error", "ripple", "speed")}
    return Record("primary", values, "position_error", "ripple")


def line_data_keys() -> dict[str, dict[str, Any]]:
    """Describe the streams of lines that teach nothing, as a flyer's ``describe_collect`` does."""
    line = FlyLine(**dict.fromkeys(_ARRAYS, np.zeros(1)))  # type: ignore[arg-type]
    return {record.stream: record.describe() for record in line_records(line)}


def read_line(values: Mapping[str, Any]) -> FlyLine:
    stored = {key: values[key] for key in (*_PLAIN, *_SINCE_FORMAT_3) if key in values}
    return FlyLine(**stored, window=(values["window_start"], values["window_end"]))


def with_capture(line: FlyLine, blocks: Mapping[int, Mapping[str, Any]]) -> FlyLine:
    """Join a line's blocks of samples, which are given by their number."""
    ordered = [blocks[number] for number in sorted(blocks)]
    arrays: dict[str, Any] = {
        key: frozen(np.concatenate([EMPTY, *(block[key][: block["n_samples"]] for block in ordered)]))
        for key in _ARRAYS
    }
    return replace(line, **arrays)
