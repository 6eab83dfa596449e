"""The three weights of the paper's cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...values import TWO_PI, Array, finite, frozen, positive, set_fields
from ..measure import NODE_WEIGHTS, NODES, PANEL_EDGES, Space, quadrature

Weight = float | Sequence[float] | Array | Callable[[Array], Array]

MAX_WEIGHT_TABLE = 4096


@dataclass(frozen=True, eq=False)
class SampledWeight:
    """A weight function, kept as its values at the quadrature nodes: all that the cost sees of it."""

    values: Array

    def __call__(self, alpha: Array) -> Array:
        return np.interp(alpha, NODES, self.values)

    def __repr__(self) -> str:
        return "<function of angle>"


@dataclass(frozen=True)
class Weights:
    """Weights in the cost ∫ W_e·e² + W_u·u² + W_Δu·(Δu)² dα, with e in m and u in V.

    Each is a number, a periodic table at α = 2πk/n that is interpolated linearly, or a function of an array
    of α. None may be negative.

    Parameters
    ----------
    error
        W_e.
    input
        W_u. It keeps the correction small, and leaves some error for good.
    change
        W_Δu. It slows learning. The default is the paper's and suits only an h0 near 1e-8 m/V;
        see `from_gain`.
    """

    error: Weight = 1.0
    input: Weight = 0.0
    change: Weight = 4.7e-17

    def __post_init__(self) -> None:
        set_fields(
            self, **{f.name: _checked(f"weights.{f.name}", getattr(self, f.name)) for f in fields(self)}
        )

    @classmethod
    def from_gain(cls, gain: float, h0: float) -> "Weights":
        """Return the weights that remove the fraction ``gain``, in (0, 1], of the error at each update."""
        if not 0 < finite("the learning gain", gain) <= 1:
            raise ValueError(f"the learning gain is {gain:g}; give a number above 0 and at most 1")
        return cls(change=positive("h0", h0) ** 2 * (1 / gain - 1))


def _checked(name: str, weight: Any) -> Weight:
    if not callable(weight) and np.ndim(weight) == 0:
        return positive(name, weight, or_zero=True)
    try:
        values = frozen(np.broadcast_to(weight(NODES), NODES.shape) if callable(weight) else weight)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must give one number for each angle in an array: {error}") from error
    if values.ndim != 1 or not 1 <= len(values) <= MAX_WEIGHT_TABLE:
        raise ValueError(f"{name} has shape {values.shape}; give a table of 1 to {MAX_WEIGHT_TABLE} numbers")
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        angle = NODES[bad[0]] if callable(weight) else TWO_PI * bad[0] / len(values)
        raise ValueError(f"{name} is {values[bad[0]]:g} at angle {angle:.3f} rad; it must be zero or more")
    return SampledWeight(values) if callable(weight) else tuple(values.tolist())


def gram(space: Space, weight: Weight) -> Array:
    """Return G[w]: the mean over a step of w·χχᵀ, for the space's functions χ."""
    # A number too is integrated: χ is orthonormal only to rounding, which all weights must see alike.
    if isinstance(weight, float) or callable(weight):
        nodes, share, values = NODES, NODE_WEIGHTS, weight(NODES) if callable(weight) else weight
    else:
        table = np.asarray(weight)
        knots = np.arange(len(table)) * (TWO_PI / len(table))
        nodes, share = quadrature(np.union1d(PANEL_EDGES, knots))  # no panel straddles a kink
        values = np.interp(nodes, knots, table, period=TWO_PI)
    root = np.sqrt(share * values)[:, None] * space.within_step(nodes)
    return root.T @ root
