"""The adaptive law's statistics for one walking direction.

Each coordinate k of the ideal correction is a quadratic in x = ln(f/f₁), where f₁ is the first frequency
seen. Trials are noisy measurements of it, gathered in a 3×3 information matrix and a 3-vector a coordinate.
Anything that one coordinate is too noisy to tell is pooled over its neighbours. Units are volts.
"""

from functools import lru_cache
from typing import NamedTuple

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
    """Average over neighbours along the last axis."""
    return values @ _pooling(values.shape[-1])[0].T


class Variances(NamedTuple):
    """How far a measurement of the ideal correction may be off."""

    noise: Array  # infinite where it was not measured
    shaky: Array  # what a line of vibration may add to several trials alike, without any change of ripple
    doubt: Array  # from having extrapolated to it with an uncertain gain
    unproven: Array  # from harmonics that are not trusted yet, and stand in it as they were believed
    wrong: Array  # by which earlier measurements have turned out to be off


class Evidence(NamedTuple):
    """All that one direction's trials have shown. The last axis of each array is the coordinate."""

    first: float  # the frequencies seen, unsigned; zero before any trial
    lowest: float
    highest: float
    information: Array  # the upper triangle of each 3×3 matrix
    vector: Array
    mean: Array
    prior: Array
    score: Array  # the last innovation, in standard deviations
    trend: Array  # their running mean
    scatter: Array  # the variance of motion that does not repeat

    @classmethod
    def empty(cls, size: int) -> "Evidence":
        return cls(0.0, 0.0, 0.0, np.zeros((6, size)), *np.zeros((3, 3, size)), *np.zeros((3, size)))

    def features(self, frequency: float) -> Array:
        return np.log(abs(frequency) / self.first) ** np.arange(3)

    def cautious(self, frequency: float) -> Array:
        """Return the estimate, its trend in ln f held from a quarter of the range seen beyond its ends."""
        if not self.first:
            return self.mean[0]
        reach = (self.highest / self.lowest) ** 0.25
        return self.features(min(max(abs(frequency), self.lowest / reach), self.highest * reach)) @ self.mean

    def variance(self, features: Array) -> Array:
        """Return each coordinate's posterior variance at the frequency with these features."""
        return features @ (features @ _posterior(self.information, self.prior))

    def resolved(self) -> float:
        """Return the effective number of coordinates that the data determine."""
        return float(np.sum(1 - self.variance(_EYE[0]) / self.prior[0]))

    def doubted(self, variance: Array) -> "Evidence":
        """Allow for an error that all trials so far share. They must all be at the first frequency."""
        keep = 1 / (1 + variance * self.information[0])
        return self._replace(information=keep * self.information, vector=keep * self.vector)

    def after(self, ideal: Array, variances: Variances, ends: tuple[float, float]) -> "Evidence":
        """Take in a measurement of the ideal correction."""
        noise, _, doubt, unproven, wrong = variances
        f = abs(sum(ends) / 2)
        new = self._replace(
            first=self.first or f, lowest=min(self.lowest or f, f), highest=max(self.highest, f)
        )
        features, information, vector = new.features(f), self.information, self.vector
        noise = noise + self.prior[1] * np.log(ends[1] / ends[0]) ** 2 / 12  # a ramp is not one frequency
        new, change = (
            new._surprised(ideal, variances._replace(noise=noise), features)
            if self.first
            else (new, np.zeros(1))
        )
        if (change := change + wrong).any():
            # The time update of a Kalman filter in information form, for a change that may depend on f.
            spread = np.outer(features, features) / (features @ features) ** 2 + np.diag(_RATE_SHARE)
            matrices = information.T[:, _FULL]
            # A trend steeper than the ripple itself may be an earlier change, first met at a new speed.
            power = self.mean.T**2
            steep = (
                power * (power > np.maximum(4 * change, pool(power[:, 0]))[:, None]) * (change > 0)[:, None]
            )
            blur = _EYE + matrices @ (spread * change[:, None, None] + np.diag([0, 1, 1]) * steep[:, None])
            solved = np.linalg.solve(blur, np.concatenate([matrices, vector.T[:, :, None]], axis=2))
            information, vector = solved[:, *_UPPER].T.copy(), solved[:, :, 3].T.copy()
        weight = 1 / (noise + doubt + unproven + new.scatter)
        information = information + np.outer(np.outer(features, features)[_UPPER], weight)
        vector = vector + np.outer(features, weight * ideal)
        mean, prior = _shrunk(information, vector)
        return new._replace(information=information, vector=vector, mean=mean, prior=prior)

    def _surprised(self, ideal: Array, variances: Variances, features: Array) -> tuple["Evidence", Array]:
        """Note the innovations, and return the variance by which the ripple itself seems to have changed.

        A sudden change shows as two large innovations that agree, and a drift as many small ones that do.
        Large ones that disagree are motion that does not repeat, and lower the weight of later trials.
        """
        rare = _pooling(len(ideal))[1]
        noise, shaky = variances.noise, variances.shaky
        measured = np.isfinite(noise)
        floor = np.where(measured, noise, 0.0) + self.scatter
        expected = self.variance(features) + floor + variances.unproven
        innovation = np.where(measured, ideal - features @ self.mean, 0.0)
        score, previous = innovation / np.sqrt(expected), self.score
        trend = self.trend + _MEMORY * (np.clip(score, -2, 2) - self.trend)
        now, before, agreement, drift, power, usual, shaky = pool(
            np.array([score**2, previous**2, score * previous, trend**2, innovation**2, expected, shaky])
        )
        sudden = (np.minimum(now, before) > rare) & (agreement > 0.7 * np.sqrt(now * before))
        drifting = drift > rare * _MEMORY / (2 - _MEMORY)
        unrepeated = np.minimum((now + before) / 2 - agreement, 6.0) - 1
        scatter = np.maximum(self.scatter + _MEMORY * unrepeated * floor * measured, 0.0)
        change = np.where(sudden, power, 0.0) + np.where(drifting, drift * usual, 0.0)
        change *= power > 2 * shaky
        return self._replace(score=score, trend=trend, scatter=scatter), change


