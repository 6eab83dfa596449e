"""The best correction whose tables stay inside the drive limits.

Clipping a table would give the two shears different speeds while both hold the mover. The limits are
linear in the coefficients instead, so the constrained optimum is a least-distance problem.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import maximum_filter1d
from scipy.optimize import nnls

from ...values import Array, Frequency
from ..drive import Actuator, DriveLimits, shear_room, slew_room, split, standard_waveforms, table_steps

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
    rows, room = _inequalities(functions, actuator, limits, frequency)
    theta, watched = wanted, np.zeros(len(room), dtype=bool)
    for _ in range(_ROUNDS):
        # The solver's cost grows fast with its rows: give it those that bind, and the locally worst broken.
        excess = rows @ theta - room
        watched &= excess > -1e-6
        excess[watched] = -np.inf
        worst = (excess > 1e-9) & (excess >= maximum_filter1d(excess, 3))
        if not worst.any():
            break
        watched |= worst
        theta = wanted + _least_distance(metric, rows[watched], room[watched] - rows[watched] @ wanted)
    # θ = 0 is inside, so shrinking towards it removes whatever the solver left over.
    load = rows @ theta
    over = load > room + 1e-9
    return theta * (room[over] / load[over]).min() if over.any() else theta


def _inequalities(
    functions: Array, actuator: Actuator, limits: DriveLimits, frequency: Frequency
) -> tuple[Array, Array]:
    """Return A and b ≥ 0 such that Aθ ≤ b holds the limits."""
    volts = split(actuator, functions.T)
    steps, standard = table_steps(volts), standard_waveforms(actuator)
    rows = np.concatenate([-volts, volts, -steps, steps], axis=1).reshape(len(volts), -1).T
    room = np.concatenate([*shear_room(limits, standard), *slew_room(limits, standard, frequency)])
    return rows, np.maximum(room.ravel() - _MARGIN * np.ptp(limits.shear), 0.0)


def _least_distance(metric: Array, rows: Array, room: Array) -> Array:
    """Minimise ‖metric·x‖ subject to rows·x ≤ room, through its dual: a non-negative least squares."""
    whitened = solve_triangular(metric, rows.T, trans="T")
    lengths = np.linalg.norm(whitened, axis=0)
    distances = room / lengths
    scale = np.abs(distances.min())
    dual = -np.vstack([whitened / lengths, distances / scale])
    target = np.zeros(len(dual))
    target[-1] = 1.0
    residual = dual @ nnls(dual, target, maxiter=30 * sum(dual.shape))[0] - target
    return solve_triangular(metric, -scale * residual[:-1] / residual[-1])
