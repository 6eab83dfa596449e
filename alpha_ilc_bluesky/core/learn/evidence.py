"""The adaptive law's statistics for one walking direction.

Each coordinate k of the ideal correction is a quadratic in x = ln(f/f₁), where f₁ is the first frequency
seen. Trials are noisy measurements of it, gathered in a 3×3 information matrix and a 3-vector a coordinate.
Anything that one coordinate is too noisy to tell is pooled over its neighbours. Units are volts.
"""

from functools import lru_cache

import numpy as np

from ...values import Array, frozen

_UPPER = np.triu_indices(3)
_FULL = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_EYE = np.eye(3)

# Until data say otherwise, the slope and the curvature in x have these shares of the ripple's variance.
_RATE_SHARE = np.array([1.0, 0.3**2, 0.1**2])
# How quickly the running averages of the innovations forget.
_MEMORY = 0.2


@lru_cache(maxsize=8)
def _pooling(size: int) -> tuple[Array, Array]:
    """Return the matrix that averages over neighbours, and the pooled χ² that chance rarely passes."""
    index = np.arange(size)
    kernel = np.exp(-0.5 * (np.subtract.outer(index, index) / (1.5 + 0.08 * index)[:, None]) ** 2)
    kernel[kernel < 1e-2] = 0.0  # a strong harmonic must not leak into distant quiet ones
    kernel /= kernel.sum(axis=1, keepdims=True)
    spread = 2 * (kernel**2).sum(axis=1) / 9
    return frozen(kernel), frozen((1 - spread + 4 * np.sqrt(spread)) ** 3)  # Wilson-Hilferty, four sigma


def pool(values: Array) -> Array:
    return _pooling(len(values))[0] @ values


class Evidence:
    """A view on one direction's part of the state vector. Its methods change that vector in place."""

    COLUMNS = 20
    SCALARS = 4

    def __init__(self, numbers: Array) -> None:
        #: The first, lowest, highest and last frequency seen, unsigned; zero before any trial.
        self.seen = numbers[: self.SCALARS]
        rows = numbers[self.SCALARS :].reshape(self.COLUMNS, -1)
        self._information, self._vector = rows[0:6].T, rows[6:9].T
        self.mean, self._prior = rows[9:12].T, rows[12:15].T
        self._score, self._trend, self._scatter, self.last_input, self.last_error = rows[15:20]

    def features(self, frequency: float) -> Array:
        return np.log(abs(frequency) / self.seen[0]) ** np.arange(3)

    def variance(self, features: Array) -> Array:
        """Return each coordinate's posterior variance at the frequency with these features."""
        return _posterior(self._information[:, _FULL], self._prior) @ features @ features

    def resolved(self) -> float:
        """Return the effective number of coordinates that the data determine."""
        return float(np.sum(1 - self.variance(_EYE[0]) / self._prior[:, 0]))

    def add(self, ideal: Array, noise: Array, doubt: Array, ends: tuple[float, float]) -> None:
        """Take in a measurement of the ideal correction.

        ``noise`` is its variance from the sensor, infinite where it was not measured. ``doubt`` is the
        further variance from having extrapolated to it with an uncertain gain.
        """
        frequency = abs(sum(ends) / 2)
        fresh = not self.seen[0]
        if fresh:
            self.seen[:] = frequency
        self.seen[1:] = min(self.seen[1], frequency), max(self.seen[2], frequency), frequency
        features = self.features(frequency)
        information, vector = self._information[:, _FULL], self._vector.copy()
        noise = noise + self._prior[:, 1] * np.log(ends[1] / ends[0]) ** 2 / 12  # a ramp is not one frequency
        if not fresh and (change := self._change(ideal, noise, features)).any():
            # The time update of a Kalman filter in information form, for a change that may depend on f.
            spread = np.outer(features, features) / (features @ features) ** 2 + np.diag(_RATE_SHARE)
            blur = _EYE + information @ spread * change[:, None, None]
            solved = np.linalg.solve(blur, np.concatenate([information, vector[:, :, None]], axis=2))
            information, vector = solved[:, :, :3], solved[:, :, 3]
        weight = 1 / (noise + doubt + self._scatter)
        information = information + weight[:, None, None] * np.outer(features, features)
        vector = vector + np.outer(weight * ideal, features)
        self._information[:], self._vector[:] = information[:, *_UPPER], vector
        self._shrink(information, vector)

    def _change(self, ideal: Array, noise: Array, features: Array) -> Array:
        """Return the variance by which the ripple itself seems to have changed.

        A sudden change shows as two large innovations that agree, and a drift as many small ones that do.
        Large ones that disagree are motion that does not repeat, and lower the weight of later trials.
        """
        rare = _pooling(len(ideal))[1]
        measured = np.isfinite(noise)
        floor = np.where(measured, noise, 0.0) + self._scatter
        expected = self.variance(features) + floor
        innovation = np.where(measured, ideal - self.mean @ features, 0.0)
        score, previous = innovation / np.sqrt(expected), self._score
        self._trend += _MEMORY * (np.clip(score, -2, 2) - self._trend)
        now, before, agreement, trend, power, usual = pool(
            np.column_stack(
                [score**2, previous**2, score * previous, self._trend**2, innovation**2, expected]
            )
        ).T
        sudden = (np.minimum(now, before) > rare) & (agreement > 0.7 * np.sqrt(now * before))
        drifting = trend > rare * _MEMORY / (2 - _MEMORY)
        unrepeated = np.minimum((now + before) / 2 - agreement, 6.0) - 1
        self._scatter[:] = np.maximum(self._scatter + _MEMORY * unrepeated * floor * measured, 0.0)
        self._score[:] = score
        return np.where(sudden, power, 0.0) + np.where(drifting, trend * usual, 0.0)

    def _shrink(self, information: Array, vector: Array) -> None:
        """Choose the priors that make the data most likely (MacKay's iteration), and the posterior mean.

        Where neighbours show nothing but noise their prior falls to zero: this is what picks the resolution.
        """
        total = information[:, 0, 0]
        measured = total > 0
        total = np.where(measured, total, np.inf)
        power = pool((vector[:, 0] / total) ** 2 + 1 / total)
        guess = np.outer(np.where(measured, power, power[measured].min()), _RATE_SHARE)
        prior = guess
        for _ in range(4):
            covariance = _posterior(information, prior)
            mean = np.einsum("kij,kj->ki", covariance, vector)
            determined = np.maximum(1 - np.einsum("kii->ki", covariance) / prior, 0.0)
            self._prior[:], self.mean[:] = prior, mean
            prior = (pool(mean**2) + 1e-3 * guess) / (pool(determined) + 1e-3)


def _posterior(information: Array, prior: Array) -> Array:
    return np.asarray(np.linalg.inv(information + _EYE / prior[:, None, :]))
