"""Learn along the line: each line's error corrects the next line in that direction."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from ...values import Array, Complex
from ..drive import (
    Actuator,
    DriveLimits,
    ShearModel,
    Waveforms,
    grip_shares,
    smoothstep,
    table_steps,
)
from ..errors import CaptureError
from ..learn import Learner, quiet_waveforms
from .contact import summed_along
from .feedforward import Feedforward, Shears, reference_frequency, usable_models
from .planning import PlannedLine, sampled_line, table_line, unteachable_steps
from .screening import sound_samples
from .trajectory import Trajectory

logger = logging.getLogger(__name__)

# Hz up to which errors are learned in full: a share of the lowest mode, at most the highest, and less if the
# modes are unknown. Nothing is learned or played above 1.5 times that.
_SHARE_OF_MODE, _HIGHEST, _UNKNOWN = 1 / 3, 200.0, 40.0
# The gain stays at 1 while each line's error is under this share of the last, and then decays to its floor.
_CONVERGING, _DECAY, _LEAST_GAIN = 0.7, 0.6, 0.3
# An error this many times the last is passed over once, as a disturbance. If it comes again it is learned.
_OUTLIER = 4.0
# The bandwidth is cut when the upper part of the error has grown by this factor, and makes up most of it.
_GROWTH = 2.5
# A correction is at most this share of the line's length, plus this many steps.
_MOST_SHARE, _MOST_STEPS = 0.5, 0.25


@dataclass
class _Learned:
    """The correction for one direction and speed, in the sensor's m at seconds since the line's start."""

    velocity: float
    sampled: bool
    models: tuple[ShearModel, ...]
    tables: Waveforms
    bandwidth: float
    times: Array
    correction: Array
    gain: float = 1.0
    lines: int = 0
    last_error: float = math.inf
    least_ringing: float = math.inf

    def at(self, times: Array) -> Array:
        return np.interp(times, self.times, self.correction)


class LineCorrector:
    """Plans one motor's lines, and learns a correction for each direction from their captures.

    With e the wanted position less the measured one, c ← Q·(c + gain·e / G). G is the stage's response, and
    Q a zero-phase low-pass filter that passes nothing near a resonance. With tables only, Q fits a straight
    line. The correction starts afresh at another speed, and the learner is never changed.
    """

    def __init__(self, feedforward: Feedforward) -> None:
        self._feedforward = feedforward
        self._learned: dict[bool, _Learned] = {}
        self._warned = False

    def plan(
        self,
        path: Trajectory,
        learner: Learner,
        limits: DriveLimits,
        position: float,
        angle: float,
        outputs: Array | None,
        *,
        learning: bool = False,
    ) -> PlannedLine:
        """Return the line's walk from ``position``, ``angle`` and ``outputs``, where the mover rests.

        ``learning`` says that the line will teach the learner, whose tables must then hold at its own speed.
        """
        teaches = learning and unteachable_steps(path, learner) is not None
        reference = (
            reference_frequency(learner, path.frequency) if path.sampled and not teaches else path.frequency
        )
        tables = quiet_waveforms(learner, reference, limits)
        correction = self._for(path, learner, tables, angle).at
        if not path.sampled:
            return table_line(path, tables, limits, position, angle, correction)

        def shears(modelled: bool) -> Shears:
            found = self._feedforward.shears(learner, tables, reference if modelled else None, angle, outputs)
            return replace(found, in_step=not teaches)

        line, without = sampled_line(path, tables, limits, position, angle, correction, shears)
        if without and not self._warned:
            logger.warning("lines are flown without %s", without)
        self._warned = bool(without)
        return line

    def learn(self, line: PlannedLine, times: Array, positions: Array) -> str:
        """Learn from the sensor's capture of the line that was last planned in its direction.

        Return why it was passed over, or "" if it was not.
        """
        path, learned = line.trajectory, self._learned[line.trajectory.velocity > 0]
        try:
            grid, errors = _errors(line, np.asarray(times, dtype=float), np.asarray(positions, dtype=float))
        except CaptureError as fault:
            return str(fault)
        inside = errors[(grid >= 0) & (grid <= path.duration)]
        error, last = math.sqrt(np.mean(inside**2)), learned.last_error
        most = _MOST_SHARE * abs(path.end - path.start) + _MOST_STEPS * path.actuator.step_length
        if error > most:
            return f"it is {error:.3g} m off, which no correction could mend"
        if path.sampled:
            _watch_ringing(learned, grid, errors)
        if outlier := error > _OUTLIER * last > 0:
            learned.last_error, learned.gain, errors = math.inf, 1.0, 0 * errors
        else:
            # The first line follows a move, and the later ones a turn, so it is no measure for them.
            learned.last_error, learned.lines = error if learned.lines else math.inf, learned.lines + 1
            learned.gain = max(learned.gain * (1 if error < _CONVERGING * last else _DECAY), _LEAST_GAIN)
        if path.sampled:
            errors = errors * smoothstep(2 * (grid / path.ramp_time + 1))  # the start is where the mover was
            correction = _filtered(
                path.actuator, grid, learned.at(grid), learned.gain * errors, learned.bandwidth
            )
        else:
            correction = Polynomial.fit(grid, learned.at(grid) + learned.gain * errors, 1)(grid)
        learned.times, learned.correction = grid, correction * (most / max(np.abs(correction).max(), most))
        return f"its error of {error:.3g} m is far above the last line's" if outlier else ""

    def _for(self, path: Trajectory, learner: Learner, tables: Waveforms, angle: float) -> _Learned:
        """Return this line's correction, less what the tables have taken over since the last line."""
        learned, models = self._learned.get(path.velocity > 0), usable_models(learner)
        same = learned and (learned.sampled, learned.models) == (path.sampled, models)
        if not learned or not same or not math.isclose(learned.velocity, path.velocity, rel_tol=0.01):
            bandwidth = _bandwidth(path.actuator)
            learned = _Learned(
                path.velocity, path.sampled, models, tables, bandwidth, np.zeros(1), np.zeros(1)
            )
            self._learned[path.velocity > 0] = learned
        elif tables != learned.tables:
            learned.correction = learned.correction - _taken_over(path, learned, tables, angle)
            learned.tables = tables
        return learned


