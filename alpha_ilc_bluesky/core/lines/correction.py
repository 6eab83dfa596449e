"""Learn along the line: each line's error corrects the next line in that direction."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ...values import TWO_PI, Array, Complex
from ..drive import Actuator, DriveLimits, ShearModel, Waveforms, smoothstep
from ..errors import CaptureError
from ..learn import Learner, quiet_waveforms
from .feedforward import Feedforward, reference_frequency, usable_models
from .planning import PlannedLine, Start, first_taught, sampled_line, table_line, uncorrected_line
from .screening import sound_samples, straight_line
from .trajectory import Trajectory

logger = logging.getLogger(__name__)

# Hz up to which errors are learned in full: a share of the lowest mode, at most the highest, and less if the
# modes are unknown.
_SHARE_OF_MODE = 1 / 3
_HIGHEST = 200.0
_UNKNOWN = 40.0
# Nothing is learned or played above this many times that bandwidth.
_STOP_BAND = 1.5
# Lines whose speeds differ by less than this share have the same correction.
_SAME_SPEED = 0.01
# The error of a turn is learned by half if its mean square is this many times that of the steady ripple.
_CLEAR_TURN = 10.0
# The gain stays at 1 while each line's error is under this share of the last, and then decays to its floor.
_CONVERGING, _DECAY, _LEAST_GAIN = 0.7, 0.6, 0.3
# An error this many times the last is passed over once, as a disturbance. If it comes again it is learned.
_OUTLIER = 4.0
# The bandwidth is cut when one tone is most of the error, and has grown this much from at least these steps.
_GROWTH, _QUIET = 2.5, 1e-3
# A tone is looked for from this share of the bandwidth up, and is this share of its frequency wide each way.
_LOWEST_TONE, _TONE_WIDTH = 1 / 8, 1 / 5
# A correction is at most this share of the line's length, plus this many steps.
_MOST_SHARE, _MOST_STEPS = 0.3, 0.25
# A line that starts this many rad from the last has its handovers elsewhere. See `trend_and_ripple`.
_SAME_ANGLE = 0.6
# With fewer steps than this, the mean over a line's steps would hold too much of the error after the turn.
_FEWEST_REPEATS = 8
_PHASES = 128  # points in a step at which that mean is taken


class _Conditions(NamedTuple):
    """What a correction holds for. Tables that the lines themselves teach may change."""

    sampled: bool
    models: tuple[ShearModel, ...]
    tables: Waveforms | None


@dataclass
class _Correction:
    """The correction for one direction and speed, in the sensor's m at seconds since the line's start."""

    conditions: _Conditions
    path: Trajectory
    angle: float
    bandwidth: float
    times: Array = field(default_factory=lambda: np.arange(2.0))
    correction: Array = field(default_factory=lambda: np.zeros(2))
    taught_from: float | None = None  # seconds into the line from which the learner learns, if it does
    gain: float = 1.0
    lines: int = 0
    last_error: float = math.inf
    least_ringing: float = math.inf

    def at(self, times: Array) -> Array:
        return np.interp(times, self.times, self.correction)

    def trend_and_ripple(self, angle: float) -> Array:
        """Return the correction's straight line and its periodic part, for a line that starts at ``angle``.

        Because of hysteresis, correcting the ripple changes the step length, and the straight line makes up
        for that. Keeping only the straight line would therefore give the next line the wrong speed.
        """
        trend, steps = _straight(self.times, self.correction), self.times * self.path.frequency
        if np.ptp(steps) < _FEWEST_REPEATS:
            return trend
        phase = np.rint(steps * _PHASES).astype(int) % _PHASES
        counts = np.maximum(np.bincount(phase, minlength=_PHASES), 1)
        repeating = np.bincount(phase, self.correction - trend, _PHASES) / counts
        moved = steps + (angle - self.angle) / TWO_PI
        return trend + np.interp(moved, np.arange(_PHASES) / _PHASES, repeating, period=1)

    def weigh(self, error: float) -> float:
        """Return the gain for a line with this RMS error; 0 for an outlier."""
        last, self.lines = self.last_error, self.lines + 1
        if error > _OUTLIER * last > 0:
            self.last_error, self.gain = math.inf, 1.0
            return 0.0
        # The first line follows a move and the later ones a turn, so their errors are not compared.
        self.last_error = error if self.lines > 1 else math.inf
        self.gain = max(self.gain * (1 if error < _CONVERGING * last else _DECAY), _LEAST_GAIN)
        return self.gain


class LineCorrector:
    """Plans one motor's lines, and learns a correction for each direction from their captures.

    With e the wanted position less the measured one, c ← Q·(c + gain·e / G). G is the stage's response, and
    Q a zero-phase low-pass filter that passes nothing near a resonance. With tables only, Q fits a straight
    line. The correction starts afresh at another speed, and the learner is never changed.
    """

    def __init__(self, feedforward: Feedforward) -> None:
        self._feedforward = feedforward
        self._learned: dict[bool, _Correction] = {}
        self._past_limits: tuple[tuple[ShearModel, ...], str, DriveLimits] | None = None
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

        ``learning`` says that the line will teach the learner, which is then left the ripple and the speed.
        """
        teaches = learning and first_taught(path, learner) is not None
        modelled = (usable_models(learner), f"{abs(path.velocity):.2g}", limits)
        models = modelled[0] if path.sampled and modelled != self._past_limits else ()
        reference = reference_frequency(learner, path.frequency) if models and not teaches else path.frequency
        tables = quiet_waveforms(learner, reference, limits)
        conditions = _Conditions(path.sampled, models, None if teaches else tables)
        learned = self._for(path, conditions, angle)
        learned.taught_from = first_taught(path, learner) if teaches else None
        start = Start(path, tables, limits, position, angle, learned.at)
        if not path.sampled:
            return table_line(start)
        shears = self._feedforward.shears(learner, tables, reference if models else None, angle, outputs)
        line, problem = sampled_line(start, replace(shears, in_step=not teaches), clip=not models)
        if problem and models:  # for all lines at this speed: with it on only some, no error would repeat
            logger.warning("lines are flown without the hysteresis model, with which %s", problem)
            self._past_limits = modelled
            return self.plan(path, learner, limits, position, angle, outputs, learning=learning)
        if problem and not self._warned:
            logger.warning(
                "lines are flown without the correction from earlier lines, with which %s", problem
            )
        self._warned = bool(problem)
        return uncorrected_line(start, shears) if problem else line

    def learn(self, line: PlannedLine, times: Array, positions: Array) -> str:
        """Learn from the sensor's capture of the line that was last planned in its direction.

        Return why it was passed over, or "" if it was not.
        """
        path, learned = line.trajectory, self._learned[line.trajectory.velocity > 0]
        try:
            grid, errors = _errors(line, np.asarray(times, dtype=float), np.asarray(positions, dtype=float))
        except CaptureError as fault:
            return str(fault)
        error = math.sqrt(np.mean(errors[(grid >= 0) & (grid <= path.duration)] ** 2))
        most = _MOST_SHARE * abs(path.end - path.start) + _MOST_STEPS * path.actuator.step_length
        if error > most:
            return f"it is {error:.3g} m off, which no correction could mend"
        if learned.taught_from is not None:  # leave the ripple to the learner, or it is corrected twice
            errors = _of_the_turn(grid, errors, learned.taught_from, 1 / abs(path.frequency))
        if path.sampled:
            _check_ringing(learned, grid, errors, path.actuator.step_length)
        change = (gain := learned.weigh(error)) * errors
        if path.sampled:
            change *= smoothstep(2 * (grid / path.ramp_time + 1))  # a walk starts from where the mover is
            correction = _filtered(path.actuator, grid, learned.at(grid), change, learned.bandwidth)
        else:
            correction = _straight(grid, learned.at(grid) + change)
        learned.times, learned.correction = grid, correction * (most / max(np.abs(correction).max(), most))
        return "" if gain else f"its error of {error:.3g} m is far above the last line's"

    def _for(self, path: Trajectory, conditions: _Conditions, angle: float) -> _Correction:
        """Return as much of this direction's correction as holds for the line."""
        last = self._learned.get(path.velocity > 0)
        learned = _Correction(conditions, path, angle, _bandwidth(path.actuator))
        if (
            last
            and last.conditions == conditions
            and abs(last.path.velocity / path.velocity - 1) < _SAME_SPEED
        ):
            shifted = abs(math.remainder(angle - last.angle, TWO_PI)) > _SAME_ANGLE
            if shifted or abs(path.start - last.path.start) > _SAME_ANGLE * path.actuator.slope:
                kept = last.trend_and_ripple(angle) if conditions.tables else 0 * last.times
                learned = replace(learned, bandwidth=last.bandwidth, times=last.times, correction=kept)
            else:
                learned = replace(last, angle=angle)
        self._learned[path.velocity > 0] = learned
        return learned


