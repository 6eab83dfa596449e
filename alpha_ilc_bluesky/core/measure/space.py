"""A basis made orthonormal, which is where all the arithmetic happens.

The paper's 30 functions have a Gram matrix of condition 1.5e12, so its formulas cannot be evaluated as
printed. One QR factorisation on quadrature nodes gives coordinates in which every later matrix is benign.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import solve_triangular

from ...values import MAX_BASIS_SIZE, TWO_PI, Array, Complex, frozen
from ..result import RESULT_ANGLES
from .basis import Basis

# Rounding reaches the update multiplied by the condition number: this keeps it under 1e-6.
MAX_CONDITION = 1e10

#: The harmonics of the step that are told apart. Order 0 stands for the ramp α/2π.
ORDERS = np.arange(MAX_BASIS_SIZE // 2)

PANEL_EDGES = frozen(np.linspace(0, TWO_PI, 257))


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes between ``edges``, and weights that give the mean over a step."""
    points, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    return frozen((edges[:-1, None] + half * (1 + points)).ravel()), frozen((half * weights).ravel() / TWO_PI)


NODES, NODE_WEIGHTS = quadrature(PANEL_EDGES)


class Space:
    """The functions in a basis's span that vanish at α = 0.

    Only changes of voltage move the mover, so errors and corrections both start from zero. The coordinates
    are orthonormal about the mean: their 2-norm is a function's standard deviation over a step. They are
    nested, so that the first few span the first few functions of the basis.

    Attributes
    ----------
    in_basis
        The matrix from coordinates to the weights of the basis's own functions.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        origin = basis(np.zeros(1))[0]
        pivot = int(np.abs(origin).argmax())
        vanishing = np.eye(len(origin))
        vanishing[pivot] -= origin / origin[pivot]
        vanishing = np.delete(vanishing, pivot, axis=1)

        values = basis(NODES) @ vanishing
        r = np.linalg.qr(np.sqrt(NODE_WEIGHTS)[:, None] * (values - NODE_WEIGHTS @ values), mode="r")
        norms = np.linalg.norm(r, axis=0)
        condition = np.linalg.cond(r / norms) if norms.size and norms.all() else np.inf
        if not condition <= MAX_CONDITION:
            raise ValueError(
                f"the functions of {basis!r} are too alike to tell apart (condition number {condition:.1e}, "
                f"limit {MAX_CONDITION:.0e}); use fewer or narrower ones, FourierBasis or BSplineBasis"
            )
        r *= np.sign(np.diag(r))[:, None]
        self.size = len(r)
        self.in_basis = solve_triangular(r, vanishing.T, trans="T").T
        self._origin = origin
        self._full_step = self.within_step(np.array([TWO_PI]))[0]
        self.mean = NODE_WEIGHTS @ self.within_step(NODES)
        self.at_result_angles = self.within_step(RESULT_ANGLES)

    def within_step(self, alpha: Array) -> Array:
        """Return each coordinate's function at angles in [0, 2π], one row an angle."""
        return (self.basis(alpha) - self._origin) @ self.in_basis

    def __call__(self, alpha: Array) -> Array:
        """Return the same at unwrapped angles: each whole step adds the value at 2π."""
        turns, rest = np.divmod(alpha, TWO_PI)
        values = self.within_step(rest)
        if turns.any():
            values += np.multiply.outer(turns, self._full_step)
        return values

    @cached_property
    def to_harmonics(self) -> Complex:
        """The matrix from coordinates to the cₖ of c₀·α/2π + Re Σ cₖ·exp(ikα)."""
        periodic = self.within_step(NODES) - np.outer(NODES / TWO_PI, self._full_step)
        matrix = 2 * (NODE_WEIGHTS[:, None] * _waves()).conj().T @ periodic
        matrix[0] = self._full_step
        return np.asfortranarray(matrix)

    @cached_property
    def from_harmonics(self) -> Complex:
        """The matrix whose product with such cₖ has, as its real part, the nearest function's coordinates."""
        return (NODE_WEIGHTS[:, None] * (self.within_step(NODES) - self.mean)).T @ _waves()

    def with_harmonics(self, coefficients: Array, harmonics: Complex) -> Array:
        """Return the coordinates of a function once its harmonics are these, as far as the basis can go."""
        present = complex_times_real(self.to_harmonics, coefficients)
        return self.plus_harmonics(coefficients, harmonics - present)

    def plus_harmonics(self, coefficients: Array, change: Complex) -> Array:
        """Return the same once its harmonics have changed by this much."""
        if not change.any():
            return coefficients
        return coefficients + real_part_of_product(self.from_harmonics, change)


def complex_times_real(matrix: Complex, real: Array) -> Complex:
    """Return ``matrix @ real``, worked out in real arithmetic.

    BLAS starts its threads for even a small complex product, which takes longer than the product itself.
    """
    return (real.T @ np.ascontiguousarray(matrix.T).view(float)).view(complex).T


def real_part_of_product(matrix: Complex, values: Complex) -> Array:
    """Return the real part of ``matrix @ values``, also in real arithmetic."""
    return np.ascontiguousarray(matrix).view(float) @ np.conj(values, dtype=complex).view(float)


def _waves() -> Complex:
    waves = np.exp(1j * np.outer(NODES, ORDERS))
    waves[:, 0] = NODES / TWO_PI
    return waves


@lru_cache(maxsize=8)
def space_of(basis: Basis) -> Space:
    return Space(basis)
