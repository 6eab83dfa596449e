"""A simulated piezo-stepper with its sensor."""

import copy
import math
import threading
import time
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import Walk, Waveforms
from ..core.drive import wrap
from ..values import TWO_PI, Array, Frequency, positive
from .dynamics import Complex, dynamics_of
from .environment import Environment
from .mechanics import Misalignment, smooth_shape, stopped
from .model import adjusted, preset_model
from .motion import Motion
from .sensor import Sensor, SensorFault
from .stage import Drive, Stage, StageState, drive_between, points_per_second

MAX_PATH_POINTS = 20_000_000

# Points worked out at once. In real time a reading may have to wait for one segment.
_SEGMENT_POINTS, _REAL_TIME_SEGMENT_POINTS = 2**19, 2**13

_LOCK = threading.RLock()  # one for all steppers, so that a stepper can be copied


class SimulatedStepper:
    """A stepper that knows nothing but the four voltages that it is given.

    Parameters
    ----------
    preset
        ``"walker"``, ``"ideal"``, ``"paper"``, ``"harsh"``, ``"resonant"`` or ``"mirror"``.
    seed
        Chooses the actuator's ripple, the vibration, the noise and the faults.
    real_time
        Whether the stage's clock follows the wall clock. If not, walks are the model's ``pause`` apart, and
        so are readings at rest. Readings do not delay the next walk, so they change no capture.
    **effects
        Fields of `StepperModel` to change from the preset, and ``mass``: a preset whose mass to take.

    Attributes
    ----------
    angle, position, outputs
        The resting angle (rad), where the last walk left the mover (m) and the four voltages (None before
        any table).
    walks
        How many walks have moved it.
    epoch
        In real time, the `time.monotonic` at which the stage's clock began.
    dropped
        Whether both clamps have ever been open at once.
    largest_jump
        The largest step, in V, that loading tables has given any output.
    """

    def __init__(
        self, preset: str = "paper", seed: int = 0, *, real_time: bool = False, **effects: Any
    ) -> None:
        self.preset = preset
        self.seed = seed
        self.real_time = real_time
        self.model = adjusted(preset_model(preset), **effects)
        self.model.check_inside(self.model.position)
        self._shapes, noise, readback, faults, self._wander, environment = (
            np.random.default_rng(stream) for stream in np.random.SeedSequence(seed).spawn(6)
        )
        self._misalignment, self._environment = Misalignment(self._shapes), Environment(environment)
        self._sensor = Sensor(self._environment, noise, readback, faults)
        self._walker = None
        self._memory: Any = np.ones(2)  # it last walked forward
        if self.model.first_principles:
            from .walker import Walker  # only the walker needs numba, which is slow to import

            self._walker, self._memory = Walker(self._shapes), None
        self.angle, self.position = 0.0, self.model.position
        self.outputs: Array | None = None
        self.walks = 0
        self.dropped = False
        self.largest_jump = 0.0
        self._extent = self.position, self.position
        self._motion: Motion | None = None  # the walk under way
        self._recent: deque[Motion] = deque(maxlen=8)  # in real time, the last walks to have begun
        self._walked = 0.0
        self.epoch = time.monotonic()
        self._rested = 0.0  # when the outputs last changed
        self._waited = 0.0  # how long the readback has been read since
        self._ringing, self._poles = np.empty(0, complex), np.empty(0, complex)
        self._held = math.nan, math.nan  # a slow readback's last update: its time and its value

    def adjust(self, **effects: Any) -> None:
        """Change effects: the sensor's at once, and the stage's from the next walk."""
        with _LOCK:
            model = adjusted(self.model, **effects)
            model.check_inside(self.position)
            if self.real_time and self._motion is None:  # the rest so far was under the old effects
                self._set_state(self._state_at(self._now()))
            self.model = model

    def rest(self, seconds: float) -> None:
        """Let the stage creep, drift and ring for this long at once, as if that time had passed."""
        with _LOCK:
            if self._motion is not None:
                raise RuntimeError("the stepper is still walking; finish that walk first")
            self.epoch -= positive("seconds", seconds, or_zero=True)
            self._set_state(self._state_at(self._now() if self.real_time else self._rested + seconds))

    def realign(self) -> None:
        """Draw a new ripple, or the walker's tilts and height offset, as after a blow to the actuator."""
        self._misalignment = Misalignment(self._shapes)
        if self._walker:
            self._walker = copy.copy(self._walker)  # earlier motions keep the old one
            self._walker.realign(self._shapes)

    def inject(self, fault: str, *, after: int = 0, times: int = 1) -> None:
        """Spoil ``times`` captures in a row with one of `CAPTURE_FAULTS`, once ``after`` more have passed."""
        self._sensor.inject(fault, after, times)

    def fail(self, fault: str, *, after: float = 0.0, size: float | None = None) -> SensorFault:
        """Break the readback and the captures with one of `SENSOR_FAULTS`, until `mend`.

        It begins ``after`` more seconds of walking. ``size``, in m, is that of a jump or a wild reading, or
        the span of a counter that wraps.
        """
        with _LOCK:
            self._update_readback(self._now())
            broken = self._sensor.fail(fault, self.walked + positive("after", after, or_zero=True), size)
            self._begin_faults(self._now())
            return broken

    def mend(self) -> None:
        """End every sensor fault, and cancel those to come."""
        self._sensor.faults = []

    def load(self, waveforms: Waveforms) -> None:
        """Set the outputs to the tables' values at the resting angle. A step in them jerks the mover."""
        self._step_to(waveforms.at(self.angle), waveforms)

    def prepare(self, walk: Walk) -> None:
        """Set the outputs to a walk's first voltages. A step in them jerks the mover."""
        self._step_to(walk.voltages(0.0), walk.waveforms)

    def _step_to(self, outputs: Array, waveforms: Waveforms) -> None:
        with _LOCK:
            now = self._now() if self.real_time else self._rested
            if self.outputs is None and self._walker:
                self._memory = self._walker.at_rest(self.model, outputs)
                self._state_at(now)  # compile now, and not in the middle of the first walk
            if self.outputs is not None and (jump := float(np.abs(outputs - self.outputs).max())) > 1e-12:
                self.largest_jump = max(self.largest_jump, jump)
                self._update_readback(now)
                before, volts = self._state_at(now), np.column_stack([self.outputs, outputs])
                step = Drive(waveforms, np.full(2, now), np.zeros(2), np.zeros(2), volts)
                travel, memory = self._stage().travel(step, before)
                position = float(stopped(self.model, before.position + travel)[-1])
                self._set_state(
                    StageState(now, position, memory, before.ringing + (position - before.position))
                )
            self.outputs = outputs

    def check(self, walk: Walk) -> None:
        """Raise ValueError if a walk is too long to work out at once. In real time none is."""
        if not self.real_time and walk.duration * points_per_second(walk) > MAX_PATH_POINTS:
            raise ValueError(
                f"{walk.steps:g} steps in {walk.duration:g} s pass more than {MAX_PATH_POINTS} table points "
                "or samples; walk fewer, or in real time"
            )

    def walk(self, walk: Walk, until: float | None = None) -> Motion:
        """Walk to the end, or until stopped ``until`` seconds in, and take no time over it."""
        with _LOCK:
            self.start(walk)
            return self.finish(walk.duration if until is None else until)

    def start(self, walk: Walk) -> Motion:
        """Begin a walk. In real time, readings follow it until `finish`."""
        with _LOCK:
            if self._motion is not None:
                raise RuntimeError("the stepper is still walking; finish that walk first")
            self.check(walk)
            self.angle = wrap(walk.start)
            self.prepare(walk)
            now = self._now() if self.real_time else self._rested + self.model.pause
            self._update_readback(now)
            self._motion = self._plan(walk, now, wanders=bool(self.model.wander))
            if self.real_time:
                self._recent.append(self._motion)
            return self._motion

    def finish(self, until: float | None = None) -> Motion:
        """End the walk under way: ``until`` seconds in, or else where it is now."""
        with _LOCK:
            if (motion := self._motion) is None:
                raise RuntimeError("the stepper is not walking; start a walk first")
            motion.stop(self._now() - motion.clock if until is None else until)
            end, (low, high), dropped = motion.outcome()
            ended = motion.clock + motion.elapsed
            self._begin_faults(ended)
            self._update_readback(ended)
            self._motion, self._poles = None, motion.poles
            self._walked += motion.elapsed
            self._set_state(end._replace(time=ended))
            if not self.real_time:  # what follows waits for the capture to end
                self._set_state(self._state_at(ended + motion.walk.linger))
            self._extent = min(self._extent[0], low), max(self._extent[1], high)
            self.angle, self.outputs = wrap(motion.end), motion.walk.voltages(motion.elapsed)
            self.dropped |= dropped
            self.walks += 1
            return motion

    def measure(self, motion: Motion, times: Array) -> Array:
        """Return what the sensor reads at times since a walk began."""
        with _LOCK:
            self._begin_faults(self._now())
            positions = motion.position(times - self.model.delay, sensed=True)
            return self._sensor.read(
                self.model, positions, motion.clock + times, motion.began + times, "capture"
            )

    def capture(self, motion: Motion, times: Array, offsets: ArrayLike = (0.0,)) -> tuple[Array, Array]:
        """Return a capture's times and readings, with any capture fault that is due.

        Each reading is the mean of those taken at ``offsets`` from its time.
        """
        parts = np.array_split(times, np.size(offsets))  # none holds more samples than the result
        blocks = (np.add.outer(part, offsets) for part in parts)
        means = [self.measure(motion, block.ravel()).reshape(block.shape).mean(axis=1) for block in blocks]
        return self._sensor.deliver(times, np.concatenate(means))

    def read(self, walk: Walk | None = None, elapsed: float = 0.0) -> float:
        """Return the readback now, or as it would be ``elapsed`` seconds into a ``walk`` from here."""
        with _LOCK:
            if walk is not None:
                motion = self._plan(walk, self._now(), wanders=False)
                motion.stop(elapsed)
                return self._reading(motion.clock + elapsed, motion)
            self._waited += self.model.pause
            if not self.model.readback_rate:
                return self._reading(self._now(), self._motion)
            self._update_readback(self._now())
            return self._held[1]

    @property
    def walked(self) -> float:
        """The seconds that it has spent walking, up to now."""
        with _LOCK:
            return self._walked_by(self._now(), self._motion)

    @property
    def extent(self) -> tuple[float, float]:
        """The lowest and highest position in m, over all walks that have ended and now."""
        with _LOCK:
            now = self.true_position()
            return min(self._extent[0], now), max(self._extent[1], now)

    def true_position(self) -> float:
        """Return where the stage is now, ringing and vibration included. No sensor is involved."""
        with _LOCK:
            return self._position(self._now(), self._motion, sensed=False)

    def true_past(self, times: Array) -> Array:
        """Return where the stage was at times of `time.monotonic`. In real time it recalls eight walks."""
        with _LOCK:
            clocks, path = times - self.epoch, np.full(np.shape(times), self.true_position())
            which = np.searchsorted([motion.clock for motion in self._recent][1:], clocks)
            for index, motion in enumerate(self._recent):
                if (during := which == index).any():
                    path[during] = motion.position(clocks[during] - motion.clock)
            return path

    def true_ripple(self, waveforms: Waveforms, frequency: Frequency, slope: float = 3e-7) -> float:
        """Return the true RMS of position − slope·α about its mean, over one step of steady walking.

        The start's ringing has died, and what does not repeat is left out. No sensor is involved and nothing
        moves. It is for judging learners, never for feeding them.
        """
        walk = Walk(waveforms, frequency)
        drive = drive_between(walk, 0.0, walk.duration)
        angles, travel = drive.angles, self._stage().steady_step(drive, self._state())
        travel -= travel[0]
        dynamics = dynamics_of(self.model)
        if len(dynamics.poles):
            line = np.linspace(0, travel[-1], len(travel))
            spectrum = np.fft.rfft((travel - line)[:-1])
            spectrum *= dynamics.response(np.arange(len(spectrum)) / walk.duration, dynamics.moved)
            travel = line + np.resize(np.fft.irfft(spectrum, len(line) - 1), len(line))
        return float(np.std(travel - slope * angles))

    def true_response(self, hertz: ArrayLike) -> Complex:
        """Return the complex gain that the sensor sees: amplifier, modes, lags, sensor filter and delay.

        It is 1 at 0 Hz. It is for judging an identification, never for feeding a learner.
        """
        dynamics, hertz = dynamics_of(self.model), np.asarray(hertz, dtype=float)
        return dynamics.response(hertz, dynamics.sensed) * np.exp(-1j * TWO_PI * hertz * self.model.delay)

    def _now(self) -> float:
        if self.real_time:
            return max(time.monotonic() - self.epoch, self._rested)
        return self._motion.clock if self._motion else self._rested + self._waited

    def _stage(self) -> Stage:
        return Stage(self.model, self._misalignment, self._environment, self._walker)

    def _state(self) -> StageState:
        poles = dynamics_of(self.model).poles
        if poles is not self._poles and not np.array_equal(poles, self._poles):  # new modes start at rest
            self._poles, self._ringing = poles, np.zeros(len(poles), complex)
        return StageState(self._rested, self.position, self._memory, self._ringing)

    def _set_state(self, state: StageState) -> None:
        self._rested, self.position, self._memory, self._ringing = state
        self._waited = 0.0

    def _state_at(self, clock: float) -> StageState:
        return self._stage().rested(self._state(), clock)

    def _plan(self, walk: Walk, clock: float, wanders: bool) -> Motion:
        points = _REAL_TIME_SEGMENT_POINTS if self.real_time else _SEGMENT_POINTS
        wander = smooth_shape(self._wander) if wanders else None
        return Motion(self._stage(), walk, self._state(), self._walked, clock, points, wander)

    def _walked_by(self, clock: float, motion: Motion | None) -> float:
        return self._walked + (min(max(clock - motion.clock, 0.0), motion.elapsed) if motion else 0.0)

    def _position(self, clock: float, motion: Motion | None, sensed: bool) -> float:
        if motion:
            return float(motion.position(clock - motion.clock - sensed * self.model.delay, sensed=sensed))
        dynamics, state = dynamics_of(self.model), self._state()
        shares = dynamics.sensed if sensed else dynamics.moved
        ringing = (dynamics.advance(state.ringing, max(clock - state.time, 0.0)) @ shares).real
        # Readings do not delay the next walk, so they must not see creep that it will not start from.
        crept = clock if self.real_time else min(clock, state.time + self.model.pause)
        position = self._stage().resting(state, np.array([crept]))[0][0]
        return float(position + ringing + self._environment.vibration(self.model, np.array(clock), sensed))

    def _reading(self, clock: float, motion: Motion | None) -> float:
        self._begin_faults(clock)
        position, walked = self._position(clock, motion, sensed=True), self._walked_by(clock, motion)
        positions, clocks, walks = np.array([[position], [clock], [walked]])
        return float(self._sensor.read(self.model, positions, clocks, walks, "readback")[0])

    def _update_readback(self, clock: float) -> None:
        """Take a slow readback's latest update, if that is still to do. Call it before the motion changes."""
        if rate := self.model.readback_rate:
            update = math.floor(clock * rate) / rate
            if update != self._held[0]:
                self._held = update, self._reading(update, self._motion)

    def _begin_faults(self, clock: float) -> None:
        """Tell each sensor fault that is due by now where the mover was when it began."""
        motion = self._motion
        for fault in self._sensor.faults:
            if fault.position is None and fault.start <= self._walked_by(clock, motion):
                at = motion.clock + fault.start - motion.began if motion else clock
                reading = self._position(at, motion, sensed=True) + self.model.drift * fault.start
                direction = math.copysign(1, motion.walk.end - motion.walk.start) if motion else 1.0
                fault.begin(self._position(at, motion, sensed=False), reading, direction)