def _straight(times: Array, values: Array) -> Array:
    return straight_line(times, values)(times)


def _of_the_turn(times: Array, errors: Array, first: float, period: float) -> Array:
    """Return the errors without the ripple and the wrong speed that they show from the time ``first`` on."""
    steady = straight_line(times[times >= first], errors[times >= first])
    ripple = np.interp(times + period, times, errors) - steady(times + period)
    turn = steady(0.0) + np.where(times < first, errors - steady(times) - ripple, 0.0)
    # While the tables are still changing, so is the turn.
    size, changing = np.mean(turn**2), _CLEAR_TURN * np.var(errors[times >= first])
    return turn * (size / (size + changing) if size else 0.0)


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
    count = (
        next_fast_len(math.ceil((path.duration + 2 * margin) / path.interval), True) if path.sampled else 64
    )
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
    passed = hertz < _STOP_BAND * bandwidth
    hertz, spectrum = hertz[passed], spectrum[passed]
    if actuator.response:  # its inverse, but for a notch, where no drive would help
        gains = actuator.response(hertz)
        spectrum *= gains.conj() / np.maximum(np.abs(gains), 0.5) ** 2
    spectrum += _spectrum(grid, correction)[1][passed]
    spectrum *= smoothstep((_STOP_BAND - hertz / bandwidth) / (_STOP_BAND - 1))
    return np.fft.irfft(spectrum, 2 * len(grid) - 2)[: len(grid)]


def _check_ringing(learned: _Correction, grid: Array, errors: Array, step: float) -> None:
    """Put the bandwidth below a tone that grows from line to line, as one at an unknown resonance does."""
    hertz, spectrum = _spectrum(grid, errors)
    power = np.abs(spectrum / len(grid)) ** 2 / 2 * (hertz < 2 * learned.bandwidth)
    upper = power * (hertz > _LOWEST_TONE * learned.bandwidth)
    tone, ringing = hertz[upper.argmax()], max(math.sqrt(upper.sum()), _QUIET * step)
    narrow = 2 * upper[np.abs(hertz - tone) <= _TONE_WIDTH * tone].sum() > power.sum()
    if narrow and ringing > _GROWTH * learned.least_ringing:
        logger.warning("lines ring at %.0f Hz, so less is learned from them; commission again", tone)
        learned.bandwidth, learned.least_ringing = tone * _SHARE_OF_MODE, math.inf
    else:
        learned.least_ringing = min(learned.least_ringing, ringing)
