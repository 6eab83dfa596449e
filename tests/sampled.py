"""The simulator's physics behind a converter: for imitations that receive samples, not tables."""

import numpy as np
from scipy.signal import lfilter

from alpha_ilc_bluesky.core.drive import SampledWalk
from alpha_ilc_bluesky.sim import SimulatedStepper
from alpha_ilc_bluesky.sim.dynamics import dynamics_of
from alpha_ilc_bluesky.sim.mechanics import grip, stopped
from alpha_ilc_bluesky.sim.stage import Drive, StageState


class SampledStage:
    """A stage whose four voltages step at each clock edge and hold in between.

    ``judge`` is a `SimulatedStepper` with the same ripple, for ``true_ripple`` and ``true_response``.
    Positions are those that the sensor sees, before its white noise. The model's delay is left out.
    """

    def __init__(self, preset="paper", seed=0, *, four_phase=False, **effects):
        self.judge = SimulatedStepper(preset, seed, **effects)
        self.model, self.four_phase, self._stage = self.judge.model, four_phase, self.judge._stage()
        self._dynamics, walker = dynamics_of(self.model), self._stage.walker
        self.volts, self.largest_jump, self.dropped, self.gripped = np.zeros(4), 0.0, False, False
        memory = walker.at_rest(self.model, self.volts) if walker else np.ones(2)
        self._state = StageState(
            0.0, self.model.position, memory, np.zeros(len(self._dynamics.poles), complex)
        )
        self.rest()  # the walker is compiled now, and not while a clock runs

    @property
    def position(self):
        return self._state.position

    @property
    def clock(self):
        return self._state.time

    def rest(self, seconds=0.0):
        """Let time pass, and return the position then."""
        self._state = self._stage.rested(self._state, self.clock + seconds)
        return float(self._sensed(self.position, self._state.ringing, np.array(self.clock)))

    def play(self, volts, rate, angles=None, tables=None):
        """Put out (4, n) volts at the terminals; return the position at each edge, before its update.

        ``angles`` holds the n + 1 unwrapped angles before and after each sample. With the clamps in
        ``tables``, they select the ripple of a model that adds one.
        """
        path = np.column_stack([self.volts, volts])
        self.volts = path[:, -1]
        self.largest_jump = max(self.largest_jump, np.abs(path[:, 1] - path[:, 0]).max())
        if self.four_phase:
            path = np.concatenate([path[0::2] + path[1::2], path[0::2] - path[1::2]]) / 2
        held = grip(self.model, path[:2].max(axis=0)) > 0
        self.dropped |= bool((~held & (self.gripped | np.maximum.accumulate(held))).any())
        self.gripped |= bool(held.any())
        clock = self.clock + np.arange(path.shape[1]) / rate
        angles = np.zeros(len(clock)) if angles is None else angles
        drive = Drive(tables, clock, angles, np.gradient(angles) * rate / (2 * np.pi), path)
        travel, memory = self._stage.travel(drive, self._state)
        positions = stopped(self.model, self.position + travel)
        states = np.empty((len(positions), len(self._dynamics.poles)), complex)
        for column, decay in enumerate(np.exp(self._dynamics.poles / rate)):
            kicks = np.append(self._state.ringing[column], decay * np.diff(positions))
            states[:, column] = lfilter([1], [1, -decay], kicks)
        self._state = StageState(clock[-1], positions[-1], memory, states[-1])
        return self._sensed(positions, states, clock)[:-1]

    def _sensed(self, positions, states, clock):
        environment = self._stage.environment
        positions = positions + (states @ self._dynamics.sensed).real
        positions = positions + environment.vibration(self.model, clock, sensed=True)
        return positions + environment.sensor_error(self.model, clock, positions)


def out_and_back(tables, start, steps, seconds, **options):
    """Return a walk that no tables describe: it turns back, and both shears gain a bump of up to 3 V."""
    times = np.linspace(0, seconds, 4001)
    angles = start + 2 * np.pi * steps * np.sin(0.75 * np.pi * times / seconds) ** 2
    volts = tables.at(angles) + np.outer([0, 0, 3, 3], (times / seconds) ** 2)
    return SampledWalk(tables, times=times, angles=angles, volts=volts, **options)
