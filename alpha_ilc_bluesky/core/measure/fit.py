"""Least-squares fit of a sampled error, judged by how much it amplifies noise."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...values import TWO_PI, Array
from ..errors import CaptureError
from .basis import FourierBasis
from .design import Design, Table, Waves
from .space import Space

MAX_NOISE_GAIN = 2.0

_CACHE_BYTES, _CACHE_ENTRIES = 64 << 20, 12


@dataclass(frozen=True)
class Fit:
    """A fitted error in a space's coordinates.

    ``variance`` is each coordinate's, per unit of sample variance. It is infinite, and the coefficient is
    zero, where the capture could not resolve the coordinate. ``harmonic_variance`` is the same for the
    fit's harmonics. ``left`` is each sample less the fit, and ``residual`` its RMS. The coefficients are
    ``inverse`` times ``projection``, the error's share of each orthonormal column, the constant first.
    """

    coefficients: Array
    variance: Array
    harmonic_variance: Array
    left: Array
    residual: float
    noise_gain: float
    inverse: Array
    projection: Array

    def leading(self, count: int) -> tuple[Array, float]:
        """Return the coefficients of a fit of only the first coordinates, and its RMS over the samples."""
        projection = self.projection[: count + 1]
        rms = math.sqrt(projection[1:] @ projection[1:] / len(self.left))
        return self.inverse[:count, : count + 1] @ projection, rms


@dataclass(frozen=True)
class _Factors:
    """The orthonormal factor is the design times ``mix``."""

    design: Design
    mix: Array
    inverse: Array
    variance: Array
    harmonic_variance: Array
    noise_gain: float


class Fitter:
    """Fits captures in one space. Angles seen before are not factorised again.

    Parameters
    ----------
    space
        The functions to fit. A free constant beside them takes up the sensor's offset.
    fewest
        If given, a capture that cannot resolve the whole space is fitted with the leading coordinates
        that it can, at least this many.
    """

    def __init__(self, space: Space, fewest: int | None = None) -> None:
        self._space = space
        self._fewest = min(fewest or space.size, space.size)
        self._cache: dict[bytes, _Factors] = {}

    def __call__(self, alpha: Array, error: Array) -> Fit:
        factors = self.factors(alpha)
        projection = factors.design.project(error) @ factors.mix
        coefficients = np.zeros(self._space.size)
        coefficients[: len(factors.inverse)] = factors.inverse @ projection
        spare = max(len(error) - len(projection), 1)
        left = error - factors.design.evaluate(factors.mix @ projection)
        residual = math.sqrt(left @ left / spare)
        variances = factors.variance, factors.harmonic_variance
        return Fit(coefficients, *variances, left, residual, factors.noise_gain, factors.inverse, projection)

    def factors(self, alpha: Array) -> _Factors:
        """Factorise the fit at these angles, or raise CaptureError if they do not determine it."""
        key = alpha.tobytes()
        if key in self._cache:
            self._cache[key] = self._cache.pop(key)  # the latest used come last
            return self._cache[key]
        factors = self._cache[key] = self._factorise(alpha)
        budget = max(_CACHE_BYTES, factors.design.nbytes)
        while (
            len(self._cache) > _CACHE_ENTRIES
            or sum(held.design.nbytes for held in self._cache.values()) > budget
        ):
            del self._cache[next(iter(self._cache))]  # the one that was used longest ago
        return factors

    def _factorise(self, alpha: Array) -> _Factors:
        count, fewest = len(alpha), self._fewest
        if count <= fewest:
            raise CaptureError(f"{count} samples are too few to fit {fewest + 1} functions")
        size = min(self._space.size, max(fewest, int(0.7 * count)))
        centred = alpha - TWO_PI * np.floor(np.median(alpha) / TWO_PI)
        with np.errstate(over="ignore", invalid="ignore"):
            design, mix, inverse = _orthogonalise(self._space, centred, size)
            inverse = inverse[1:]
            # The factors are nested: gains[m] belongs to the fit of the first m coordinates.
            gains = np.nan_to_num(np.sqrt(np.cumsum((inverse**2).sum(axis=0))), nan=np.inf)
        even = np.sqrt(np.arange(size + 1) / count)
        size = max(fewest, int(np.flatnonzero(gains <= 1.2 * even)[-1]))
        _judge(alpha, size, float(gains[size]), float(even[size]))
        inverse = inverse[:size, : size + 1].copy()
        variance = np.full(self._space.size, np.inf)
        variance[:size] = (inverse**2).sum(axis=1)
        harmonic = (np.abs(self._space.to_harmonics[:, :size] @ inverse) ** 2).sum(axis=1)
        return _Factors(design, mix[:, : size + 1], inverse, variance, harmonic, float(gains[size]))


def _orthogonalise(space: Space, alpha: Array, size: int) -> tuple[Design, Array, Array]:
    """Return a design, the ``mix`` that makes it orthonormal, and the inverse of the QR factorisation's R.

    Cholesky's factor is much cheaper, and is taken where that loses few digits. The ramp grows with the
    steps, which inflates the columns' variance but does little harm.
    """
    design: Design = (Waves if isinstance(space.basis, FourierBasis) else Table.of)(space, alpha, size)
    with suppress(np.linalg.LinAlgError):
        gram = design.gram()
        mix = _inverse(np.linalg.cholesky(gram).T)
        if np.diag(gram) @ (mix**2).sum(axis=1) < max(1e4, 10 * (np.ptp(alpha) / TWO_PI) ** 2) * len(mix):
            return design, mix, mix
    q, r = np.linalg.qr((design if isinstance(design, Table) else Table.of(space, alpha, size)).matrix)
    np.fill_diagonal(r, np.where(np.abs(np.diag(r)) > 1e-12, np.diag(r), 1e-12))
    return Table(q), np.eye(len(r)), _inverse(r)


def _inverse(triangle: NDArray[np.floating]) -> Array:
    """Invert an upper triangle by halves. scipy's solver has BLAS threads that would fight numpy's."""
    if (half := len(triangle) // 2) < 16:
        return np.linalg.inv(triangle).astype(float)
    first, last = _inverse(triangle[:half, :half]), _inverse(triangle[half:, half:])
    return np.block([[first, -first @ triangle[:half, half:] @ last], [np.zeros((len(last), half)), last]])


def _judge(alpha: Array, size: int, gain: float, even: float) -> None:
    if gain <= min(MAX_NOISE_GAIN, 3 * even):
        return
    turn = np.sort(alpha % TWO_PI)
    gaps = np.diff(turn, append=turn[0] + TWO_PI)
    widest = int(gaps.argmax())
    cause = f"{len(alpha)} samples are too few for {size + 1} functions"
    if gaps[widest] > 2.5 * TWO_PI / len(alpha):
        cause = (
            f"no samples for {gaps[widest]:.2f} rad after angle {turn[widest]:.2f}, a gap or a short capture"
        )
    raise CaptureError(f"{cause}: the fit would amplify noise {gain:.3g} times, against {even:.2g} at best")