def _shrunk(information: Array, vector: Array) -> tuple[Array, Array]:
    """Return the posterior mean, and the priors that make the data most likely (MacKay's iteration).

    Where neighbours show nothing but noise their prior falls to zero: this is what picks the resolution.
    """
    measured = information[0] > 0
    total = np.where(measured, information[0], np.inf)
    power = pool((vector[0] / total) ** 2 + 1 / total)
    better = guess = np.outer(_RATE_SHARE, np.where(measured, power, power[measured].min()))
    for _ in range(4):
        prior, covariance = better, _posterior(information, better)
        mean = (covariance * vector).sum(axis=1)
        determined = np.maximum(1 - covariance.diagonal().T / prior, 0.0)
        power, share = pool(np.concatenate([mean**2, determined])).reshape(2, 3, -1)
        better = (power + 1e-3 * guess) / (share + 1e-3)
    return mean, prior


def _posterior(information: Array, prior: Array) -> Array:
    """Return each coordinate's 3×3 covariance, by an LDLᵀ factorisation: a fifth of the cost of LAPACK's."""
    a00, a01, a02, a11, a12, a22 = information
    d0 = a00 + 1 / prior[0]
    l10, l20 = a01 / d0, a02 / d0
    d1 = a11 - l10 * a01 + 1 / prior[1]
    l21 = (a12 - l10 * a02) / d1
    p22 = 1 / (a22 - l20 * a02 - l21**2 * d1 + 1 / prior[2])
    p12 = -l21 * p22
    p11, p02 = 1 / d1 - l21 * p12, -l10 * p12 - l20 * p22
    p01 = -l10 * p11 - l20 * p12
    p00 = 1 / d0 - l10 * p01 - l20 * p02
    return np.array([[p00, p01, p02], [p01, p11, p12], [p02, p12, p22]])
