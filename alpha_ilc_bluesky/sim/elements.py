"""A piezo element's length against its voltage: hysteresis, and then creep.

The input u is the voltage as a fraction of the element's working swing. The hysteresis is a sum of
play operators, y = w₀·u + Σ wᵢ·playᵢ(u), bent by y ← y + bend·y². Each creep term is a first-order lag of y.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit

from ..values import Array

#: Half-widths of the play operators, in swings. The widest just fails to move over one swing.
THRESHOLDS = (np.arange(16) + 0.5) / 32
#: Time constants of the creep, in s.
CREEP_TIMES = 10.0 ** np.arange(-3, 3)


class ElementMemory(NamedTuple):
    """The outputs of the play operators, and how far each creep term is from its final value."""

    plays: Array
    creep: Array

    @classmethod
    def relaxed(cls, u: float) -> "ElementMemory":
        return cls(np.full(len(THRESHOLDS), u), np.zeros(len(CREEP_TIMES)))


def element_length(
    u: Array, gaps: Array, memory: ElementMemory, loop_width: float, bend: float, creep: float
) -> tuple[Array, ElementMemory]:
    """Return the length at each input, and the memory after the last. The inputs are ``gaps`` seconds apart.

    The length changes by 1 over one swing that takes some tens of milliseconds.
    """
    memory = ElementMemory(memory.plays.copy(), memory.creep.copy())
    direct, weights = _weights(loop_width)
    length = _follow(np.ascontiguousarray(u), gaps, *memory, direct, weights, bend, creep)
    return length / (1 + 2 * creep), memory  # by then the two quickest terms have arrived


@lru_cache(maxsize=16)
def _weights(loop_width: float) -> tuple[float, Array]:
    """Return weights that give this width at the middle of a loop over one swing, and a mean slope of 1."""
    weights = np.exp(-2 * THRESHOLDS)  # the slope of a measured loop grows fastest just after a turn
    weights *= loop_width / (weights @ np.minimum(2 * THRESHOLDS, 1 - 2 * THRESHOLDS))
    return float(1 - weights @ (1 - 2 * THRESHOLDS)), weights


@njit(cache=True, nogil=True)
def _follow(
    u: Array, gaps: Array, plays: Array, lags: Array, direct: float, weights: Array, bend: float, creep: float
) -> Array:
    length = np.empty(len(u))
    previous = 0.0
    gap = 0.0
    decay, ramp = np.ones(len(lags)), np.ones(len(lags))
    for k in range(len(u)):
        y = direct * u[k]
        for i in range(len(plays)):
            plays[i] = min(max(plays[i], u[k] - THRESHOLDS[i]), u[k] + THRESHOLDS[i])
            y += weights[i] * plays[i]
        y += bend * y * y
        if k and abs(gaps[k - 1] - gap) > 1e-6 * gap:
            gap = gaps[k - 1]
            for i in range(len(lags)):
                x = max(gap / CREEP_TIMES[i], 1e-30)
                decay[i], ramp[i] = math.exp(-x), -math.expm1(-x) / x
        length[k] = y
        for i in range(len(lags)):
            if k:  # exact for a y that changes evenly over the gap
                lags[i] = decay[i] * lags[i] - ramp[i] * (y - previous)
            length[k] += creep * (y + lags[i])
        previous = y
    return length
