"""Sets of functions of the commutation angle, in which errors and corrections are expressed."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ...values import MAX_BASIS_SIZE, TWO_PI, Array, frozen, positive, set_fields, whole

#: Any function from N angles in [0, 2π] to an (N, M) array of independent functions' values.
Basis = Callable[[Array], Array]

TABULATED_POINTS = 1025


@dataclass(frozen=True)
class InverseQuadraticBasis:
    """The paper's basis: ψ_k(α) = 1 / (1 + ((α − c_k)/width)²), with centres equally spaced on [0, 2π).

    At the paper's width of 1 rad, more than 45 functions are too alike to tell apart in double precision.
    A width of 30/size keeps any size as well conditioned as the paper's.
    """

    size: int = 30
    _: KW_ONLY
    width: float = 1.0

    def __post_init__(self) -> None:
        size = whole("the basis size", self.size, 2, MAX_BASIS_SIZE)
        set_fields(self, size=size, width=positive("width", self.width))

    def __call__(self, alpha: Array) -> Array:
        centres = np.arange(self.size) * (TWO_PI / self.size)
        return 1 / (1 + (np.subtract.outer(alpha, centres) / self.width) ** 2)


@dataclass(frozen=True)
class FourierBasis:
    """A constant, the ramp α/2π that corrects the step length, then cos kα and sin kα for each harmonic."""

    harmonics: int

    def __post_init__(self) -> None:
        set_fields(self, harmonics=whole("harmonics", self.harmonics, 1, MAX_BASIS_SIZE // 2 - 1))

    def __call__(self, alpha: Array) -> Array:
        phase = np.multiply.outer(alpha, np.arange(1, self.harmonics + 1))
        values = np.empty((len(alpha), 2 * self.harmonics + 2))
        values[:, 0], values[:, 1] = 1.0, np.divide(alpha, TWO_PI)
        values[:, 2::2], values[:, 3::2] = np.cos(phase), np.sin(phase)
        return values


@dataclass(frozen=True)
class BSplineBasis:
    """The ramp α/2π that corrects the step length, then ``size`` periodic cubic B-splines."""

    size: int

    def __post_init__(self) -> None:
        set_fields(self, size=whole("the basis size", self.size, 4, MAX_BASIS_SIZE - 1))

    def __call__(self, alpha: Array) -> Array:
        turns = np.divide(alpha, TWO_PI)
        offset = np.subtract.outer(turns * self.size, np.arange(self.size))
        distance = np.abs((offset + self.size / 2) % self.size - self.size / 2)
        splines = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        return np.column_stack([turns, splines])


@dataclass(frozen=True, eq=False, repr=False)
class TabulatedBasis:
    """A user's own basis as cubic splines through its values, so that a run can store it."""

    values: Array

    def __call__(self, alpha: Array) -> Array:
        return self._spline(alpha)

    def __repr__(self) -> str:
        return f"your basis of {self.values.shape[1]} functions"

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(np.linspace(0, TWO_PI, len(self.values)), self.values)


def storable(basis: Basis) -> Basis:
    """Return one of our bases as it is, and any other as a table."""
    if type(basis) in (InverseQuadraticBasis, FourierBasis, BSplineBasis, TabulatedBasis):
        return basis
    if not callable(basis) or isinstance(basis, type):
        raise TypeError(f"basis is {basis!r}; give one such as FourierBasis(14), or a function of the angles")
    values = np.asarray(basis(np.linspace(0, TWO_PI, TABULATED_POINTS)), dtype=float)
    if values.ndim != 2 or len(values) != TABULATED_POINTS or not 1 <= values.shape[1] < MAX_BASIS_SIZE:
        raise ValueError(
            f"the basis gave shape {values.shape} for {TABULATED_POINTS} angles; "
            f"it must give one row an angle and one column a function, at most {MAX_BASIS_SIZE - 1}"
        )
    if not np.isfinite(values).all():
        raise ValueError("the basis gave NaN or infinity between 0 and 2π; its functions must be finite")
    # Holding the correction at zero at α = 0 costs a basis one function, which should be the constant.
    ones = np.ones(len(values))
    if np.sqrt(np.mean((values @ np.linalg.lstsq(values, ones)[0] - ones) ** 2)) > 0.01:
        values = np.column_stack([ones, values])
    return TabulatedBasis(frozen(values))
