"""What a sensor saw of one walk."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core import CaptureError, Walk
from ..core.drive import sample_angles
from ..values import Array, frozen
from .calls import read_now
from .contract import PositionSensor

_NONE = frozen([])


@dataclass(frozen=True, eq=False)
class Capture:
    """A walk that was played, and the sensor's samples of it: s since it ``began``, rad and m.

    Attributes
    ----------
    began
        A Unix time.
    fault
        The sensor's failure, or a `CaptureError` if the samples belong to an earlier walk.
    """

    walk: Walk
    began: float
    times: Array = field(default_factory=lambda: _NONE)
    angles: Array = field(default_factory=lambda: _NONE)
    positions: Array = field(default_factory=lambda: _NONE)
    fault: Exception | None = None


class Captures:
    """Reads a sensor's captures, and recognises one that it has read before."""

    def __init__(self, sensor: PositionSensor) -> None:
        self._sensor = sensor
        self._positions: Array | None = None
        self._conditions = math.nan, math.nan

    def note_held(self) -> None:
        """Before the sensor is first armed, note the capture that it still holds. It may raise for none."""
        if self._positions is None:
            try:
                self._positions = samples_of(self._sensor.positions)
            except Exception:
                self._positions = _NONE

    def read(self, walk: Walk, began: float, origin: float) -> Capture:
        """Return the capture of a walk that started at the reading ``origin``."""
        times, positions = samples_of(self._sensor.times), samples_of(self._sensor.positions)
        signal = getattr(self._sensor, "angles", None)
        angles = sample_angles(walk, times) if signal is None else samples_of(signal)
        # A noiseless sensor rightly gives the same samples twice, for the same walk from the same place.
        conditions, varied = (origin, walk.duration), np.any(np.abs(np.diff(positions)) > 0)
        repeated = self._positions is not None and np.array_equal(positions, self._positions, equal_nan=True)
        if repeated and varied and not np.array_equal(conditions, self._conditions):
            stale = CaptureError(
                "the samples are the previous trial's or line's again; a sensor must not finish its trigger "
                "before new ones are in"
            )
            return Capture(walk, began, times, angles, positions, stale)
        self._positions, self._conditions = positions, conditions
        return Capture(walk, began, times, angles, positions)


def samples_of(signal: Any) -> Array:
    values = read_now(signal)
    return frozen([] if values is None else values).ravel()
