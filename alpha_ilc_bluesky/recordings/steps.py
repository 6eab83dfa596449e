"""Find the steps of steady walking in a recording, and average them at each speed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from ..core import Waveforms
from ..runs import RawCapture
from ..values import TWO_PI, Array, Complex
from .reading import Recording

HARMONICS = 96
FEWEST_STEPS = 3
#: Speeds within this share of each other are one speed.
SAME_SPEED = 0.02

# After a start or a turn, hysteresis takes a step to settle, and ringing about this many seconds.
_SETTLING = 0.1
# A step is left out if it is this many times as far from the median step as most are.
_OUTLIER = 3.0
# Samples a step: to resolve any ripple, and to tell the tables from the voltages.
_FEWEST_SAMPLES, FEWEST_FOR_TABLES = 16, 100
_POINTS = 1024  # at which each step is resampled
_BLOCK = 200  # steps that are worked on at once
_SHOWN = 4  # steps that the report draws


class Stretch(NamedTuple):
    """Consecutive steps at one speed: the turn at which each begins, and its first sample; then the end's."""

    frequency: float
    turns: Array
    rows: NDArray[np.intp]


@dataclass(frozen=True)
class Average:
    """The mean step of one recording at one speed.

    Attributes
    ----------
    harmonics, variance
        The cₖ in m of position = c₀·α/2π + Re Σ cₖ·exp(ikα), and their mean square errors, which are
        infinite where the samples are too few.
    not_repeating
        RMS in m by which single steps differ from it.
    tables
        The mean of the voltages, if they were recorded often enough.
    travel
        The lowest and the highest position of those steps, in m.
    excerpt
        A few consecutive steps as they were recorded.
    """

    frequency: float
    steps: int
    rejected: int
    harmonics: Complex
    variance: Array
    not_repeating: float
    tables: Waveforms | None
    travel: tuple[float, float]
    excerpt: RawCapture


def averages(recording: Recording, angle: Array, table_size: int) -> list[Average]:
    """Return the mean step at each speed at which the unwrapped ``angle`` advances steadily."""
    speeds: list[list[Stretch]] = []
    for stretch in sorted(steady_stretches(recording.time, angle), key=lambda stretch: stretch.frequency):
        if not speeds or not same_speed(speeds[-1][0].frequency, stretch.frequency):
            speeds.append([])
        speeds[-1].append(stretch)
    found = [_average(recording, angle, stretches, table_size) for stretches in speeds]
    if not any(found):
        raise ValueError(
            f"it has no steady walking: that takes {FEWEST_STEPS + 3} whole steps in a row at one speed, "
            "with no gap in the samples"
        )
    return [average for average in found if average]


def same_speed(one: float, other: float) -> bool:
    return abs(one / other - 1) <= SAME_SPEED


