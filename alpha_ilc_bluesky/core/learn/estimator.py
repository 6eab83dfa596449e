"""The adaptive law's estimate of the ideal correction in one direction, as a function of speed.

Each coordinate is a Gaussian process in x = ln(f/f₁), where f₁ is the first speed learned::

    u*(x) = β₀ + β₁·x + β₂·x² + w(x)        cov(w(x), w(x')) = Λ₃·(1 + d)·exp(−d),  d = √3·|x − x'|

with var βᵢ = Λᵢ. The quadratic lets neighbouring speeds share their trials, and the local term w keeps a
distant speed from bending it. The trials at one speed are kept as their weighted mean, so an update costs the
same however long the run. The prior variances Λ maximise the evidence. Units are volts.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...values import Array, frozen
from .tuning import RATE, SAME_SPEED, SPEEDS

PRIOR_SHARES = (1.0, RATE**2, RATE**4, RATE**8)  # the first guess at Λ, over a coordinate's power
PRIOR_ROUNDS = 3  # of MacKay's iteration
GUESS_WEIGHT = 1e-3  # the weight of that guess, which keeps every Λ above zero
POOL_WIDTH = (0.08, 1.5)  # coordinate i is pooled over 0.08·i + 1.5 neighbours either side
POOL_CUTOFF = 0.01  # a neighbour with less weight is left out
EXTRAPOLATION = 0.25  # the trend is followed for this share of the learned range beyond its ends
_TERM = np.minimum(np.arange(3 + SPEEDS), 3)  # which Λ each feature has


@lru_cache(maxsize=8)
def pooling(size: int) -> Array:
    """Return the matrix whose columns average each coordinate with its neighbours."""
    index = np.arange(size)
    kernel = np.exp(-0.5 * (np.subtract.outer(index, index) / np.polyval(POOL_WIDTH, index)) ** 2)
    kernel[kernel < POOL_CUTOFF] = 0.0  # a strong harmonic must not leak into distant quiet ones
    return frozen(kernel / kernel.sum(axis=0))


def pool(values: Array) -> Array:
    """Average over neighbouring coordinates, along the last axis."""
    return values @ pooling(values.shape[-1])


@dataclass(frozen=True, eq=False)
class Estimator:
    """What one direction's trials have shown. Arrays have a row for each speed and a column a coordinate."""

    origin: float  # f₁
    speeds: Array  # unsigned Hz; the rows in use come first, and the others are zero
    means: Array  # of the measurements of u* at that speed
    weights: Array  # the inverse variance of that mean
    unlearned: Array  # the RMS in m that the last trial at that speed showed, and could not learn from
    rescaled: Array  # by how much a gain change seen elsewhere has rescaled the row since that trial
    prior: Array  # Λ
    interpolates: bool = False  # whether the means are finished estimates, to be played as they are

    @classmethod
    def empty(cls, size: int) -> "Estimator":
        rows, table = np.zeros(SPEEDS), np.zeros((SPEEDS, size))
        return cls(0.0, rows, table, table, rows, rows, np.zeros((4, size)))

    @classmethod
    def through(cls, speeds: Array, means: Array, weights: Array) -> "Estimator":
        """Return one that gives exactly these means at these speeds, until its next trial."""
        new = cls.empty(means.shape[1])
        for row, values in enumerate(zip(speeds, means, weights, strict=True)):
            new = new._with_row(row, *values)
        return replace(new._with_likeliest_prior(), interpolates=True)

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.speeds))

    @cached_property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest speed learned."""
        used = self.speeds[: max(self.count, 1)].tolist()
        return min(used), max(used)

    def row(self, speed: float) -> int:
        """Return the row of a speed, or the first free one if it is new."""
        same = [abs(each - speed) <= SAME_SPEED * speed for each in self.speeds.tolist()]
        return same.index(True) if any(same) else self.count

    def mean(self, speed: float) -> Array:
        """Return the posterior mean. Beyond the speeds learned it follows its trend a little, then holds."""
        if not self.count:
            return self.means[0]
        reach = (self.span[1] / self.span[0]) ** EXTRAPOLATION
        return self._features(min(max(speed, self.span[0] / reach), self.span[1] * reach)) @ self._fitted

    def mean_square_error(self, speed: float) -> Array:
        """Return the posterior variance, plus the square of any trend that `mean` holds back."""
        features, whitened = self._features(speed), self._whitened[:, :-1]
        scaled = features[:, None] * self.prior[_TERM[: len(features)]]
        whole = features[:3] ** 2 @ self.prior[:3] + self.prior[3]
        variance = np.maximum(whole - (np.einsum("rfc,fc->rc", whitened, scaled) ** 2).sum(axis=0), 0.0)
        return variance + (features @ self._fitted - self.mean(speed)) ** 2

    def prediction_variance(self, speed: float, rate: Array) -> Array:
        """Return how far `mean` may miss, if doubling the speed may change u* by the variance ``rate``."""
        speeds = self.speeds[: self.count]
        apart = np.maximum(speeds / speed, speed / speeds) - 1
        nearest = (self._variances + apart[:, None] ** 2 * rate).min(axis=0)
        return nearest + self.mean_square_error(speed) if self.row(speed) == self.count else nearest

    def between(self, speed: float, values: Array) -> float:
        """Interpolate a figure that is known for each row."""
        order = np.argsort(self.speeds[: self.count])
        return float(np.interp(speed, self.speeds[order], values[order]))

    def resolved(self) -> float:
        """Return the effective number of coordinates that the data determine."""
        return float(self.prior[0] @ (self._whitened[:, 0] ** 2).sum(axis=0)) if self.count else 0.0

    def after(self, speed: float, measured: Array, variance: Array, unlearned: float) -> "Estimator":
        """Take in a measurement of u*. Its variance is infinite where it was not measured."""
        new = self._with_room_for(speed) if self.row(speed) == SPEEDS else self
        row = new.row(speed)
        weight = new.weights[row] + 1 / variance
        mean = new.means[row] + (measured - new.means[row]) / variance / np.where(weight > 0, weight, 1.0)
        return new._with_row(row, new.speeds[row] or speed, mean, weight, unlearned)._with_likeliest_prior()

    def aged(self, speed: float, change: Array, factor: Array) -> "Estimator":
        """Add the variance of a change at a speed to the rows near it, and scale that speed's weights."""
        near = np.exp(-(np.log2(np.maximum(self.speeds, 1e-30) / speed) ** 2))  # within about an octave
        weights = self.weights * np.where(np.arange(SPEEDS)[:, None] == self.row(speed), factor, 1.0)
        return replace(self, weights=weights / (1 + weights * np.outer(near, change)))

    def scaled(self, change: Array, standard: Array) -> "Estimator":
        """Make the whole drive, which is the ``standard`` input and u*, larger by a share in each row."""
        change = np.where(self.speeds > 0, change, 0.0)
        means = self.means + change[:, None] * (self.means + standard)
        return replace(self, means=means, rescaled=self.rescaled + change)

    def _with_row(self, row: int, speed: float, mean: Array, weight: Array, left: float = 0.0) -> "Estimator":
        values = {"speeds": speed, "means": mean, "weights": weight, "unlearned": left, "rescaled": 0.0}
        columns = {name: getattr(self, name).copy() for name in values}
        for name, column in columns.items():
            column[row] = values[name]
        return replace(self, origin=self.origin or float(speed), interpolates=False, **columns)

    def _with_room_for(self, speed: float) -> "Estimator":
        """Free the last row: move the inner of the two closest speeds along the estimate onto the other."""
        order = np.argsort(self.speeds)
        gap = int(np.diff(np.log(self.speeds[order])).argmin())
        kept, gone = order[gap : gap + 2][:: 1 if gap < SPEEDS // 2 else -1]
        moved = self.means[gone] + self.mean(self.speeds[kept]) - self.mean(self.speeds[gone])
        weight = self.weights[kept] + self.weights[gone]
        share = self.weights[gone] / np.where(weight, weight, 1)
        mean = self.means[kept] + (moved - self.means[kept]) * share
        new = self._with_row(kept, self.speeds[kept], mean, weight, self.unlearned[kept])
        new = new._with_row(gone, new.speeds[-1], new.means[-1], new.weights[-1], new.unlearned[-1])
        return new._with_row(-1, 0.0, 0 * mean, 0 * weight)

    def _with_likeliest_prior(self) -> "Estimator":
        """Run MacKay's iteration. Where neighbours show only noise, Λ falls and the coordinates drop out."""
        total = self.weights.sum(axis=0)
        seen = np.where(total > 0, total, np.inf)
        power = pool(((self.weights * self.means).sum(axis=0) / seen) ** 2 + 1 / seen)
        prior = guess = np.outer(PRIOR_SHARES, np.where(total > 0, power, power[total > 0].min()))
        terms = np.eye(4)[:, _TERM[: 3 + self.count]]
        for _ in range(PRIOR_ROUNDS):
            whitened = self._whiten(prior)
            squares = terms @ np.einsum("rfc,rc->fc", whitened[:, :-1], whitened[:, -1]) ** 2 * prior**2
            determined = terms @ np.einsum("rfc,rfc->fc", whitened, whitened)[:-1] * prior
            pooled = pool(np.concatenate([squares, determined]))
            prior = (pooled[:4] + GUESS_WEIGHT * guess) / (pooled[4:] + GUESS_WEIGHT)
        return replace(self, prior=prior)

    def _features(self, speed: float) -> Array:
        return _features_at(self._x, math.log(speed / self.origin))

    @cached_property
    def _x(self) -> tuple[float, ...]:
        return tuple(np.log(self.speeds[: self.count] / self.origin).tolist())

    def _whiten(self, prior: Array) -> Array:
        """Return L⁻¹·[features, means] for all coordinates at once, where LLᵀ is the means' covariance."""
        count, features, variances = self.count, _design(self._x)[1], self._variances.copy()
        covariance = (features[:, None] * features) @ prior[_TERM[: 3 + count]]
        table = np.empty((count, count + 4, prior.shape[1]))
        table[:, :-1], table[:, -1] = features[:, :, None], self.means[:count]
        for row in range(count):  # Cholesky's elimination, without its square roots
            variances[row] += np.maximum(covariance[row, row], 0.0)
            if row + 1 < count:
                shares = covariance[row + 1 :, row, None] / variances[row]
                covariance[row + 1 :] -= shares * covariance[row]
                table[row + 1 :] -= shares * table[row]
        return table * (1 / np.sqrt(variances))[:, None]

    @cached_property
    def _variances(self) -> Array:
        """The variance of each mean: infinite if it has no weight."""
        with np.errstate(divide="ignore"):
            return 1 / self.weights[: self.count]

    @cached_property
    def _whitened(self) -> Array:
        return self._whiten(self.prior)

    @cached_property
    def _fitted(self) -> Array:
        """The posterior mean of each feature's coefficient."""
        if self.interpolates:
            (inverse, features), means = _design(self._x), self.means[: self.count]
            trend = np.linalg.lstsq(features[:, :3] * (np.arange(3) < self.count), means)[0]
            return np.vstack([trend, inverse @ (means - features[:, :3] @ trend)])
        whitened = self._whitened
        return self.prior[_TERM[: 3 + self.count]] * np.einsum(
            "rfc,rc->fc", whitened[:, :-1], whitened[:, -1]
        )


@lru_cache(maxsize=8)
def _design(rows: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the inverse Cholesky factor of w's correlations at the rows' x, and each row's features."""
    root = np.linalg.cholesky(_correlation(np.subtract.outer(rows, rows)) + 1e-13 * np.eye(len(rows)))
    return frozen(np.linalg.inv(root)), frozen(np.column_stack([np.vander(rows, 3, increasing=True), root]))


@lru_cache(maxsize=32)
def _features_at(rows: tuple[float, ...], x: float) -> Array:
    """Return 1, x and x², and then w(x)'s weights on independent variables, one for each row."""
    return frozen([1, x, x * x, *_design(rows)[0] @ _correlation(np.subtract(rows, x))])


def _correlation(distance: Array) -> Array:
    """Matérn's correlation of order 3/2. Like a cubic spline, it does not ring between points."""
    d = math.sqrt(3) * np.abs(distance)
    return (1 + d) * np.exp(-d)
