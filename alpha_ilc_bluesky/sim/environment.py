"""What the surroundings add: vibration of the stage, and hum and cyclic error in the sensor."""

import math

import numpy as np

from ..values import TWO_PI, Array
from .faults import FRINGE
from .model import StepperModel

_BAND = 10.0, 140.0
_PEAKS = 4
_TONES = 3  # in each peak: they beat, so that its size and phase wander
_PEAK_WIDTH = 0.6
_HUM_HARMONICS = np.array([1.0, 3.0, 5.0])


class Environment:
    """One seed's peaks of vibration, and the phases of its hum and cyclic error."""

    def __init__(self, rng: np.random.Generator) -> None:
        centres = rng.uniform(_BAND[0] + _PEAK_WIDTH, _BAND[1] - _PEAK_WIDTH, (_PEAKS, 1))
        self._hertz = (centres + _PEAK_WIDTH * rng.uniform(-0.5, 0.5, (_PEAKS, _TONES))).ravel()
        self._sizes = (rng.uniform(0.3, 1, (_PEAKS, 1)) * [1.0, 0.4, 0.4]).ravel()
        self._phases = rng.uniform(0, TWO_PI, _PEAKS * _TONES)
        self._hum_phases = rng.uniform(0, TWO_PI, len(_HUM_HARMONICS))
        self._cyclic_phase = rng.uniform(0, TWO_PI)

    def vibration(self, model: StepperModel, times: Array, sensed: bool = False) -> Array | float:
        """Return how far vibration has moved the stage; if ``sensed``, after the sensor's filter."""
        if not model.vibration:
            return 0.0
        lag = np.arctan(self._hertz / model.sensor_filter) if sensed and model.sensor_filter else 0.0
        sizes = model.vibration * _unit_rms(self._sizes) * np.cos(lag)
        return np.sin(np.multiply.outer(times, TWO_PI * self._hertz) + (self._phases - lag)) @ sizes

    def sensor_error(self, model: StepperModel, times: Array, positions: Array) -> Array | float:
        """Return the hum and the cyclic error in readings of these positions."""
        error: Array | float = 0.0
        if model.hum:
            phases = np.multiply.outer(times, TWO_PI * model.mains * _HUM_HARMONICS) + self._hum_phases
            error = model.hum * np.sin(phases) @ _unit_rms(_HUM_HARMONICS**-1)
        if model.cyclic:
            error = error + model.cyclic * np.sin(TWO_PI * positions / FRINGE + self._cyclic_phase)
        return error


def _unit_rms(amplitudes: Array) -> Array:
    return amplitudes / math.sqrt(amplitudes @ amplitudes / 2)
