"""Tell a knock, which changes the ripple at every speed, from a passing bump and a speed that differs."""

from typing import NamedTuple

import numpy as np

from ...values import Array, Complex, Mask
from ..measure import ORDERS
from .answers import Reading

# Three of the first nine harmonics must show it. A resonance or a line of vibration moves only one or two.
_LOW, _SEVERAL = (ORDERS > 0) & (ORDERS < 10), 3
# Each must depart by this many standard deviations, and together by this share of the ripple.
_SIGMAS, _LEAST = 4.0, 0.1
# Two trials show the same new ripple if they differ by less than this share of their departure.
_ALIKE = 0.3


def is_calm(now: Reading, estimate: Complex, ripple: float) -> bool:
    """Tell quickly that a trial departs too little to be a knock, as most do."""
    return bool(np.linalg.norm((now.ideal - estimate)[_LOW]) < _LEAST * ripple)


class Departures(NamedTuple):
    """How far the last two trials put each harmonic of the ideal input from its estimate, in V."""

    new: Complex
    old: Complex
    usual: Array  # as far as is no sign of a knock

    @classmethod
    def of(cls, now: Reading, earlier: Reading, estimate: Complex, variance: Array) -> "Departures":
        # An unknown delay may turn a change of input right round.
        usual = np.hypot(_SIGMAS * np.sqrt(variance), 2 * np.abs(now.input - earlier.input))
        return cls(now.ideal - estimate, earlier.ideal - estimate, usual)

    def look_knocked(self, ripple: float, drift: float) -> bool:
        """Tell whether the last trial is the first to depart.

        ``ripple`` is the unlearned RMS, and ``drift`` the share by which a change of speed usually alters it.
        """
        least = (_LEAST + 2 * drift) * ripple
        return self._departs(self.new, least) and not self._departs(self.old, least / 2)

    def agree(self) -> bool:
        far = self._far(self.old)
        return bool(np.linalg.norm((self.new - self.old)[far]) < _ALIKE * np.linalg.norm(self.old[far]))

    def _departs(self, departure: Complex, rms: float) -> bool:
        far = departure[self._far(departure)]
        return len(far) >= _SEVERAL and bool(np.linalg.norm(far) > np.sqrt(2) * rms)

    def _far(self, departure: Complex) -> Mask:
        return _LOW & (np.abs(departure) > self.usual)