def steady_stretches(time: Array, angle: Array) -> Iterator[Stretch]:
    """Yield the runs of whole steps that last equally long, less the first and the last of each."""
    turn = np.floor(angle / TWO_PI)
    before = np.flatnonzero(np.abs(np.diff(turn)) == 1)
    level = np.maximum(turn[before], turn[before + 1])
    share = (TWO_PI * level - angle[before]) / (angle[before + 1] - angle[before])
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.diff(level) / np.diff(time[before] + share * (time[before + 1] - time[before]))
    first = 0
    for end in range(1, len(rates) + 1):
        usable = rates[first] != 0 and math.isfinite(rates[first])
        if usable and end < len(rates) and same_speed(rates[end], rates[first]):
            continue
        if usable:
            settling = min(math.ceil(_SETTLING * abs(rates[first])), (end - first) // 3)
            start, stop = first + max(settling, 1), end - (end - first > FEWEST_STEPS + 2)
            if stop - start >= FEWEST_STEPS:
                frequency = 1 / float(np.mean(1 / rates[start:stop]))
                yield Stretch(frequency, level[start : stop + 1], before[start : stop + 1] + 1)
        first = end


def _average(recording: Recording, angle: Array, stretches: list[Stretch], table_size: int) -> Average | None:
    total = sum(len(stretch.rows) - 1 for stretch in stretches)
    frequency = sum(stretch.frequency * (len(stretch.rows) - 1) for stretch in stretches) / total
    samples = sum(int(np.ptp(stretch.rows)) for stretch in stretches) / total
    if samples < _FEWEST_SAMPLES:
        raise ValueError(
            f"it has {samples:.3g} samples a step at {frequency:.4g} Hz, and {_FEWEST_SAMPLES} are the "
            "fewest; walk more slowly, or sample faster"
        )
    with_tables = recording.volts is not None and samples >= FEWEST_FOR_TABLES
    spectra = []
    volts = np.zeros((4, table_size))
    excerpt = None
    for stretch in stretches:
        for block in np.array_split(np.arange(len(stretch.rows) - 1), len(stretch.rows) // _BLOCK + 1):
            ends = slice(block[0], block[-1] + 2)
            steps = _Steps(recording, angle, stretch.turns[ends], stretch.rows[ends])
            spectra.append(steps.spectra[steps.sound])
            if with_tables:
                volts += steps.summed_volts(table_size)
            excerpt = excerpt or steps.excerpt()
    spectrum = np.concatenate(spectra)
    if (count := len(spectrum)) < FEWEST_STEPS or excerpt is None:
        return None
    places = recording.position[np.concatenate([stretch.rows for stretch in stretches])]
    scatter = spectrum.var(axis=0, ddof=1)
    resolved = np.arange(HARMONICS + 1) < 0.4 * samples
    return Average(
        frequency,
        count,
        total - count,
        np.where(resolved, spectrum.mean(axis=0)[: HARMONICS + 1], 0),
        np.where(resolved, scatter[: HARMONICS + 1] / count, np.inf),
        math.sqrt(scatter[1:].sum() / 2),
        Waveforms(*volts / count) if with_tables else None,
        (float(places.min()), float(places.max())),
        excerpt,
    )


class _Steps:
    """Consecutive steps, resampled at equal angles. ``sound`` marks those with no gap, spike or jump."""

    def __init__(self, recording: Recording, angle: Array, turns: Array, rows: NDArray[np.intp]) -> None:
        self._recording = recording
        self._angle = angle
        self._rows = rows
        self._span = span = slice(max(rows[0] - 3, 0), rows[-1] + 3)
        self._starts = TWO_PI * np.minimum(turns[:-1], turns[1:])[:, None]
        # Samples that are closer than a point, or that share a logged angle, are averaged.
        self._known = np.isfinite(angle[span])
        points = np.rint(angle[span][self._known] * (_POINTS / TWO_PI))
        _, self._bins, self._counts = np.unique(points, return_inverse=True, return_counts=True)
        self._knots = self._binned(angle[span])

        position = self._resampled(recording.position[span] - recording.position[span.start], _POINTS)
        lengths = position[:, -1] - position[:, 0]
        periodic = (position - np.outer(lengths, np.linspace(0, 1, _POINTS + 1)))[:, :-1]
        self.spectra = np.fft.rfft(periodic) * (2 / _POINTS)
        self.spectra[:, 0] = lengths

        gaps = np.diff(self._knots)
        wide = np.flatnonzero(gaps > max(3.5 * float(np.median(gaps)), math.pi / HARMONICS))
        broken = (self._knots[wide] < self._starts + TWO_PI) & (self._knots[wide + 1] > self._starts)
        position -= position.mean(axis=1, keepdims=True)
        distance = (position - np.median(position, axis=0)).std(axis=1)
        usual = max(float(np.median(distance)), 1e-4 * abs(float(np.median(lengths))))
        self.sound = ~broken.any(axis=1) & (distance <= _OUTLIER * usual)

    def summed_volts(self, table_size: int) -> Array:
        """Return the sum of the sound steps' voltages. Interpolation may not overshoot what was recorded."""
        assert self._recording.volts is not None
        return np.array(
            [
                np.clip(self._resampled(row, table_size)[self.sound, :-1], row.min(), row.max()).sum(axis=0)
                for row in self._recording.volts[:, self._span]
            ]
        )

    def excerpt(self) -> RawCapture | None:
        if not self.sound.any():
            return None
        first = int(self.sound.argmax())
        count = min(int(np.append(self.sound[first:], False).argmin()), _SHOWN)
        rows = slice(self._rows[first], self._rows[first + count])
        rows = slice(rows.start, rows.stop, (rows.stop - rows.start) // (count * 4 * _POINTS) + 1)
        columns = self._recording.time, self._angle, self._recording.position
        return RawCapture(*(column[rows].copy() for column in columns))

    def _binned(self, values: Array) -> Array:
        return np.bincount(self._bins, values[self._known]) / self._counts

    def _resampled(self, values: Array, size: int) -> Array:
        return CubicSpline(self._knots, self._binned(values))(self._starts + np.linspace(0, TWO_PI, size + 1))
