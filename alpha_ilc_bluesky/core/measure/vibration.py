"""Take room vibration out of a capture's harmonics.

A tone of vibration close to a harmonic of the step looks much like ripple. But it slips in phase from step to
step, which no ripple does. What slips gives the vibration spectrum, and with that spectrum, generalised least
squares gives the vibration's likeliest share of each harmonic. The spectrum is kept from trial to trial,
because a tone that falls right on a harmonic at one speed is plain to see at most others.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth

from ...values import TWO_PI, Array, Complex, Mask
from .space import ORDERS, complex_times_real

#: Fewer steps cannot tell several tones apart, and with more they hardly reach the harmonics.
STEPS = range(4, 13)
#: Floor vibration reaches this many Hz. Resonances are looked for above it.
VIBRATION_BAND = 145.0

# The spectrum's bands. Without the high ones, a fast vibration would be fitted by huge slow ones.
_HERTZ = np.concatenate([np.arange(160.0), np.geomspace(160, 1000, 140)])
_WIDTH = np.gradient(_HERTZ)
_CELLS = 32  # a step: samples are averaged into these
# Rounds of refining the spectrum with a trial, and with the first.
_ROUNDS, _FIRST_ROUNDS = 2, 12
# The weight that a trial keeps when the next comes.
_MEMORY = 0.85
# Where no trial could see, the spectrum is taken to be flat. That guess weighs this much of a trial.
_GUESS = 1e-3


class Background(NamedTuple):
    """The vibration spectrum, as fading sums over trials for each band.

    Their quotient is the power there, in m². Each tone is taken to be a band wide, so a pure one shows with
    little over half of its mean square.
    """

    found: Array
    seen: Array

    @classmethod
    def unseen(cls) -> "Background":
        return cls(*np.zeros((2, len(_HERTZ))))

    def power(self, guess: float = 0.0) -> Array:
        return (self.found + _GUESS * guess) / (self.seen + _GUESS)


class Vibration(NamedTuple):
    """The vibration in one capture."""

    caught: Complex  # what it has added to each harmonic, in m
    variance: Array  # of that
    covered: Mask  # the harmonics for which that is all the variance from vibration
    background: Background  # with this capture in it


class _CellMatrices(NamedTuple):
    """What depends only on the number of steps.

    Reversing time changes neither the covariance nor the set of possible ripples. So the even and the odd
    part of the cells' values are solved apart, at a quarter of the cost. Each pair here is (even, odd).
    """

    repeating: list[Array]  # an orthonormal basis of the values that ripple can make
    harmonics: list[Complex]  # the matrix from the values to harmonics
    near: NDArray[np.intp]  # how many cells apart each pair of cells in the first half is
    far: NDArray[np.intp]  # the same, from one cell to the other's mirror image


def find_vibration(
    alpha: Array, left: Array, steps: int, noise: float, frequency: float, background: Background
) -> Vibration:
    """Find the vibration in what a fit has ``left`` of the samples, whose white ``noise`` is known."""
    size, (repeating, harmonics, near, far) = steps * _CELLS, _matrices(steps)
    cell = np.minimum(np.abs(alpha - alpha[0]) / TWO_PI * _CELLS, size - 1).astype(int)
    counts = np.bincount(cell, minlength=size)
    parts = _even_and_odd(np.bincount(cell, left, size) / np.maximum(counts, 1))
    signal = np.array([part - basis @ (part @ basis) for part, basis in zip(parts, repeating, strict=True)])
    white = least = noise**2 / counts.mean()
    kernels = _kernels(steps, abs(frequency))
    guess = max(np.sum(signal**2) / (size - _CELLS - 1) - white, _GUESS * white) / len(_HERTZ)

    # MacKay's iteration for the likeliest spectrum. It gathers the power into the few tones that there are.
    past = background = Background(_MEMORY * background.found, _MEMORY * background.seen)
    for _ in range(_ROUNDS if past.seen.any() else _FIRST_ROUNDS):
        power = background.power(guess)
        lagged = power @ kernels
        covariance = lagged[near] + lagged[far], lagged[near] - lagged[far]
        even, odd = inverse = [_inverse(*pair, white) for pair in zip(covariance, repeating, strict=True)]
        weights = even @ signal[0], odd @ signal[1]
        whole = np.concatenate([weights[0] + weights[1], (weights[0] - weights[1])[::-1]]) / np.sqrt(2)
        found = kernels @ np.bincount(np.abs(np.arange(1 - size, size)), np.correlate(whole, whole, "full"))
        diagonals = np.bincount(near.ravel(), (even + odd).ravel(), size)
        seen = kernels @ (diagonals + np.bincount(far.ravel(), (even - odd).ravel(), size))
        white = max(white * (whole @ whole) / diagonals[0], least)  # what fits no band counts as white noise
        background = Background(past.found + power**2 * found, past.seen + power * seen)

    caught, variance, count = np.zeros(len(ORDERS), complex), np.zeros(len(ORDERS)), len(harmonics[0])
    for part, rows in enumerate(harmonics):
        share = complex_times_real(rows, covariance[part])
        caught[:count] += share @ weights[part]
        variance[:count] += np.sum(
            (rows - complex_times_real(share, inverse[part])) * share.conj(), axis=1
        ).real
    if frequency < 0:  # the cells run in time, against the angle
        caught = caught.conj() * np.where(ORDERS, 1, -1)
    covered = (count > ORDERS) & (abs(frequency) * ORDERS < VIBRATION_BAND)
    return Vibration(caught * np.exp(-1j * ORDERS * alpha[0]), np.maximum(variance, 0.0), covered, background)


def _inverse(covariance: Array, repeating: Array, white: float) -> Array:
    """Invert a covariance with ``white`` noise added, and ripple of any size."""
    # Not scipy's inverse: its BLAS threads would fight numpy's.
    inverse = np.linalg.inv(covariance + white * np.eye(len(covariance)))
    ripple = inverse @ repeating
    return inverse - ripple @ np.linalg.solve(repeating.T @ ripple, ripple.T)


def _even_and_odd(values: NDArray[Any]) -> list[NDArray[Any]]:
    """Return the first half of each part along the last axis, scaled so that the sum of squares is kept."""
    first, mirrored = (each[..., : values.shape[-1] // 2] for each in (values, values[..., ::-1]))
    return [(first + mirrored) / np.sqrt(2), (first - mirrored) / np.sqrt(2)]


@lru_cache(maxsize=8)
def _kernels(steps: int, frequency: float) -> Array:
    """Return the covariance of two cells at each lag, for unit power in each band."""
    interval = 1 / (_CELLS * frequency)
    lag = np.arange(steps * _CELLS) * interval
    fading = np.sinc(_HERTZ * interval)[:, None] * np.sinc(np.outer(_WIDTH, lag))
    return np.cos(TWO_PI * np.outer(_HERTZ, lag)) * fading**2


@lru_cache(maxsize=len(STEPS))
def _matrices(steps: int) -> _CellMatrices:
    index = np.arange(steps * _CELLS)
    time = (index + 0.5) / _CELLS
    repeating = [orth(part.T) for part in _even_and_odd(np.vstack([np.tile(np.eye(_CELLS), steps), time]))]
    step = index // _CELLS - (steps - 1) / 2
    tilt, orders = step / (step @ step), ORDERS[: _CELLS // 2]
    waves = np.exp(-1j * TWO_PI * np.outer(orders, time)) * 2 / len(time) / np.sinc(orders / _CELLS)[:, None]
    harmonics = waves - np.outer(waves @ time, tilt)
    harmonics[0] = tilt
    half = index[: len(index) // 2]
    near, far = np.abs(np.subtract.outer(half, half)), index[-1] - np.add.outer(half, half)
    return _CellMatrices(repeating, _even_and_odd(harmonics), near, far)
