"""A simulated piezo-stepper with its sensor."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import Walk, Waveforms
from ..core.drive import frequency_along, wrap
from ..values import TWO_PI, Array, Frequency
from .dynamics import Complex, dynamics_of
from .faults import CAPTURE_FAULTS, corrupt
from .mechanics import Misalignment, carry, grip, smooth_shape, stopped, tapered
from .model import StepperModel, adjusted, preset_model
from .room import Room

MAX_PATH_POINTS = 20_000_000


@dataclass(frozen=True)
class Motion:
    """The true path of one walk.

    ``positions`` (m) are where a massless stage is at the unwrapped ``angles`` (rad), in the order walked.
    """

    walk: Walk
    angles: Array
    positions: Array
    began: float
    model: StepperModel
    room: Room
    clock: float
    knots: Array
    velocities: Array
    states: Complex

    def position(self, times: Array, sensed: bool = False) -> Array:
        """Return the true position at times since the walk began, also after its end."""
        sign = math.copysign(1, self.walk.ramp[0])
        position = np.interp(sign * self.walk.angle(times), sign * self.angles, self.positions)
        dynamics = dynamics_of(self.model)
        if len(dynamics.poles):
            at = np.maximum(np.searchsorted(self.knots, times, side="right") - 1, 0)
            since = np.maximum(times - self.knots[at], 0.0)
            states = dynamics.advance(self.states[at], since, self.velocities[at])
            position = position + (states @ (dynamics.sensed if sensed else dynamics.moved)).real
        return position + self.room.vibration(self.model, self.clock + times, sensed)


class SimulatedStepper:
    """A stepper that knows nothing but the four tables that it is given.

    Parameters
    ----------
    preset
        ``"ideal"``, ``"paper"``, ``"harsh"``, ``"resonant"`` or ``"mirror"``.
    seed
        Chooses the actuator's ripple, the noise and the faults.
    **effects
        Fields of `StepperModel` to change from the preset.

    Attributes
    ----------
    angle, position, outputs
        The resting angle (rad), the mover's true position (m) and the four voltages (None before any table).
    walks
        How many walks have moved it.
    dropped
        Whether both clamps have ever been open at once.
    largest_jump
        The largest step, in V, that loading tables has given any output.
    """

    def __init__(self, preset: str = "paper", seed: int = 0, **effects: Any) -> None:
        self.preset, self.seed = preset, seed
        self.model = adjusted(preset_model(preset), **effects)
        self._shapes, self._noise, self._readback, self._faults, self._wander, room = (
            np.random.default_rng(stream) for stream in np.random.SeedSequence(seed).spawn(6)
        )
        self._room = Room(room)
        self._last: Motion | None = None
        self._now, self._readings = 0.0, 0
        self._ringing = np.zeros(len(dynamics_of(self.model).poles), complex)
        self._misalignment = Misalignment(self._shapes)
        self.angle, self.position = 0.0, self.model.position
        self.outputs: Array | None = None
        self.walks, self.dropped, self.largest_jump = 0, False, 0.0
        self._memory = np.ones(2)  # it last walked forward
        self._clock = 0.0
        self._captures = 0
        self._pending: dict[int, str] = {}
        self._previous = np.empty(0), np.empty(0)

    def adjust(self, **effects: Any) -> None:
        """Change effects from now on."""
        before, self.model = self.model, adjusted(self.model, **effects)
        if not np.array_equal(dynamics_of(before).poles, poles := dynamics_of(self.model).poles):
            self._ringing = np.zeros(len(poles), complex)

    def realign(self) -> None:
        """Draw a new ripple, as if the actuator had been knocked."""
        self._misalignment = Misalignment(self._shapes)

    def inject(self, fault: str, *, after: int = 0, times: int = 1) -> None:
        """Spoil ``times`` captures in a row with one of `CAPTURE_FAULTS`, once ``after`` more have passed."""
        if fault not in CAPTURE_FAULTS:
            raise ValueError(f"there is no capture fault {fault!r}; choose from {', '.join(CAPTURE_FAULTS)}")
        first = self._captures + after
        self._pending.update(dict.fromkeys(range(first, first + times), fault))

    def load(self, waveforms: Waveforms) -> None:
        """Set the outputs to the tables' values at the resting angle. A step in them jerks the mover."""
        outputs = waveforms.at(self.angle)
        if self.outputs is not None and (jump := float(np.abs(outputs - self.outputs).max())) > 1e-12:
            self.largest_jump = max(self.largest_jump, jump)
            path = np.column_stack([self.outputs, outputs])
            travel, self._memory = carry(self.model, path, self._memory, np.array([30.0]))
            self.position += travel[-1]
            self._ringing = self._ringing + travel[-1]
        self.outputs = outputs

    def walk(self, walk: Walk, until: float | None = None) -> Motion:
        """Walk to the end, or until stopped ``until`` seconds in."""
        self.angle = wrap(walk.start)
        self.load(walk.waveforms)
        elapsed = walk.duration if until is None else min(max(until, 0.0), walk.duration)
        end = walk.end if elapsed == walk.duration else float(walk.angle(elapsed))
        angles, volts, travel, self._memory = self._path(walk, end, self._memory)
        if self.model.wander:
            slow = smooth_shape(self._wander, 0.8 * angles)
            travel += self.model.wander * (slow - slow[0])
        positions = stopped(self.model, self.position + travel)
        dynamics, pause = dynamics_of(self.model), self.model.pause
        knots, velocities, states = np.empty(0), np.empty(0), np.empty((0, 0), complex)
        if len(dynamics.poles):
            progress = (angles - walk.start) / (walk.end - walk.start)
            knots = (angles - walk.start) / (math.pi * (walk.ramp[0] + frequency_along(walk.ramp, progress)))
            knots = np.append(-pause, knots)
            gaps = np.diff(knots)
            velocities = np.diff(positions, prepend=positions[0]) / np.where(gaps > 0, gaps, np.inf)
            states = dynamics.along(self._ringing, gaps, velocities)
            velocities, self._ringing = np.append(velocities, 0.0), states[-1]
        motion = Motion(
            walk,
            angles,
            positions,
            self._clock,
            self.model,
            self._room,
            self._now + pause,
            knots,
            velocities,
            states,
        )
        self._now, self._readings = self._now + pause + elapsed, 0
        self.dropped |= bool((grip(self.model, volts[:2].max(axis=0)) == 0).any())
        self.angle, self.position, self.outputs = wrap(end), float(motion.positions[-1]), volts[:, -1]
        self._clock += elapsed
        self.walks += 1
        return motion

    def measure(self, motion: Motion, times: Array) -> Array:
        """Return what a faultless sensor reads at times since a walk began."""
        positions = motion.position(times - self.model.delay, sensed=True)
        positions = positions + self._room.sensor_error(self.model, motion.clock + times, positions)
        return self._sense(positions, motion.began + times, self._noise)

    def capture(self, motion: Motion, times: Array) -> tuple[Array, Array]:
        """Return a capture's times and readings, with any fault that is due."""
        capture = times, self.measure(motion, times)
        if fault := self._pending.pop(self._captures, None):
            capture = corrupt(fault, *capture, self._previous, self._faults)
        self._captures += 1
        self._previous = capture
        return capture

    def read(self, walk: Walk | None = None, elapsed: float = 0.0) -> float:
        """Return one sensor reading of the mover at rest, or ``elapsed`` seconds into a walk from here."""
        position = self.position
        if walk is not None:
            position += self._path(walk, float(walk.angle(elapsed)), self._memory)[2][-1]
        self._readings += 1
        rested, dynamics = self._readings * self.model.pause, dynamics_of(self.model)
        position += (dynamics.advance(self._ringing, rested) @ dynamics.sensed).real
        position += self._room.vibration(self.model, self._now + rested, sensed=True)
        position += self._room.sensor_error(self.model, self._now + rested, position)
        return float(self._sense(np.array([position]), self._clock, self._readback)[0])

    def true_ripple(self, waveforms: Waveforms, frequency: Frequency, slope: float = 3e-7) -> float:
        """Return the true RMS of position − slope·α about its mean, over one step of steady walking.

        No sensor is involved and nothing moves. It is for judging learners, never for feeding them.
        """
        walk = Walk(waveforms, frequency)
        memory = self._path(walk, walk.end, self._memory)[3]
        angles, _, travel, _ = self._path(walk, walk.end, memory)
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

    def _path(self, walk: Walk, end: float, memory: Array) -> tuple[Array, Array, Array, Array]:
        """Return the angles of the table points passed, the voltages and travel there, and the new memory."""
        pitch = TWO_PI / len(walk.waveforms.clamp1)
        low, high = sorted((walk.start, end))
        if (high - low) / pitch > MAX_PATH_POINTS:
            raise ValueError(
                f"{walk.steps:g} steps pass more than {MAX_PATH_POINTS} table points; walk fewer"
            )
        inside = np.arange(math.floor(low / pitch + 1e-6) + 1, math.ceil(high / pitch - 1e-6)) * pitch
        angles = np.concatenate([[walk.start], inside if end > walk.start else inside[::-1], [end]])
        progress = (angles - walk.start) / (walk.end - walk.start)
        frequency = frequency_along(walk.ramp, progress)
        volts = walk.waveforms.at(angles)
        travel, memory = carry(self.model, volts, memory, np.abs(frequency[1:]))
        ripple = self._misalignment(self.model, walk.waveforms, angles, frequency)
        return angles, volts, tapered(self.model, self.position, travel) + ripple - ripple[0], memory

    def _sense(self, positions: Array, clock: Array | float, rng: np.random.Generator) -> Array:
        model = self.model
        reading = positions + model.drift * clock + model.noise * rng.standard_normal(len(positions))
        if model.quantum:
            reading = np.round(reading / model.quantum) * model.quantum
        return model.sensor_scale * reading
