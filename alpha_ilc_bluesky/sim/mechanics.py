"""The simple model of how voltages become motion: grip, shears, and a ripple that is added."""

import math
from collections.abc import Callable

import numpy as np

from ..core import Waveforms
from ..values import TWO_PI, Array
from .model import StepperModel

REFERENCE_FREQUENCY = 30.0

Shape = Callable[[Array], Array]

_HARMONICS = np.arange(1, 7)
_RECOVERY_VOLTS = 30.0
_GRID = np.linspace(0, TWO_PI, 4097)


def grip(model: StepperModel, clamps: Array) -> Array:
    """Return how firmly clamps at these voltages hold the mover, from 0 to 1."""
    x = np.clip((clamps - model.touch) / (model.grip - model.touch), 0.0, 1.0)
    return x * x * (3 - 2 * x)


def carry(model: StepperModel, volts: Array, memory: Array, speed: Array) -> tuple[Array, Array]:
    """Return how far the shears carry the mover along a path of the four voltages, and their new memory.

    The mover follows the shears that hold it, each in proportion to its grip. With no grip it stays put.
    ``speed`` is the unsigned frequency between the path's points.
    """
    strokes = np.diff(volts[2:])
    if model.hysteresis:
        lag = np.array([_lag(row, start) for row, start in zip(strokes, memory, strict=True)])
        strokes = strokes - model.hysteresis * _RECOVERY_VOLTS * np.diff(lag)
        memory = lag[:, -1].copy()
    hold = grip(model, (volts[:2, 1:] + volts[:2, :-1]) / 2)
    gains = model.h0 * model.gain * np.array([1 + model.imbalance, 1 - model.imbalance])
    moves = gains @ (hold * strokes) / np.maximum(hold.sum(axis=0), 1e-300)
    if model.creep:
        moves *= (speed / REFERENCE_FREQUENCY) ** -model.creep
    return np.concatenate([[0.0], np.cumsum(moves)]), memory


def tapered(model: StepperModel, position: float, travel: Array) -> Array:
    """Return the travel from ``position`` when the gain changes along the way, as dx = (1 + slope·x)·du."""
    if not (slope := model.gain_slope):
        return travel
    return (1 / slope + position - model.position) * np.expm1(slope * travel)


def stopped(model: StepperModel, positions: Array) -> Array:
    """Return a path less what slips at the end stops. The mover leaves a stop as soon as the shears turn."""
    if model.end_stops is None:
        return positions
    low, high = model.end_stops
    positions = positions - np.maximum.accumulate(np.maximum(positions - high, 0.0))
    return np.minimum(positions + np.maximum.accumulate(np.maximum(low - positions, 0.0)), high)


def _lag(strokes: Array, start: float) -> Array:
    """Dahl hysteresis: a state that relaxes to ±1 with the distance that the voltage has gone one way."""
    lag = np.empty(len(strokes) + 1)
    lag[0] = start
    rising = strokes >= 0
    edges = [0, *(np.flatnonzero(np.diff(rising)) + 1), len(strokes)]
    for first, last in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
        goal = 1.0 if rising[first] else -1.0
        gone = np.abs(np.cumsum(strokes[first:last]))
        lag[first + 1 : last + 1] = goal + (lag[first] - goal) * np.exp(-gone / _RECOVERY_VOLTS)
    return lag


def smooth_shape(rng: np.random.Generator) -> Shape:
    """Draw a periodic function of the angle, of unit RMS, whose harmonics fall as 1/k."""
    cosines, sines = rng.standard_normal((2, len(_HARMONICS))) / _HARMONICS
    rms = math.sqrt((cosines @ cosines + sines @ sines) / 2)

    def shape(alpha: Array) -> Array:
        phase = np.multiply.outer(alpha, _HARMONICS)
        return (np.cos(phase) @ cosines + np.sin(phase) @ sines) / rms

    return shape


class Misalignment:
    """The disturbance d(α, f): one actuator's own ripple and contact bumps."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._forward, self._other, *self._rate = (smooth_shape(rng)(_GRID) for _ in range(4))
        self._bumps = rng.uniform(0.7, 1.3, (2, 4)) * rng.choice([-1.0, 1.0], (2, 4))
        self._cached: tuple[tuple[object, ...], Array] | None = None

    def __call__(self, model: StepperModel, waveforms: Waveforms, alpha: Array, frequency: Array) -> Array:
        backward = int(frequency[0] < 0)
        key = model, backward, waveforms.tables[:2].tobytes()
        if self._cached is None or self._cached[0] != key:
            self._cached = key, self._steady(model, waveforms, backward)
        turn = alpha % TWO_PI
        shape = np.interp(turn, _GRID, self._cached[1])
        if model.rate_ripple:
            excess = np.abs(frequency) / REFERENCE_FREQUENCY - 1
            shape += model.ripple * model.rate_ripple * excess * np.interp(turn, _GRID, self._rate[backward])
        return shape

    def _steady(self, model: StepperModel, waveforms: Waveforms, backward: int) -> Array:
        shape = self._forward
        if backward:
            shape = math.sqrt(1 - model.backward**2) * shape + model.backward * self._other
        shape = model.ripple * shape / shape[:-1].std()
        # Each clamp lands and lifts off where its own voltage takes its grip through one half.
        level = waveforms.at(_GRID)[:2] - (model.touch + model.grip) / 2
        for clamp, index in np.argwhere(np.diff(level > 0)):
            height = self._bumps[backward, 2 * clamp + int(level[clamp, index] > 0)]
            distance = (_GRID - _GRID[index] + math.pi) % TWO_PI - math.pi
            shape = shape + model.contact * height * np.exp(-((distance / model.contact_width) ** 2))
        return shape
