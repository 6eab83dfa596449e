"""A test pattern to image."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..values import Array, pair, positive, set_fields, whole

_ABSORBED = 0.85  # the share of the beam that a spoke stops
_FWHM = 2 * math.sqrt(2 * math.log(2))  # of a Gaussian, in standard deviations


@dataclass(frozen=True)
class SiemensStar:
    """Absorbing spokes about a centre, seen through a Gaussian beam. Any position error bends them.

    Parameters
    ----------
    centre
        Its ``(x, y)`` in m.
    radius
        In m.
    spokes
        How many absorb. As many gaps of the same width lie between them.
    beam
        The beam's full width at half maximum, in m.
    """

    centre: tuple[float, float] = (0.0, 0.0)
    radius: float = 4.5e-6
    spokes: int = 18
    beam: float = 30e-9

    def __post_init__(self) -> None:
        set_fields(
            self,
            centre=pair("the star's centre", self.centre),
            radius=positive("the star's radius", self.radius),
            spokes=whole("spokes", self.spokes, 2, 1000),
            beam=positive("the beam's width", self.beam),
        )

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the share of the beam that passes at these positions."""
        across, up = np.subtract(x, self.centre[0]), np.subtract(y, self.centre[1])
        radius, sigma = np.hypot(across, up), self.beam / _FWHM
        # The distance along the circle to the nearest edge of a spoke; positive on the spoke.
        depth = radius * np.arcsin(np.sin(self.spokes * np.arctan2(up, across))) / self.spokes
        return 1 - _ABSORBED * ndtr(depth / sigma) * ndtr((self.radius - radius) / sigma)
