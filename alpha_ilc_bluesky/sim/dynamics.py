"""The stage's mass and the filters round it: a linear system between the shears and the sensor.

Its gain at 0 Hz is 1, so it can be written G(s) = 1 + Σ c·s / (s − p). Each pole p has a state w that the
shears' velocity drives, w' = p·w + v, and the stage is Σ c·w ahead of where a massless one would be. The
velocity is constant between table points, so the states are exact, with no time step to choose.
"""

import cmath
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.lapack import ztbtrs

from ..values import TWO_PI, Array
from .model import StepperModel

Complex = NDArray[np.complex128]

_APART = 2e-4  # poles that coincide are moved apart by this fraction


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The poles p in rad/s, one of each conjugate pair, and their weights c in two outputs.

    ``moved`` gives the stage's position, and ``sensed`` the same after the sensor's filter.
    """

    poles: Complex
    moved: Complex
    sensed: Complex

    def response(self, hertz: ArrayLike, weights: Complex) -> Complex:
        """Return one output's complex gain."""
        s = 1j * TWO_PI * np.asarray(hertz, dtype=float)[..., None]
        return 1 + (s / (s - self.poles) @ weights + s / (s - self.poles.conj()) @ weights.conj()) / 2

    def advance(self, states: Complex, seconds: ArrayLike, velocity: ArrayLike = 0.0) -> Complex:
        """Return the states after a time at one velocity. The last axis is the pole."""
        growth = np.exp(np.multiply.outer(seconds, self.poles)) - 1
        return states + growth * (states + np.divide.outer(velocity, self.poles))

    def along(self, start: Complex, gaps: Array, velocities: Array) -> Complex:
        """Return the states at the ends of stretches that last ``gaps`` seconds, with ``start`` first."""
        states = np.empty((len(self.poles), len(gaps) + 1), complex)
        distinct, which = np.unique(gaps.round(15), return_inverse=True)  # a steady walk has three
        band = np.zeros((2, len(gaps) + 1), complex, order="F")
        for row, pole, first in zip(states, self.poles, start, strict=True):
            growth = np.expm1(pole * distinct)
            row[0], row[1:] = first, (growth / pole)[which] * velocities
            band[1, :-1] = (-1 - growth)[which]
            row[:] = ztbtrs(band, row, uplo="L", diag="U")[0]  # each state decays into the next
        return states.T


@lru_cache(maxsize=16)
def dynamics_of(model: StepperModel) -> Dynamics:
    terms = [(complex(-TWO_PI * hertz), complex(-share)) for hertz, share in model.lags]
    for hertz, damping, share in model.modes:
        root = cmath.sqrt(damping**2 - 1) or 1j * _APART
        slow, fast = TWO_PI * hertz * (root - damping), TWO_PI * hertz * (-root - damping)
        terms += [(slow, share * fast / (slow - fast)), (fast, share * slow / (fast - slow))]
    poles, moved = np.array(terms, complex).reshape(-1, 2).T
    poles, moved = _lagged(poles, moved, model.amplifier)
    poles, sensed = _lagged(poles, moved, model.sensor_filter)
    moved = np.pad(moved, (0, len(poles) - len(moved)))
    count = 1 + np.sign(poles.imag)  # a pair is twice the real part of its upper pole
    return Dynamics(poles[count > 0], (count * moved)[count > 0], (count * sensed)[count > 0])


def _lagged(poles: Complex, weights: Complex, hertz: float) -> tuple[Complex, Complex]:
    """Return the poles and weights of the system followed by a first-order lag, if ``hertz`` is not 0."""
    if not hertz:
        return poles, weights
    pole = -TWO_PI * hertz
    while (np.abs(poles / pole - 1) < _APART / 2).any():
        pole *= 1 + _APART
    weights = weights * pole / (pole - poles)
    return np.append(poles, pole), np.append(weights, -1 - weights.sum())
