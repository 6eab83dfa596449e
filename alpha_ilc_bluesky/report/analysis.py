"""Go back to a stored run's raw samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.interpolate import CubicSpline

from ..catalog import Run, Trial
from ..core import Actuator, FourierBasis
from ..core.drive import frequency_along
from ..core.measure import RESULT_ANGLES, sampled_error
from ..runs import Progress, Row
from ..values import TWO_PI, Array

MOST_RUNS = 6

_MOST_HARMONICS = 60
_MOST_SAMPLES = 20_000  # for the harmonics; more are thinned out


@dataclass(frozen=True, eq=False)
class Samples:
    """The sound samples of one accepted trial: angle (rad), time (s) and error about its mean (m)."""

    row: Row
    trial: Trial
    alpha: Array
    time: Array
    error: Array

    def curve(self, values: Array) -> Array:
        """Return a function stored at the result angles, at the samples' angles and about its mean there."""
        turns, rest = np.divmod(self.alpha, TWO_PI)
        curve = CubicSpline(RESULT_ANGLES, values)(rest) + turns * values[-1]
        return curve - curve.mean()

    @cached_property
    def harmonics(self) -> tuple[Array, float]:
        """The amplitude in m of the error's harmonics 1, 2, …, and the amplitude that noise alone gives."""
        every = -(-len(self.alpha) // _MOST_SAMPLES)
        alpha, error = self.alpha[::every], self.error[::every]
        count = int(np.clip(len(alpha) * TWO_PI / np.ptp(alpha) / 3, 1, _MOST_HARMONICS))
        # Fitting the ramp beside so many harmonics would amplify the noise. Each step starts afresh instead.
        error = error - alpha // TWO_PI * self.trial.error[-1]
        pairs = np.linalg.lstsq(np.delete(FourierBasis(count)(alpha), 1, axis=1), error)[0][1:].reshape(-1, 2)
        return np.hypot(*pairs.T), 2 * self.row.noise / np.sqrt(len(alpha))


class Analysis:
    """A run's trials. ``accepted`` holds the indices of those that were used."""

    def __init__(self, run: Run) -> None:
        self.progress = Progress(run.start)
        for name, document in run.documents():
            self.progress.add(name, document)
        self.rows, self._trials = self.progress.rows, run.trials
        self.accepted = [index for index, row in enumerate(self.rows) if row.accepted]
        self._samples: dict[int, Samples] = {}

    @property
    def actuator(self) -> Actuator:
        """The actuator as the run's trials were judged."""
        actuator = self.progress.actuator
        return replace(actuator, delay=0.0, sensor_sign=1) if self.progress.kind == "identify" else actuator

    def samples(self, index: int) -> Samples:
        if index not in self._samples:
            row, trial, known = self.rows[index], self._trials[index], self.progress.kind != "identify"
            capture, error = sampled_error(
                self.actuator, trial.angle, trial.position, row.ramp, trial.input, known=known
            )
            share = np.clip(np.abs(capture.alpha) / np.abs(capture.alpha).max(), 0, 1)
            mean = np.abs(row.ramp[0] + frequency_along(row.ramp, share)) / 2
            time = np.abs(capture.alpha) / TWO_PI / mean
            self._samples[index] = Samples(row, trial, capture.alpha, time, error)
        return self._samples[index]

    def ends(self) -> list[Samples]:
        """Return the trials that show before and after: two, or one, or none."""
        indices = self.accepted
        if self.progress.kind == "verify" and indices:  # compare the tables at one frequency
            indices = [i for i in indices if self.rows[i].ramp == self.rows[indices[-1]].ramp]
        return [self.samples(index) for index in dict.fromkeys(indices[:1] + indices[-1:])]


_ANALYSES: WeakKeyDictionary[Run, Analysis] = WeakKeyDictionary()


def analyse(run: Run) -> Analysis:
    if not isinstance(run, Run):
        raise TypeError(f"the run is a {type(run).__name__}; give what load_run returns")
    if run not in _ANALYSES:
        _ANALYSES[run] = Analysis(run)
    return _ANALYSES[run]


def several(runs: Run | Sequence[Run]) -> list[Run]:
    """Return one run or several as a list, of a length that a figure can show."""
    listed: list[Any] = list(runs) if isinstance(runs, list | tuple) else [runs]
    if not 1 <= len(listed) <= MOST_RUNS:
        raise ValueError(f"{len(listed)} runs were given; give 1 to {MOST_RUNS}")
    for run in listed:
        analyse(run)
    return listed
