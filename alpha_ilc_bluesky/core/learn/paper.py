"""The paper's learning law."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, eigvalsh
from scipy.optimize import brentq

from ...values import Array, Complex, Frequency, finite, ramp
from ..drive import Actuator, DriveLimits
from ..errors import LearningWarning
from ..measure import Basis, InverseQuadraticBasis, Measurement, gains
from .learner import Input, Learner
from .tuning import FAINT
from .weights import Weights, gram

# Below this share of the error an update, cutting it 35 times takes more than 70 iterations.
_SLOW = 0.05


@dataclass(frozen=True)
class Convergence:
    """How the paper's law converges on the plant that the actuator describes.

    Attributes
    ----------
    rate
        Each update shrinks the distance to the final correction by at least this factor. Distance is in the
        norm of H = G[h0²W_e + W_u + W_Δu]; in other norms it may grow for a while. With a response, this
        is the factor in the long run.
    gain_range
        Learning converges while the true shear gain, divided by h0, is strictly between these two.
    """

    rate: float
    gain_range: tuple[float, float]


class AlphaILC(Learner):
    """Commutation-angle iterative learning control, as in Aarnoudse et al., IFAC World Congress 2020.

    Each update minimises ∫ W_e·e_{j+1}² + W_u·u_{j+1}² + W_Δu·(u_{j+1} − u_j)² dα, where
    e_{j+1} = e_j − h0·(u_{j+1} − u_j), over the corrections in the basis that are zero at α = 0::

        θᵘ ← Q·θᵘ + L·θᵉ,   Q = H⁻¹·G[h0²W_e + W_Δu],   L = H⁻¹·G[h0·W_e]

    There is one correction, whatever the frequency and direction. The actuator's delay and response are
    taken out of the error first.

    Parameters
    ----------
    actuator
        The actuator's gain, slope and geometry.
    basis
        One of our bases, or any function from N angles in [0, 2π] to an (N, M) array.
    weights
        The cost's weights. The defaults of ``basis`` and ``weights`` are the paper's.
    limits
        Voltage and slew limits to keep.
    """

    _KIND = "AlphaILC"

    def __init__(
        self,
        actuator: Actuator,
        basis: Basis = InverseQuadraticBasis(),  # noqa: B008 (frozen)
        weights: Weights = Weights(),  # noqa: B008 (frozen)
        *,
        limits: DriveLimits | None = None,
    ) -> None:
        if not isinstance(weights, Weights):
            raise TypeError(f"weights is {weights!r}; give a Weights, or Weights.from_gain(gain, h0)")
        super().__init__(actuator, InverseQuadraticBasis() if basis is None else basis, limits)
        self._weights = weights
        error = actuator.h0**2 * gram(self._space, weights.error)
        effort, change = gram(self._space, weights.input), gram(self._space, weights.change)
        spectrum = eigvalsh(error + effort + change)
        if not spectrum[0] > 1e-10 * spectrum[-1]:
            raise ValueError(
                "all three weights are zero, or nearly, over part of the step, which leaves the correction "
                "there undetermined; make weights.change or weights.input positive everywhere"
            )
        self._error, self._effort, self._change = (g / spectrum[-1] for g in (error, effort, change))
        self._hessian = self._error + self._effort + self._change
        self._metric = cholesky(self._hessian)
        self._forget = cho_solve((self._metric, False), self._effort)  # I − Q, exactly 0 when W_u is
        self._gain = cho_solve((self._metric, False), self._error) / actuator.h0  # L
        if (share := float(np.median(eigvalsh(self._error, self._hessian)))) < _SLOW:
            warnings.warn(
                f"with h0 = {actuator.h0:g} m/V these weights remove only {max(share, 0):.2g} of the error "
                f"an iteration; try weights=Weights.from_gain(0.7, h0={actuator.h0:g})",
                LearningWarning,
                stacklevel=2,
            )

    @property
    def weights(self) -> Weights:
        return self._weights

    def convergence(self, gain: float = 1.0, *, frequency: Frequency = 30.0) -> Convergence:
        """Report how learning converges if the true shear gain is ``gain`` times h0.

        With a response it depends on the drive ``frequency``: harmonics that the stage hardly passes, or
        that are known poorly, are learned slowly.
        """
        gain, ends, space = finite("gain", gain), ramp(frequency), self._space
        passed = self._undoing(ends) * gains(self._actuator.response, ends)[0] - 1
        plant = np.eye(space.size) + (space.from_harmonics @ (passed[:, None] * space.to_harmonics)).real
        kept, removed = np.eye(space.size) - self._forget, self._actuator.h0 * self._gain @ plant

        def rate(gain: float) -> float:
            return _radius(kept - gain * removed)

        if not removed.any():
            return Convergence(rate(gain), (0.0, math.inf))
        far = 2.001 / _radius(removed)
        highest = brentq(lambda gain: rate(gain) - 1, far / 4, far) if rate(far / 4) < 1 else 0.0
        return Convergence(rate(gain), (0.0, float(highest)))

    def _undoing(self, ends: tuple[float, float]) -> Complex:
        """Return what to multiply each harmonic of the error by, to take the response out of it."""
        gain, gain_error = gains(self._actuator.response, ends)
        return gain.conj() * (1 + FAINT**2) / (np.abs(gain) ** 2 + FAINT**2 + gain_error**2)

    def _settings(self) -> dict[str, Any]:
        return {"basis": self._basis, "weights": self._weights}

    def _fresh_law(self) -> Array:
        return np.zeros(self._space.size)

    def _wanted(self, law: Array, ends: tuple[float, float]) -> Array:
        return law

    def _learn(
        self, law: Array, measured: Measurement, played: Input, ripple: float
    ) -> tuple[Array, dict[str, Any], None]:
        error = measured.fit.coefficients
        if self._actuator.dynamics:
            undone = self._undoing(measured.capture.ramp) * measured.spectrum.values
            error = self._space.with_harmonics(error, undone)
        return played.coefficients - self._forget @ played.coefficients + self._gain @ error, {}, None


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
