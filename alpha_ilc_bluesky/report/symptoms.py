"""What a run's stored samples say of the stage, whatever its learner made of them.

Two trials at one frequency share their ripple. So the change of the error between them is the stage's
response to the change of the correction, plus whatever does not repeat.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..core.measure import VIBRATION_BAND
from ..runs import Run, SampledError, Trial
from ..values import TWO_PI, Array, Complex

# The first trials change the correction most, and the last show what remains.
_FIRST, _LAST = 6, 18
# The share of a correction's effect that hysteresis and unequal shears leave unexplained.
_UNEXPLAINED = 0.15
# The lags in rad of the step among which an unknown delay is sought.
_LAGS = np.concatenate([np.linspace(-0.3, 0.3, 41), np.linspace(0.33, 1.2, 30)])

Pair = tuple[SampledError, SampledError]


class Symptoms:
    """What some measured trials of one run show. The last of them is the one to explain."""

    def __init__(self, run: Run, trials: Sequence[Trial], noise: float) -> None:
        self._run, self._noise = run, noise
        errors = [SampledError(run, trial) for trial in dict.fromkeys([*trials[:_FIRST], *trials[-_LAST:]])]
        self.last = errors[-1]
        self._groups: dict[tuple[object, ...], list[SampledError]] = defaultdict(list)
        for error in errors:
            self._groups[error.trial.ramp, error.trial.steps].append(error)
        pairs = [pair for group in self._groups.values() for pair in pairwise(group)]
        self._pairs: list[Pair] = sorted(pairs, key=lambda pair: errors.index(pair[1]))

    @property
    def excess(self) -> float:
        """The last trial's mean square error beyond the sensor's noise, in m²."""
        return max(float(self.last.error.var()) - self._noise**2, 0.0)

    @cached_property
    def gain(self) -> float:
        """How strongly the stage responds to a correction, as a multiple of h0."""
        return self._fitted_gain(self.delay)[0]

    @cached_property
    def delay(self) -> float:
        """The delay in s that the actuator does not declare; 0 unless it explains the trials far better."""
        if not self._pairs:
            return 0.0
        delays = _LAGS / TWO_PI / abs(self.last.trial.frequency)
        misfit, delay = min((self._fitted_gain(delay)[1], delay) for delay in delays)
        # One ringing harmonic fits some delay too, but at a gain that no stage has.
        explains = misfit < 0.4 * self._fitted_gain(0.0)[1] and self._fitted_gain(delay)[0] < 2
        return float(delay) if explains else 0.0

    @cached_property
    def resonance(self) -> float:
        """The Hz of an undeclared resonance that holds much of the last error; 0 if none does."""
        return 0.0 if self._all_delay else self._amplified() or self._peak()

    @cached_property
    def vibration(self) -> float:
        """The mean square of the motion that differs from trial to trial, in m²."""
        changes = [_changes(pair, self.delay) for pair in self._pairs[-6:]]
        # Beside a large change of the correction, vibration cannot be told from the stage's own response.
        small = [change for change in changes if _UNEXPLAINED**2 * np.var(change[1]) < self.excess / 4]
        left = [
            np.var(moved - self.gain * asked) / 2 - self._noise**2 - _UNEXPLAINED**2 * np.var(asked)
            for moved, asked in small or changes
        ]
        return max(float(np.median(left)), float(left[-1]), 0.0) if left else 0.0

    @property
    def _all_delay(self) -> bool:
        return bool(self.delay) and self._fitted_gain(self.delay)[1] < 0.1 * self._fitted_gain(0.0)[1]

    def _fitted_gain(self, delay: float) -> tuple[float, float]:
        """Fit one gain to every pair of trials. Return it, and the mean square that it leaves."""
        if not self._pairs:
            return 1.0, 0.0
        moved, asked = np.concatenate([_changes(pair, delay) for pair in self._pairs], axis=1)
        gain = float(moved @ asked / (asked @ asked)) if asked.any() else 1.0
        return gain, float(np.var(moved - gain * asked)) - self._noise**2

    def _transfer(self, hertz: ArrayLike) -> Complex:
        """Return what the measured gain and delay do to these harmonics."""
        lag = TWO_PI * np.asarray(hertz) * self.delay * np.sign(self.last.trial.frequency)
        return self.gain * np.exp(-1j * lag)

    def _amplified(self) -> float:
        """Find a harmonic that responds to its correction far too strongly, or the wrong way."""
        frequency = abs(self.last.trial.frequency)
        group = self._groups[self.last.trial.ramp, self.last.trial.steps]
        if len(group) < 2:
            return 0.0
        count = min(len(error.harmonics) for error in group)
        hertz, remains = frequency * np.arange(1, count + 1), np.abs(self.last.harmonics[:count])
        moved = -np.diff([error.harmonics[:count] for error in group], axis=0)
        asked = np.diff([error.correction[:count] for error in group], axis=0)
        asked *= self._transfer(hertz)
        effort, motion = np.linalg.norm(asked, axis=0), np.linalg.norm(moved, axis=0)
        gains = np.sum(moved * asked.conj(), axis=0) / np.maximum(effort, 1e-15) ** 2
        floor = 2 * self._noise * math.sqrt(2 * len(moved) / len(self.last.alpha))
        coherent = (np.abs(gains) * effort > 0.9 * motion) & (effort > floor) & (motion > 6 * floor)
        wrong = coherent & (hertz > VIBRATION_BAND) & ((np.abs(gains) > 2.2) | (gains.real < 0))
        if np.sum(remains[wrong] ** 2) / 2 < 0.2 * self.excess or not wrong.any():
            return 0.0
        return float(hertz[np.argmax(np.abs(gains) * wrong)])

    def _peak(self) -> float:
        """Find a peak in the ripple that the last trial would have had uncorrected, which otherwise falls."""
        last, response = self.last, self._run.response
        hertz = abs(last.trial.frequency) * np.arange(1, len(last.harmonics) + 1)
        ripple = np.abs(np.add(last.harmonics, self._transfer(hertz) * last.correction[: len(hertz)]))
        ripple /= np.maximum(np.abs(response(hertz)), 1) if response else 1
        remains = np.abs(last.harmonics)
        for index in np.argsort(-remains)[:5]:
            share = hertz / hertz[index]
            below = (share >= max(min(0.7, 1 - 10 / (index + 1)), 0.45)) & (share <= 0.86)
            near = np.abs(share - 1) < 0.25
            # A tone of vibration leaks into the nearest harmonic.
            above_vibration = hertz[index] - hertz[0] / 2 > VIBRATION_BAND
            if above_vibration and ripple[index] > 2 * ripple[below].max(initial=0) > 0:
                return float(hertz[index]) if np.sum(remains[near] ** 2) / 2 > 0.25 * self.excess else 0.0
        return 0.0


def _changes(pair: Pair, delay: float) -> Array:
    """Return how the position changed from one trial to another, and how the correction asked it to."""
    earlier, later = pair
    sign = np.sign(later.trial.frequency)
    error, corrected = (
        np.interp(sign * later.alpha, sign * earlier.alpha, values)
        for values in (earlier.error, earlier.corrected(delay))
    )
    return np.array([error - later.error, later.corrected(delay) - corrected])
