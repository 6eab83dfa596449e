"""All that the adaptive law knows, in the order in which it is stored."""

import math
from typing import NamedTuple

import numpy as np

from ...values import Complex, Mask
from ..measure import ORDERS, Measurement, Room
from .answers import Answers
from .evidence import Evidence
from .leftover import Leftover

# A resonance that was not measured is left alone from this share of its frequency up.
_BELOW = 0.75


class Way(NamedTuple):
    """What the law knows of one direction."""

    evidence: Evidence
    answers: Answers
    tries: Complex  # played on top of the estimate, in V, at harmonics that are not yet trusted
    left: Leftover
    suspect: bool = False  # whether the last trial looked like a knock

    @classmethod
    def unwalked(cls, size: int) -> "Way":
        return cls(Evidence.empty(size), Answers.untried(), np.zeros(len(ORDERS), complex), Leftover.none())

    def untaught_by(self, measured: Measurement) -> "Way":
        """Note a trial that it learns nothing from, so that all of its ripple is left."""
        return self._replace(left=self.left._replace(unsure=measured.spectrum.rms_of(ORDERS > 0)))

    def covers(self, ends: tuple[float, float]) -> bool:
        return bool(self.evidence.lowest / 1.01 <= abs(sum(ends) / 2) <= self.evidence.highest * 1.01)


class Law(NamedTuple):
    """What it knows of the stage and the room, and of each direction."""

    gain: float  # the true shear gain in m/V, as the last step's length showed it
    ways: tuple[Way, ...]  # forward, backward
    room: Room
    stretch: float = 0.0  # the share by which the whole drive has grown, to make up for a change of the gain
    resonance: float = 0.0  # the lowest Hz at which a stage with no measured modes has resonated
    moved: float = 0.0  # the Hz at which the last trial contradicted the measured response
    strays: float = 0.0  # the fading count of run-ups that rang where no mode was measured
    knocks: int = 0  # how often a direction's evidence has been given up

    @property
    def ceiling(self) -> float:
        """The Hz from which harmonics are left alone."""
        return _BELOW * self.resonance if self.resonance else math.inf

    def allowed(self, ends: tuple[float, float]) -> Mask:
        return max(map(abs, ends)) * ORDERS < self.ceiling

    def with_way(self, frequency: float, way: Way) -> "Law":
        return self._replace(ways=(self.ways[0], way) if frequency < 0 else (way, self.ways[1]))
