"""The simulator's physics behind a converter: for stand-ins that receive samples, not tables."""

import numpy as np
from scipy.signal import lfilter

from alpha_ilc_bluesky.sim import SimulatedStepper
from alpha_ilc_bluesky.sim.dynamics import dynamics_of
from alpha_ilc_bluesky.sim.environment import Environment
from alpha_ilc_bluesky.sim.mechanics import Misalignment, carry, grip, stopped, tapered


class SampledStage:
    """A stage whose four voltages step at each clock edge and hold in between.

    ``judge`` is a `SimulatedStepper` with the same ripple, for ``true_ripple`` and ``true_response``.
    Positions are those that the sensor sees, before its white noise. The model's delay is left out.
    """

    def __init__(self, preset="paper", seed=0, *, four_phase=False, **effects):
        self.judge = SimulatedStepper(preset, seed, **effects)
        self.model, self.four_phase = self.judge.model, four_phase
        streams = [np.random.default_rng(stream) for stream in np.random.SeedSequence(seed).spawn(6)]
        self._misalignment, self._environment = Misalignment(streams[0]), Environment(streams[5])
        self._dynamics = dynamics_of(self.model)
        self._ringing, self._memory = np.zeros(len(self._dynamics.poles), complex), np.ones(2)
        self.volts, self.position, self.clock = np.zeros(4), self.model.position, 0.0
        self.largest_jump, self.dropped, self.gripped = 0.0, False, False

    def rest(self, seconds=0.0):
        """Let time pass, and return the position then."""
        self._ringing = self._dynamics.advance(self._ringing, seconds)
        self.clock += seconds
        return float(self._sensed(self.position, self._ringing, np.array(self.clock)))

    def play(self, volts, rate, angles=None, frequency=30.0, tables=None):
        """Put out (4, n) volts at the terminals; return the position at each edge, before its update.

        ``angles`` holds the n + 1 unwrapped angles before and after each sample. With the signed
        ``frequency`` and the clamps in ``tables``, they select the ripple; without them there is none.
        """
        path = np.column_stack([self.volts, volts])
        self.volts = path[:, -1]
        self.largest_jump = max(self.largest_jump, np.abs(path[:, 1] - path[:, 0]).max())
        if self.four_phase:
            path = np.concatenate([path[0::2] + path[1::2], path[0::2] - path[1::2]]) / 2
        held = grip(self.model, path[:2].max(axis=0)) > 0
        self.dropped |= bool((~held & (self.gripped | np.maximum.accumulate(held))).any())
        self.gripped |= bool(held.any())
        frequency = np.broadcast_to(frequency, path.shape[1])
        travel, self._memory = carry(self.model, path, self._memory, np.abs(frequency[1:]))
        if angles is not None:
            ripple = self._misalignment(self.model, tables, angles, frequency)
            travel += ripple - ripple[0]
        positions = stopped(self.model, self.position + tapered(self.model, self.position, travel))
        states = np.empty((len(positions), len(self._ringing)), complex)
        for column, decay in enumerate(np.exp(self._dynamics.poles / rate)):
            kicks = np.append(self._ringing[column], decay * np.diff(positions))
            states[:, column] = lfilter([1], [1, -decay], kicks)
        clock = self.clock + np.arange(len(positions)) / rate
        self.position, self._ringing, self.clock = positions[-1], states[-1], clock[-1]
        return self._sensed(positions, states, clock)[:-1]

    def _sensed(self, positions, states, clock):
        positions = positions + (states @ self._dynamics.sensed).real
        positions = positions + self._environment.vibration(self.model, clock, sensed=True)
        return positions + self._environment.sensor_error(self.model, clock, positions)
