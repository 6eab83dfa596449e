"""The best correction whose tables stay inside the drive limits.

Clipping a table would give the two shears different speeds while both hold the mover. The limits are
linear in the coefficients instead, so the constrained optimum is a least-distance problem.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.ndimage import maximum_filter1d
from scipy.optimize import nnls

from ...values import Array, Frequency
from ..drive import (
    Actuator,
    DriveLimits,
    resets,
    shear_headroom,
    slew_headroom,
    split,
    standard_waveforms,
    table_steps,
)

# Stay this fraction of the voltage range inside, so that rounding to float32 cannot pass a limit.
_MARGIN = 1e-6
_ROUNDS = 100


def constrain(
    wanted: Array,
    metric: Array,
    functions: Array,
    actuator: Actuator,
    limits: DriveLimits,
    frequency: Frequency,
) -> Array:
    """Return the θ nearest to ``wanted`` whose tables keep the limits; the standard tables must keep them.

    Parameters
    ----------
    metric
        Upper triangular C; distance is ‖C(θ − wanted)‖.
    functions
        Each coordinate's function at the table's angles, one row an angle.
    """
    standard = standard_waveforms(actuator)
    headroom = np.concatenate(
        [*shear_headroom(limits, standard), *slew_headroom(limits, standard, frequency)]
    ).ravel()
    headroom = np.maximum(headroom - _MARGIN * np.ptp(limits.shear), 0.0)
    theta, active = wanted, np.zeros(len(headroom), dtype=bool)
    start = _load(actuator, functions, wanted)
    for _ in range(_ROUNDS):
        # The solver's cost grows fast with its rows: give it those that bind, and the locally worst broken.
        excess = _load(actuator, functions, theta) - headroom
        active &= excess > -1e-6
        excess[active] = -np.inf
        worst = (excess > 1e-9) & (excess >= maximum_filter1d(excess, 3))
        if not worst.any():
            break
        active |= worst
        rows = _rows(actuator, functions, np.flatnonzero(active))
        theta = wanted + _least_distance(metric, rows, (headroom - start)[active])
    # θ = 0 is inside, so shrinking towards it removes whatever the solver left over.
    load = _load(actuator, functions, theta)
    over = load > headroom + 1e-9
    return theta * (headroom[over] / load[over]).min() if over.any() else theta


def _load(actuator: Actuator, functions: Array, theta: Array) -> Array:
    """Return how far a correction lowers and raises each point of the shear tables, and each step between."""
    volts = split(actuator, _times(functions, theta))
    steps = table_steps(volts)
    return np.concatenate([-volts, volts, -steps, steps]).ravel()


def _rows(actuator: Actuator, functions: Array, chosen: NDArray[np.intp]) -> Array:
    """Return the gradients in θ of some entries of `_load`. Few ever bind, and all of them cost too much."""
    size = actuator.table_size
    is_step, rises, shear, point = np.unravel_index(chosen, (2, 2, 2, size))

    def volts(point: NDArray[np.intp]) -> Array:
        return functions[point] - np.outer(resets(actuator)[shear, point], functions[-1])

    rows = np.where(is_step[:, None], volts((point + 1) % size) - volts(point), volts(point))
    return np.where(rises[:, None], rows, -rows)


def _least_distance(metric: Array, rows: Array, headroom: Array) -> Array:
    """Minimise ‖metric·x‖ subject to rows·x ≤ headroom, through its dual: a non-negative least squares."""
    whitened = solve_triangular(metric, rows.T, trans="T")
    lengths = np.linalg.norm(whitened, axis=0)
    distances = headroom / lengths
    scale = np.abs(distances.min())
    dual = -np.vstack([whitened / lengths, distances / scale])
    target = np.zeros(len(dual))
    target[-1] = 1.0
    residual = _times(dual, nnls(dual, target, maxiter=30 * sum(dual.shape))[0]) - target
    return solve_triangular(metric, -scale * residual[:-1] / residual[-1])


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply without numpy's BLAS, whose idle threads would fight those of scipy's solver for the cores."""
    return np.einsum("ij,j", matrix, vector)
