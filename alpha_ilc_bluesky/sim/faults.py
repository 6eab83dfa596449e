"""Ways in which a capture goes wrong."""

import numpy as np

from ..values import Array

#: Half a helium-neon wavelength: what an interferometer loses with one fringe.
FRINGE = 316.4e-9

CAPTURE_FAULTS = (
    "nan",
    "nan_block",
    "gap",
    "short",
    "empty",
    "zero_tail",
    "spike",
    "fringe_jump",
    "stuck",
    "out_of_order",
    "stale",
)


def corrupt(
    fault: str, times: Array, positions: Array, previous: tuple[Array, Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a capture's times and positions with one of `CAPTURE_FAULTS` in them."""
    times, positions = times.copy(), positions.copy()
    count = len(times)
    at = int(rng.integers(count // 10, count * 7 // 10 + 1))
    block = slice(at, at + count // 5)
    scattered = rng.choice(count, min(3, count), replace=False)
    match fault:
        case "nan":
            positions[scattered] = np.nan
        case "nan_block":
            positions[block] = np.nan
        case "gap":
            return np.delete(times, block), np.delete(positions, block)
        case "short":
            return times[:at], positions[:at]
        case "empty":
            return times[:0], positions[:0]
        case "zero_tail":
            positions[at:] = 0.0
        case "spike":
            positions[scattered] += rng.choice([-1, 1], len(scattered)) * 10 ** rng.uniform(
                -7, -4, len(scattered)
            )
        case "fringe_jump":
            positions[at:] += rng.choice([-1, 1]) * FRINGE
        case "stuck":
            positions[block] = positions[at]
        case "out_of_order":
            times[block] = times[block][::-1]
        case "stale":
            return previous
    return times, positions
