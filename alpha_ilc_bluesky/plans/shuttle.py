"""Position the mover for each trial, so that all of a plan's trials stay inside its travel window."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core import Actuator, TravelError, Walk, Waveforms, standard_waveforms
from ..core.drive import matches, shift_to_meet, to_zero, unshifting, violation, within_range, wrap
from ..core.measure import check_travel
from ..motion import MARGIN, Axis, Capture, Setup, WatchError
from .travel import TravelWindow, check_inside, microns

# The least and the most travel, over the wanted, that a walk may have; and once h0 has been identified.
_GAIN, _MEASURED_GAIN = (0.25, 4.0), (0.45, 1.7)

# The factor by which a guess at h0 may be off.
_GUESS_RANGE = 30.0

# Steps that the way to angle 0 may take.
_TO_ZERO = 2.5


class Shuttle:
    """Its methods are jobs for an axis. Unless the actuator is ``known``, the first finds its sign and scale.

    Attributes
    ----------
    setup
        What to run the jobs with.
    """

    def __init__(self, setup: Setup, window: TravelWindow, *, known: bool = True) -> None:
        self._window = window
        self._known = known
        self._guess = setup.actuator
        self._standard = standard_waveforms(setup.actuator)
        self._ends: tuple[float, float] | None = None  # the window's, once the mover has been located
        self._walks = -1  # the axis's count, when this plan last knew where the mover was
        self._expect(setup, setup.actuator)

    def most_steps(self) -> float:
        """Return the longest trial that fits in the window."""
        return self._window.width(self.setup.actuator.step_length, self._stride) / self._stride - 1

    def trial(self, axis: Axis, walk: Walk, run_up: int, at_start: Callable[[], object]) -> Capture:
        """Go to angle 0, go back until the walk fits, and capture it."""
        frequency = min(walk.ramp, key=abs)
        if not self._known:
            self._measure_step(axis, frequency)
        if axis.walks != self._walks or math.isnan(axis.position):
            self.locate(axis)
        self._walks = -1
        inward = self._free_steps(axis, frequency) > min(_TO_ZERO, self._free_steps(axis, -frequency))
        for part in walks_to_zero(axis, self._guess, walk.waveforms, frequency if inward else -frequency):
            self._run(axis, part)
        self.approach_centre(axis, frequency, (walk.steps + run_up) / 2, walk.steps)
        self._make_room(axis, walk, lead_in=0 if run_up else 1)
        try:
            capture = self._run(axis, walk, at_start)
        except WatchError as fault:
            if fault.cause in ("limit", "slow"):
                raise
            return replace(fault.capture or Capture(walk, math.nan), fault=fault)
        self._walks = axis.walks
        return capture

    def approach_centre(self, axis: Axis, frequency: float, before: float, needed: float) -> None:
        """Go to ``before`` steps short of the centre, if there is one, with ``needed`` steps free ahead."""
        if (centre := self._window.centre) is None:
            return
        actuator = self.setup.actuator
        ahead = math.copysign(1, frequency) * actuator.sensor_sign * (centre - axis.position)
        wanted = round(ahead / actuator.step_length - before)
        signed = frequency if wanted > 0 else -frequency
        free = self._free_steps(axis, signed) - needed * (wanted > 0)
        if (steps := math.floor(min(abs(wanted), free))) > 0:
            self._run(axis, Walk(self._standard, signed, steps))

    def locate(self, axis: Axis) -> None:
        """Find the mover. If someone has taken it out of the window, move the window to it."""
        position, actuator = axis.locate(), self.setup.actuator
        check_inside(self._window.travel, position, actuator)
        if not self._ends or not self._ends[0] - self._stride < position < self._ends[1] + self._stride:
            self._ends = self._window.ends(position, actuator, self._stride)

    def _run(self, axis: Axis, walk: Walk, at_start: Callable[[], object] | None = None) -> Capture:
        """Play a walk, with a capture if it is the trial itself, and note how long its steps were."""
        before = axis.position
        capture = axis.run(walk, capture=at_start is not None, at=(0.0, at_start) if at_start else None)
        if walk.steps >= 1:
            step = abs(axis.position - before) / walk.steps
            # A reading that has hardly changed must not set the step length for the window.
            if step < self.setup.actuator.step_length * _GAIN[0] / 2:
                error = WatchError(
                    f"{self.setup.sensor.name}.readback changed by only {step:.3g} m a step: it is "
                    "frozen, or the mover barely moved; check the sensor, end stops, the amplifiers and h0",
                    "frozen",
                )
                error.capture = capture
                raise error
            self._stride = max(axis.monitor.reach(1.0), 1.1 * step)
        return capture

    def _make_room(self, axis: Axis, walk: Walk, lead_in: int) -> None:
        """Go back until the walk fits. A ``lead_in`` then takes up the hysteresis of the turn."""
        frequency = min(walk.ramp, key=abs)
        if self._free_steps(axis, frequency) >= walk.steps:
            return
        while (short := walk.steps + lead_in - self._free_steps(axis, frequency)) > 0:
            wanted = math.ceil(short * self._stride / self.setup.actuator.step_length)
            if (steps := min(wanted, self._free_steps(axis, -frequency))) < 1:
                raise TravelError(
                    f"a step carries the mover up to {microns(self._stride)}, so a trial needs "
                    f"{microns((walk.steps + lead_in + 1) * self._stride)} of room; "
                    "widen travel, or correct h0"
                )
            self._run(axis, Walk(self._standard, -frequency, math.floor(steps)))
        if lead_in:
            self._run(axis, Walk(self._standard, frequency, lead_in))

    def _free_steps(self, axis: Axis, frequency: float) -> float:
        """Return the most steps that the window has room for in this direction."""
        assert self._ends is not None
        (low, high), rising = self._ends, frequency * self.setup.actuator.sensor_sign > 0
        return (high - axis.position if rising else axis.position - low) / self._stride + 0.01

    def _measure_step(self, axis: Axis, frequency: float) -> None:
        """Walk one step to find the sensor's sign and how far a step goes.

        Within a travel it heads for the roomier side, and turns after a quarter step if the sign was wrong.
        """
        guess = self._guess
        low, high = self._window.travel
        start = axis.locate()
        steps, walked = 1.0, 0.0
        if not self._window.is_open:
            inward = 1 if high - start > start - low else -1
            frequency = abs(frequency) * inward * guess.sensor_sign
            walked = self._run_unmonitored(axis, frequency, 0.25)
            moved = axis.locate() - start
            if 4 * abs(moved) > max(high - start, start - low):
                raise TravelError(f"a quarter step moved the stage by {moved:.3g} m; check h0 and the sensor")
            frequency, steps = (frequency, 0.75) if moved * inward > 0 else (-frequency, 1.25)
        walked += self._run_unmonitored(axis, frequency, steps)
        step = (axis.locate() - start) / walked
        check_travel(abs(step), guess.step_length, _GUESS_RANGE)
        slope = guess.slope * abs(step) / guess.step_length
        self._expect(self.setup, replace(guess, slope=slope, sensor_sign=1 if step > 0 else -1))
        axis.use(self.setup)
        self._known, self._ends = True, self._window.ends(start, self.setup.actuator, self._stride)

    def _run_unmonitored(self, axis: Axis, frequency: float, steps: float) -> float:
        """Walk from any angle, too short a way for a monitor to matter. Return the steps, with their sign."""
        left = steps
        while left > 1e-6:
            left -= axis.run(axis.plan(self._standard, frequency, left), monitored=False).walk.steps
        return math.copysign(steps, frequency)

    def _expect(self, setup: Setup, actuator: Actuator) -> None:
        gain = _MEASURED_GAIN if actuator.response else _GAIN
        self.setup = replace(setup, actuator=actuator, limits=self._window.travel, gain=gain)
        self._stride = MARGIN * actuator.step_length  # the furthest that a step may go


def walks_to_zero(axis: Axis, actuator: Actuator, tables: Waveforms, frequency: float) -> list[Walk]:
    """Return the walks, usually none, that bring the outputs to ``tables`` at angle 0 without a jump.

    The last walk's tables may have shaken the stage, so they are played on only if there is no other way.
    """
    loaded, first = axis.played.last, tables.tables[:, 0]
    on_tables = not loaded or (not loaded.needs_samples and matches(loaded.waveforms.at(0), first))
    if not axis.angle() and on_tables:
        return []
    (angle, outputs, last), limits = axis.played.at_rest(), axis.driver.drive_limits
    parts = list(unshifting(actuator, tables, shift_to_meet(tables, angle, outputs), angle, frequency))
    if any(violation(limits, part.waveforms, frequency) for part in parts):
        if angle and last and matches(last.waveforms.at(0), first):
            return to_zero(last.waveforms, angle, np.copysign(min(map(abs, last.ramp)), frequency))
        parts = [within_range(limits, part) for part in parts]
        if not angle and any(violation(limits, part.waveforms, frequency) for part in parts):
            return []  # the slew limit allows no such walk, so the outputs step while both clamps hold
    return parts + to_zero(tables, wrap(parts[-1].end) if parts else angle, frequency)
