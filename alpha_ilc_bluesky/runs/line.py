"""A line of a fly scan, and the events that store it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..values import Array, Mask, frozen
from .record import Record
from .trial import EMPTY, RawCapture, padded

LINES, CAPTURE, LEARNING = "ilc_lines", "ilc_capture", "ilc_learning"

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
    ) -> FlyLine:
        """Gather a line that was just flown, and measure its ripple and its speed."""
        start, end = map(float, window)
        line = cls(motor, float(began), (start, end), float(frequency), float(velocity), bool(learned))
        if capture is None or len(set(map(len, capture))) > 1:
            return line
        line = replace(line, time=capture.times - delay, angle=capture.angles, position=capture.positions)
        if len(error := (deviation := line.deviation()).error) == 0:
            return line
        # Third differences leave little of any ripple, and √20 times the noise.
        noise = 1.4826 * np.median(np.abs(np.diff(error, 3))) / math.sqrt(20)
        return replace(line, ripple=float(error.std()), speed=deviation.speed, noise=float(noise))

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

    def without_capture(self) -> FlyLine:
        """Return the line as it is when the sensor gave nothing."""
        return FlyLine(self.motor, self.began, self.window, self.frequency, self.velocity, self.learned)

    def deviation(self) -> Deviation:
        """Fit a straight line to the finite samples within `window`, less any spikes."""
        inside = (self.time >= self.window[0]) & (self.time <= self.window[1]) & np.isfinite(self.position)
        time, position = self.time[inside], self.position[inside]
        if len(time) < _FEWEST or not np.ptp(time):
            return Deviation(EMPTY, EMPTY, math.nan)
        sound = _without_spikes(position)
        time, position = time[sound], position[sound]
        seconds, travel = time - time.mean(), position - position.mean()
        speed = float(np.sum(seconds * travel) / np.sum(seconds**2))
        return Deviation(time - self.window[0], travel - speed * seconds, speed)


class Deviation(NamedTuple):
    """Seconds since a line's start, the position less the fitted straight line in m, and its slope."""

    time: Array
    error: Array
    speed: float


def _without_spikes(position: Array) -> Mask:
    """Mark the samples that are near their neighbours. The stage's own motion sets how near."""
    reach = 5 * np.quantile(np.abs(np.diff(position)), 0.9)
    return np.abs(position - median_filter(position, 7, mode="mirror")) <= (reach or np.inf)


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
    values = {key: getattr(line, key) for key in _PLAIN}
    values["taught"] = line.taught or (line.state is not None and not line.reason)
    yield Record(LINES, {**values, "window_start": line.window[0], "window_end": line.window[1]}, "ripple")


def headline(line: FlyLine) -> Record:
    """Return what ties an event of ``primary`` to its line, and what Bluesky's own table shows of it."""
    return Record("primary", {"began": line.began, "ripple": line.ripple, "speed": line.speed}, "ripple")


def line_data_keys() -> dict[str, dict[str, Any]]:
    """Describe the streams of lines that teach nothing, as a flyer's ``describe_collect`` does."""
    line = FlyLine(**dict.fromkeys(_ARRAYS, np.zeros(1)))  # type: ignore[arg-type]
    return {record.stream: record.describe() for record in line_records(line)}


def read_line(values: Mapping[str, Any]) -> FlyLine:
    return FlyLine(
        **{key: values[key] for key in _PLAIN}, window=(values["window_start"], values["window_end"])
    )


def with_capture(line: FlyLine, blocks: Mapping[int, Mapping[str, Any]]) -> FlyLine:
    """Join a line's blocks of samples, which are given by their number."""
    ordered = [blocks[number] for number in sorted(blocks)]
    arrays: dict[str, Any] = {
        key: frozen(np.concatenate([EMPTY, *(block[key][: block["n_samples"]] for block in ordered)]))
        for key in _ARRAYS
    }
    return replace(line, **arrays)
