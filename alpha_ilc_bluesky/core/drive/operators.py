"""Play operators and first-order lags over whole arrays of samples, and the inverses of their sums."""

import numpy as np
from scipy.signal import lfilter

from ...values import Array, weighted_sum


def plays(inputs: Array, thresholds: Array, before: Array) -> Array:
    """Return a row for each play operator, z[k] = clip(z[k−1], u[k] − r, u[k] + r), given z[−1].

    Between turning points only the last turn matters. Clips compose into clips, so the outputs at the turns
    come from a prefix scan, in log₂(turns) passes.
    """
    rising = np.diff(inputs) >= 0
    turns = np.concatenate([[0], np.flatnonzero(rising[1:] != rising[:-1]) + 1])
    widths = thresholds[:, None]
    low, high = inputs[turns] - widths, inputs[turns] + widths
    reach = 1
    while reach < len(turns):
        earlier = np.maximum([low[:, :-reach], high[:, :-reach]], low[:, reach:])
        low[:, reach:], high[:, reach:] = np.minimum(earlier, high[:, reach:])
        reach *= 2
    outputs = np.repeat(np.clip(before[:, None], low, high), np.diff(turns, append=len(inputs)), axis=1)
    np.maximum(outputs, inputs - widths, out=outputs)
    return np.minimum(outputs, inputs + widths, out=outputs)


def undo_plays(outputs: Array, thresholds: Array, weights: Array, before: Array) -> Array:
    """Return the inputs at which Σ weights·plays gives these outputs.

    The thresholds rise from 0, and ``before`` is the operators' state. The inverse is another such sum
    (K. Kuhnen's formulas for the Prandtl-Ishlinskii operator).
    """
    slopes = np.cumsum(weights)
    inverse_thresholds = slopes * thresholds - np.cumsum(weights * thresholds)
    inverse_before = slopes * before + weights @ before - np.cumsum(weights * before)
    return weighted_sum(np.diff(1 / slopes, prepend=0.0), plays(outputs, inverse_thresholds, inverse_before))


def lags(changes: Array, interval: float, times: Array, before: Array) -> Array:
    """Return a row for each lag: its output less its input, after each of the input's ``changes``."""
    decays, shares = _discretised(interval, times)
    rows = [
        lfilter([-share], [1, -decay], changes, zi=[decay * state])[0]
        for decay, share, state in zip(decays, shares, before, strict=True)
    ]
    return np.reshape(rows, (len(times), len(changes)))


def undo_lags(changes: Array, interval: float, times: Array, weights: Array, before: Array) -> Array:
    """Return the input's changes that give these ``changes`` of input + Σ weights·(the lags' outputs).

    The inverse filter is run as first-order sections, since its poles lie too near 1 for one polynomial.
    """
    if not len(times):
        return changes
    decays, shares = _discretised(interval, times)
    direct = 1 + weights @ (1 - shares)
    coupling = np.sqrt(weights * (1 - decays) * shares)  # these coordinates make the system symmetric
    poles, modes = np.linalg.eigh(np.diag(decays) - np.outer(coupling, coupling) / direct)
    inputs = changes.copy()
    for pole, gain, state in zip(poles, coupling @ modes, (coupling / shares * before) @ modes, strict=True):
        inputs += gain * lfilter([0, -gain / direct], [1, -pole], changes, zi=[state])[0]
    return inputs / direct


def _discretised(interval: float, times: Array) -> tuple[Array, Array]:
    """Return each lag's decay over one interval, and the share of an even change that it still lacks."""
    ratios = interval / times
    return np.exp(-ratios), -np.expm1(-ratios) / ratios