def _bandwidth(actuator: Actuator) -> float:
    if not (response := actuator.response):
        return _UNKNOWN
    return min(_HIGHEST, _SHARE_OF_MODE * min([response.band, *(mode.frequency for mode in response.modes)]))


def _errors(line: PlannedLine, times: Array, positions: Array) -> tuple[Array, Array]:
    """Return even times since the line's start, and the mean of the error around each."""
    if times.ndim != 1 or times.shape != positions.shape:
        raise CaptureError(f"it has {positions.size} positions and {times.size} times")
    path, times = line.trajectory, times - line.trajectory.actuator.delay
    margin = path.ramp_time if path.sampled else 0.0
    near = ~((times < line.window[0] - margin) | (times > line.window[1] + margin))
    times, positions = sound_samples(
        path.actuator, times[near], positions[near], line.wanted(times[near]), line.window
    )
    errors, times = line.wanted(times) - positions, times - line.window[0]
    count = math.ceil((path.duration + 2 * margin) / path.interval) if path.sampled else 64
    grid, interval = np.linspace(-margin, path.duration + margin, count + 1, retstep=True)
    # The integral of the error serves a sensor that is slower than the grid as well as one that is quicker.
    edges = np.append(grid - interval / 2, grid[-1] + interval / 2)
    times, errors = np.concatenate([[edges[0]], times, [edges[-1]]]), np.pad(errors, 1, mode="edge")
    integral = np.append(0.0, np.cumsum(np.diff(times) * (errors[1:] + errors[:-1]) / 2))
    return grid, np.diff(np.interp(edges, times, integral)) / interval


def _spectrum(grid: Array, values: Array) -> tuple[Array, Complex]:
    """Return the frequencies and the spectrum of values that are mirrored, so that their ends meet."""
    mirrored = np.concatenate([values, values[-2:0:-1]])
    return np.fft.rfftfreq(len(mirrored), grid[1] - grid[0]), np.fft.rfft(mirrored)


def _filtered(actuator: Actuator, grid: Array, correction: Array, change: Array, bandwidth: float) -> Array:
    hertz, spectrum = _spectrum(grid, change)
    passed = hertz < 1.5 * bandwidth
    hertz, spectrum = hertz[passed], spectrum[passed]
    if actuator.response:  # its inverse, but for a notch, where no drive would help
        gains = actuator.response(hertz)
        spectrum *= gains.conj() / np.maximum(np.abs(gains), 0.5) ** 2
    spectrum += _spectrum(grid, correction)[1][passed]
    return np.fft.irfft(spectrum * smoothstep(3 - 2 * hertz / bandwidth), 2 * len(grid) - 2)[: len(grid)]


def _watch_ringing(learned: _Learned, grid: Array, errors: Array) -> None:
    """Put the bandwidth below an error that grows from line to line, as one at an unknown resonance does."""
    hertz, spectrum = _spectrum(grid, errors)
    power = np.abs(spectrum / len(grid)) ** 2 * (hertz < 2 * learned.bandwidth)
    upper = power * (hertz > learned.bandwidth / 4)
    ringing = math.sqrt(upper.sum())
    if ringing > _GROWTH * learned.least_ringing and 2 * upper.sum() > power.sum():
        learned.bandwidth, learned.least_ringing = hertz[upper.argmax()] * _SHARE_OF_MODE, math.inf
        logger.warning(
            "lines ring at %.0f Hz, so less is learned from them; commission again", hertz[upper.argmax()]
        )
    else:
        learned.least_ringing = min(learned.least_ringing, ringing)


def _taken_over(path: Trajectory, learned: _Learned, tables: Waveforms, angle: float) -> Array:
    """Return the motion that new tables add to the old ones' along a line, in the sensor's m."""
    actuator, times = path.actuator, learned.times
    changes = table_steps(tables.tables[2:] - learned.tables.tables[2:]) * grip_shares(
        actuator, tables.tables
    )
    added = actuator.sensor_sign * actuator.h0 * changes.sum(axis=0)
    if not path.sampled:  # only the change of the step length is in a straight line
        return added.sum() * (path.frequency * times + math.copysign(path.run_up, path.frequency))
    return summed_along(added, angle + actuator.sensor_sign * path.travel(times) / actuator.slope)
