"""From a correction's coefficients to the four tables, and back."""

from functools import lru_cache

import numpy as np

from ...values import TWO_PI, Array, frozen
from ..drive import Actuator, Waveforms, enhanced_waveforms, resets, standard_waveforms, table_angles
from ..measure import FourierBasis, Space

# Played tables may be off by this share of their span: an export is rounded, or has fewer points.
_ROUNDING = 0.01


@lru_cache(maxsize=4)
def at_table(space: Space, size: int) -> Array:
    """Return each coordinate's function at the angles of a table, one row an angle."""
    return frozen(space.within_step(table_angles(size)))


def tables_of(theta: Array, actuator: Actuator, space: Space) -> Waveforms:
    """Return the standard tables plus the correction with these coefficients."""
    size = actuator.table_size
    if not isinstance(space.basis, FourierBasis):
        return enhanced_waveforms(actuator, at_table(space, size) @ theta)
    # The same by FFT, which is ten times quicker for the adaptive law's many harmonics.
    own = space.in_basis @ theta
    waves = np.fft.irfft(np.append(0, own[2:].view(complex).conj()), size) * (size / 2)
    return enhanced_waveforms(actuator, own[1] / TWO_PI * table_angles(size) + np.append(waves - waves[0], 0))


def coefficients_of(tables: Waveforms, actuator: Actuator, space: Space) -> Array:
    """Return the coefficients nearest to the correction in some tables. A shear's offset does not matter."""
    if not isinstance(tables, Waveforms):
        raise TypeError(f"played is a {type(tables).__name__}; give the Waveforms that were played")
    standard, reset = standard_waveforms(actuator), resets(actuator)
    added = tables.at(standard.angles) - standard.tables
    shears = added[2:] - added[2:, :1]
    # Each shear is u(α) − u(2π)·reset(α), so their difference gives u(2π).
    apart = reset[1] - reset[0]
    per_step = (shears[0] - shears[1]) @ apart / (apart @ apart)
    each = shears + per_step * reset
    for what, off, span in (
        ("clamp tables", np.abs(added[:2]).max(), np.ptp(standard.clamp1)),
        ("shear resets", np.abs(each[0] - each[1]).max(), np.ptp(standard.shear1)),
    ):
        if off > _ROUNDING * span:
            raise ValueError(
                f"the played {what} differ from this actuator's by {off:.3g} V, so the capture shows another "
                "ripple; give the learner the Actuator that the tables were made for"
            )
    return _inverse(space, actuator.table_size) @ np.append(each.mean(axis=0), per_step)


@lru_cache(maxsize=4)
def _inverse(space: Space, size: int) -> Array:
    return frozen(np.linalg.pinv(at_table(space, size)))
