"""The coordinates of a fitted error whose noises are independent, and the variance of each."""

import numpy as np

from ...values import Array, Complex
from .gauge import Measurement
from .space import ORDERS, Space, complex_times_real


class Coordinates:
    """A space's own orthonormal coordinates or, if ``harmonic``, its ramp, cosines and sines themselves.

    The first suit a stage without mass, where one step is enough for a trial. With mass each harmonic has a
    noise of its own, which the ramp's part in the orthonormal functions would spread over all.
    Each is an RMS.

    Attributes
    ----------
    to_harmonics
        The matrix from these to harmonics.
    """

    def __init__(self, space: Space, *, harmonic: bool) -> None:
        self._harmonic, self._of = harmonic, np.eye(space.size)
        self._order = (np.arange(space.size) + 1) // 2
        self._share = np.where(self._order, 1 / 4, 1 / 12)  # of a harmonic's variance
        if harmonic:
            rows = space.to_harmonics[self._order]
            self._of = np.where(np.arange(space.size)[:, None] % 2, rows.real, -rows.imag) / np.sqrt(2)
            self._of[0] = rows[0].real / np.sqrt(12)
        self._back = np.linalg.inv(self._of)
        self.to_harmonics = np.asfortranarray(
            space.to_harmonics @ self._back if harmonic else space.to_harmonics
        )
        self._gathered = np.abs(self.to_harmonics) ** 2
        self._from_harmonics = self._of @ space.from_harmonics
        self._spread = np.abs(self._from_harmonics) ** 2 * np.where(ORDERS, 0.5, 1.0)
        self._whole = self.spread(np.ones(len(ORDERS)))

    def of(self, coefficients: Array) -> Array:
        """Return the space's coordinates in these."""
        return self._of @ coefficients if self._harmonic else coefficients

    def back(self, values: Array) -> Array:
        return self._back @ values if self._harmonic else values

    def spread(self, variance: Array) -> Array:
        """Return each coordinate's variance, given each harmonic's."""
        return variance[self._order] * self._share if self._harmonic else self._spread @ variance

    def harmonics(self, coordinates: Array) -> Complex:
        return complex_times_real(self.to_harmonics, coordinates)

    def of_harmonics(self, harmonics: Complex) -> Array:
        """Return the coordinates of the function nearest to these harmonics."""
        return (self._from_harmonics @ harmonics).real

    def in_harmonics(self, variance: Array) -> Array:
        """Return each harmonic's variance, given each coordinate's."""
        return self._gathered @ variance

    def each(self, values: Array) -> Array:
        """Return, for each coordinate, the mean of a value over the harmonics that it holds."""
        return self.spread(values) / self._whole

    def noise(self, measured: Measurement, gain: float, variance: Array, dropped: Array) -> Array:
        """Return each coordinate's variance in V², given each harmonic's, which is infinite if left out.

        Orthonormal coordinates mix harmonics, so there a harmonic left out has the variance ``dropped``.
        """
        if self._harmonic:
            return self.spread(variance)
        fit, white = measured.fit, (measured.spectrum.white / gain) ** 2
        further = np.where(np.isfinite(variance), variance, dropped) - measured.spectrum.least / gain**2
        return white * fit.variance + self.spread(
            np.maximum(further, 0.0) * np.isfinite(measured.spectrum.variance)
        )
