"""Average a long capture down to a size that can be stored."""

import math

import numpy as np

from ...values import MAX_SAMPLES, Array


def block_size(count: float, most: int = MAX_SAMPLES) -> int:
    """Return how many samples to average into one, so that ``count`` of them give at most ``most``."""
    return max(math.ceil(count / most), 1)


class BlockMeans:
    """The mean of each ``size`` samples of a stream that comes in chunks."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._means = [np.empty(0)]
        self._left = np.empty(0)

    def add(self, chunk: Array) -> None:
        samples = np.concatenate([self._left, chunk])
        whole = len(samples) - len(samples) % self._size
        self._means.append(samples[:whole].reshape(-1, self._size).mean(axis=1))
        self._left = samples[whole:].copy()

    def values(self) -> Array:
        """Return the means so far. The last may be of a shorter block."""
        return np.concatenate([*self._means, [self._left.mean()] if len(self._left) else []])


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
