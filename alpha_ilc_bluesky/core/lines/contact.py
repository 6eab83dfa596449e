"""Keep both shears in step while they both hold the mover.

Tables give both shears the same change of voltage. Through hysteresis, the one that has just reset then moves
less than the other, and the contacts wind up and slip. In steady walking that repeats, and the tables allow
for it. Around a turn it does not repeat, and lines shorter than a step would drive the shears ever further
apart.
"""

import numpy as np

from ...values import TWO_PI, Array, Mask
from ..drive import Actuator, Waveforms, grip_shares, reset_progress, smoothstep, table_angles, table_steps

# Steps from each end of a walk in which the shears keep in step, and in which they go over to the tables.
_NEAR, _CHANGEOVER = 1 / 3, 0.1
# A walk of more steps than this keeps in step for less: there a turn is a small part of the error.
_SHORT = 2


def in_step_near_ends(actuator: Actuator, wanted: Waveforms, angles: Array) -> Array:
    """Return what each shear must add to its ``wanted`` displacement along the angles, in m and from 0."""
    steps, (free, alone) = table_steps(wanted.tables[2:]), _roles(actuator, wanted)
    both = ~alone.any(axis=0)
    # While both grip, the mover's motion lies between the two shears'. Take that nearest to a steady speed.
    even = np.clip(actuator.step_length / steps.shape[1], steps.min(axis=0), steps.max(axis=0))
    common = np.where(both, even, (steps * alone).sum(axis=0))
    # The tables lengthen a step to make up for slip. Shears that move alike do not slip, so take that off.
    if (apart := np.ptp(steps, axis=0) * both).any():
        common -= apart * np.clip((common.sum() - actuator.step_length) / apart.sum(), -0.5, 0.5)
    always = np.array([_summed_along(changes, angles) for changes in np.where(free, 0.0, common - steps)])
    from_ends = np.minimum(np.abs(angles - angles[0]), np.abs(angles - angles[-1])) / TWO_PI
    near = _NEAR / max(np.ptp(angles) / TWO_PI / _SHORT, 1.0)
    return np.cumsum(np.diff(always, prepend=0.0) * smoothstep(1 + (near - from_ends) / _CHANGEOVER), axis=1)


def step_length(actuator: Actuator, wanted: Waveforms) -> float:
    """Return how far these displacements carry the mover in a step: by their mean, where both grip."""
    alone = _roles(actuator, wanted)[1]
    return float(np.sum(table_steps(wanted.tables[2:]) * np.where(alone.any(axis=0), alone, 0.5)))


def _roles(actuator: Actuator, tables: Waveforms) -> tuple[Mask, Mask]:
    """Return where in the tables each shear is resetting, and where it alone holds the mover."""
    free = np.diff(reset_progress(actuator, table_angles(len(tables.clamp1)))) > 0
    return free, np.where(free.any(axis=0), free[::-1], grip_shares(actuator, tables.tables) > 0.999)


def _summed_along(changes: Array, angles: Array) -> Array:
    """Return the sum, from the first angle to each, of periodic changes from one table point to the next."""
    sums = np.append(0.0, np.cumsum(changes))
    turns = np.floor(angles / TWO_PI)
    total = turns * sums[-1] + np.interp(angles - TWO_PI * turns, table_angles(len(changes)), sums)
    return total - total[0]
