"""The adaptive law's change detector: a test of the innovations, one coordinate with its neighbours.

The innovation ν is a trial's measurement of the ideal correction less the estimate, and s = ν/√S is its
score, where S is its variance if nothing has changed. ⟨·⟩ averages over neighbouring coordinates::

    outlier:   ⟨s²⟩ > c
    sudden:    two outliers in a row whose scores correlate
    drift:     ⟨t²⟩ > c·λ/(2 − λ),   t ← t + λ·(s − t)

c is the value of ⟨s²⟩ that chance rarely passes. What two trials do not share is motion that does not repeat.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...values import Array, frozen
from .estimator import pool, pooling
from .tuning import GAIN_TOLERANCE, MEMORY, SIGMAS

POOLED_SIGMAS = 4.0  # in place of SIGMAS, since every coordinate is tested in every trial
CORRELATION = 0.7  # two outliers that correlate by this much show one change
MOST_SCORE = 2.0  # scores are clipped to this in t, so that one outlier makes no drift


class ChangeDetector(NamedTuple):
    """What the test remembers of one direction."""

    score: Array  # the last trial's s
    trend: Array  # t
    scatter: Array  # the variance of motion that does not repeat, beyond each trial's own noise

    @classmethod
    def fresh(cls, size: int) -> "ChangeDetector":
        return cls(*np.zeros((3, size)))

    def after(
        self, innovation: Array, predicted: Array, noise: Array
    ) -> tuple["ChangeDetector", Array, Array]:
        """Return the variances by which the ideal correction has changed, and by which one trial is off.

        ``predicted`` is the estimate's variance, and ``noise`` the measurement's: infinite if there is none.
        """
        measured, rare = np.isfinite(noise + predicted), _threshold(len(noise))
        floor = np.where(measured, noise + self.scatter, 0.0)
        expected = np.where(measured, predicted, 0.0) + floor
        innovation = innovation * measured
        score = innovation / np.sqrt(np.where(measured, expected, 1.0))
        trend = self.trend + MEMORY * (score.clip(-MOST_SCORE, MOST_SCORE) - self.trend)
        products = [score**2, self.score**2, score * self.score, trend**2]
        excess = np.maximum(innovation**2 - expected, 0.0)
        now, before, shared, drift, power, drifted = pool(np.array([*products, excess, trend**2 * expected]))
        sudden = (np.minimum(now, before) > rare) & (shared > CORRELATION * np.sqrt(now * before))
        change = np.where(sudden, power, 0.0) + np.where(drift > rare * MEMORY / (2 - MEMORY), drifted, 0.0)
        unshared = np.minimum((now + before) / 2 - shared, SIGMAS**2)
        scatter = np.maximum(self.scatter + MEMORY * (unshared - 1) * floor, 0.0)
        return ChangeDetector(score, trend, scatter), change, np.where((now > rare) & ~sudden, power, 0.0)


def gain_change(innovation: Array, variance: Array, estimate: Array, standard: Array, alone: bool) -> float:
    """Return the share by which the whole drive must grow, if the step length shows that.

    Unless the step length ``alone`` is to decide, the share must explain the rest of the innovation too.
    """
    drive, variance = estimate + standard, np.where(np.isfinite(variance), variance, 0.0)
    share = float(innovation @ standard / (drive @ standard))
    if abs(share) <= POOLED_SIGMAS * math.sqrt(variance @ standard**2) / (drive @ standard):
        return 0.0
    rest = np.linalg.norm((innovation - share * drive) * (variance > 0))
    return share if alone or rest < GAIN_TOLERANCE * np.linalg.norm(share * drive) else 0.0


@lru_cache(maxsize=8)
def _threshold(size: int) -> Array:
    """Return c for each coordinate, by Wilson and Hilferty's approximation of the χ² distribution."""
    spread = 2 * (pooling(size) ** 2).sum(axis=0) / 9
    return frozen((1 - spread + POOLED_SIGMAS * np.sqrt(spread)) ** 3)
