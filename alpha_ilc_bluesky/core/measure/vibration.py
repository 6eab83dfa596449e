"""Take the narrow lines of room vibration out of a capture's harmonics.

A line close to a harmonic of the step looks much like ripple. But it slips in phase from step to step, and
that slip, which no ripple has, gives its frequency and its size.
"""

from functools import lru_cache

import numpy as np

from ...values import TWO_PI, Array, Complex
from .space import ORDERS

#: Fewer steps cannot tell several lines apart, and with more they hardly reach the harmonics.
STEPS = range(4, 13)
#: The vibration of a room reaches this many Hz. Resonances are looked for above it.
ROOM = 145.0

_CELLS = 32  # a step: samples are averaged into these
_HIGHEST = 10  # harmonic
_MOST_LINES = 8
# A line must explain this many times a cell's noise variance, and is taken to be no more than this many
# times the size of all that does not repeat.
_PRICE, _LARGEST = 20.0, 2.0
# What is taken out is doubted by this share, and in full if it slips by less than this many turns in all.
_DOUBT, _LEAST_SLIP = 0.2, 0.3
# A line that does not slip at all is not seen. In a room that vibrates, each harmonic is doubted by this
# share of the vibration for that.
_HIDDEN = 0.18


def caught(alpha: Array, left: Array, steps: int, noise: float, frequency: float) -> tuple[Complex, Array]:
    """Return what lines of vibration have added to each harmonic, and the variance of that."""
    turns = np.abs(alpha - alpha[0]) / TWO_PI
    cell = np.minimum(turns * _CELLS, steps * _CELLS - 1).astype(int)
    counts = np.bincount(cell, minlength=steps * _CELLS)
    time, repeating, candidates, atoms = _grid(steps)

    def slipping(values: Array) -> Array:
        return values - repeating @ (repeating.T @ values)

    signal, variance = (
        slipping(np.bincount(cell, left, len(time)) / np.maximum(counts, 1)),
        noise**2 / counts.mean(),
    )
    cycles, sizes, rest = np.zeros(0), np.zeros(0), signal
    for _ in range(_MOST_LINES):
        explained = ((rest @ atoms) ** 2).sum(axis=0)
        if explained.max() < _PRICE * variance:
            break
        cycles = np.append(cycles, candidates[explained.argmax()])
        for final in (False, False, True):  # Gauss-Newton on the frequencies
            waves = slipping(plain := _waves(time, cycles))
            ridge = max(np.mean(rest**2) / 10, variance) / (_LARGEST**2 * np.mean(signal**2))
            sizes = np.linalg.solve(waves.T @ waves + ridge * np.eye(2 * len(cycles)), waves.T @ signal)
            rest = signal - waves @ sizes
            if not final:
                cosines, sines = np.split(plain, 2, axis=1)
                a, b = np.split(sizes, 2)
                turning = slipping(TWO_PI * time[:, None] * (b * cosines - a * sines))
                shift = np.linalg.lstsq(np.hstack([turning, waves]), rest)[0][: len(cycles)]
                cycles = cycles + np.clip(shift, -0.25 / steps, 0.25 / steps)

    harmonics = np.zeros(len(ORDERS), complex)
    if not len(cycles):
        return harmonics, np.zeros(len(ORDERS))
    lines = _waves(time, cycles) @ sizes
    by_step = lines.reshape(steps, -1).mean(axis=1)
    tilt = np.polyfit(np.arange(steps), by_step, 1)[0]
    way, orders = np.sign(alpha[-1] - alpha[0]), ORDERS[1 : _CELLS // 2]
    harmonics[0] = way * tilt
    harmonics[orders] = (
        (lines - tilt * time) @ np.exp(-1j * np.outer(alpha[0] + way * TWO_PI * time, orders)) * 2 / len(time)
    )
    # A line that hardly slips may be of any size.
    slip = np.abs(np.subtract.outer(ORDERS, cycles)) * steps
    power = np.maximum((sizes.reshape(2, -1) ** 2).sum(axis=0), 2 * np.mean(signal**2))
    hidden = _HIDDEN**2 * np.mean(signal**2) * (ORDERS > 0) * (abs(frequency) * ORDERS < ROOM)
    return harmonics, (_DOUBT * np.abs(harmonics)) ** 2 + 1 / (1 + (slip / _LEAST_SLIP) ** 6) @ power + hidden


def _waves(time: Array, cycles: Array) -> Array:
    phase = TWO_PI * np.outer(time, cycles)
    return np.hstack([np.cos(phase), np.sin(phase)])


@lru_cache(maxsize=len(STEPS))
def _grid(steps: int) -> tuple[Array, Array, Array, Array]:
    """Return the cells' times in steps, a basis of all that ripple can be, and lines to try with theirs."""
    time = (np.arange(steps * _CELLS) + 0.5) / _CELLS
    repeating = np.linalg.qr(np.column_stack([np.tile(np.eye(_CELLS), (steps, 1)), time]))[0]
    candidates = (np.arange(_HIGHEST * steps * 6) + 0.5) / (steps * 6)
    waves = _waves(time, candidates)
    waves = (waves - repeating @ (repeating.T @ waves)).reshape(len(time), 2, -1)
    return time, repeating, candidates, np.linalg.qr(waves.transpose(2, 0, 1))[0].transpose(2, 1, 0)
