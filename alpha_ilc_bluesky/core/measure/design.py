"""The design matrix of a fit: a constant, then a space's leading functions, at each sampled angle."""

import math
from typing import Protocol

import numpy as np

from ...values import TWO_PI, Array, Complex
from .space import Space

# Samples at which the functions are worked out at once, so that the work stays in the processor's cache.
_BLOCK = 512


class Design(Protocol):
    """A matrix D with one row a sample, as far as a fit needs it."""

    @property
    def nbytes(self) -> int: ...

    def gram(self) -> Array:
        """Return DᵀD."""

    def project(self, samples: Array) -> Array:
        """Return Dᵀ·samples."""

    def evaluate(self, weights: Array) -> Array:
        """Return D·weights."""


class Table:
    """A design matrix that is written out."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.nbytes = matrix, matrix.nbytes

    @classmethod
    def of(cls, space: Space, alpha: Array, size: int) -> "Table":
        matrix = np.ones((len(alpha), size + 1))
        for rows in (slice(first, first + _BLOCK) for first in range(0, len(alpha), _BLOCK)):
            matrix[rows, 1:] = space(alpha[rows])[:, :size]
        return cls(matrix)

    def gram(self) -> Array:
        return self.matrix.T @ self.matrix

    def project(self, samples: Array) -> Array:
        return samples @ self.matrix

    def evaluate(self, weights: Array) -> Array:
        return self.matrix @ weights


class Waves:
    """The design matrix of a `FourierBasis`, which need not be written out.

    The product of two harmonics is their sum and their difference, so DᵀD needs only Σ exp(ikα) for each
    order k. Each exp(ikα) is a coarse order's wave times a fine one's, so two narrow tables give them all.
    """

    def __init__(self, space: Space, alpha: Array, size: int) -> None:
        self._orders, self._ramp = len(space.in_basis) // 2, alpha / TWO_PI
        self._columns = np.column_stack([np.eye(2 * self._orders, 1), space.in_basis[:, :size]])
        stride = math.isqrt(2 * self._orders) + 1
        self._fine, self._coarse = _powers(alpha, stride), _powers(stride * alpha, stride)
        self._low = self._coarse[: math.ceil(self._orders / stride)]  # enough for the basis's own orders
        self.nbytes = 2 * self._fine.nbytes + self._columns.nbytes

    def gram(self) -> Array:
        sums, orders = (self._coarse @ self._fine.T).ravel(), np.arange(self._orders)
        apart = np.subtract.outer(orders, orders)
        total, difference = sums[np.add.outer(orders, orders)] / 2, sums[np.abs(apart)] / 2
        gram = np.empty((2 * self._orders, 2 * self._orders))
        gram[0::2, 0::2], gram[1::2, 1::2] = (difference + total).real, (difference - total).real
        gram[0::2, 1::2] = total.imag - np.sign(apart) * difference.imag
        gram[1::2, 0::2] = gram[0::2, 1::2].T
        gram[1] = gram[:, 1] = self._sums(self._ramp)
        return self._columns.T @ gram @ self._columns

    def project(self, samples: Array) -> Array:
        return self._sums(samples) @ self._columns

    def evaluate(self, weights: Array) -> Array:
        own, stride = self._columns @ weights, len(self._fine)
        harmonics = np.zeros(len(self._low) * stride, complex)
        harmonics[: self._orders] = own.view(complex).conj()
        waves = (harmonics.reshape(-1, stride) @ self._fine * self._low).sum(axis=0)
        return np.asarray(waves.real + own[1] * self._ramp)

    def _sums(self, samples: Array) -> Array:
        """Return the sum of the samples times each function of the basis. The ramp has the place of sin 0."""
        sums = ((self._low * samples) @ self._fine.T).ravel()[: self._orders].view(float)
        sums[1] = samples @ self._ramp
        return sums


def _powers(phase: Array, count: int) -> Complex:
    """Return exp(ik·phase), one row for each k below ``count``."""
    powers, wave = np.ones((count, len(phase)), complex), np.exp(1j * phase)
    for order in range(1, count):
        np.multiply(powers[order - 1], wave, out=powers[order])
    return powers
