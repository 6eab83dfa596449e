"""Average a long capture down to a size that can be stored."""

import math

import numpy as np

from ...values import MAX_SAMPLES, Array


def block_size(count: float, most: int = MAX_SAMPLES) -> int:
    """Return how many samples to average into one, so that ``count`` of them give at most ``most``."""
    return max(math.ceil(count / most), 1)


def average_down(times: Array, positions: Array, most: int = MAX_SAMPLES) -> tuple[Array, Array]:
    """Return at most ``most`` means of blocks of the finite samples. A shorter capture is left as it is."""
    if len(times) <= most:
        return times, positions
    good = np.isfinite(times) & np.isfinite(positions)
    blocks = (np.arange(len(times)) // block_size(len(times), most))[good]
    counts = np.bincount(blocks)
    times, positions = (
        np.bincount(blocks, row[good])[counts > 0] / counts[counts > 0] for row in (times, positions)
    )
    return times, positions
