"""Take one whole capture: inside the plan's lane, under the watch, and whatever interrupts it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bluesky.utils import FailedStatus, MsgGenerator

from ..core import Actuator, TravelError, Walk, standard_waveforms
from ..core.drive import next_walk
from ..core.measure import check_travel
from ..motion import Watch, WatchError, in_thread, shared
from ..runs import RawCapture
from .lane import Lane, check_inside, microns
from .player import Player
from .session import Interrupted

# The least and the most travel, over the wanted, that a walk may have; and once h0 has been identified.
_GAIN, _MEASURED_GAIN = (0.25, 4.0), (0.45, 1.7)

# The factor by which a guess at h0 may be off.
_ROUGHLY = 30.0

# Steps that the way to angle 0 may take.
_HOME = 2.5

# How often one trial is taken again for a late reading. The watch doubles its patience each time.
_MOST_LATE = 6

_NO_CAPTURE = RawCapture(*np.empty((3, 0)))


@dataclass(frozen=True)
class Take:
    """A trial's walk and its capture. ``fault`` is what the watch found, if anything."""

    walk: Walk
    run_up: int
    capture: RawCapture
    fault: WatchError | None = None


class Walker:
    """Walks a plan's trials. Unless the actuator is ``known``, it first finds its sign and its stride."""

    def __init__(self, player: Player, actuator: Actuator, lane: Lane, *, known: bool = True) -> None:
        self._player, self._lane, self._known = player, lane, known
        self._standard, self._wanted = standard_waveforms(actuator), actuator
        self._ends: tuple[float, float] | None = None
        self._late = 0
        self._watch_as(actuator)

    def take(self, walk: Walk, run_up: int, detectors: Sequence[Any]) -> MsgGenerator[Take]:
        """Walk from angle 0 and return what the sensor saw. A walk that was cut is taken again."""
        self._late = 0
        while True:
            try:
                with suppress(Interrupted):
                    return (yield from self._player.session.attempt(self._take(walk, run_up, detectors)))
            finally:
                self._watch.close()

    def most_steps(self) -> float:
        """Return the longest trial that fits in the lane."""
        return self._lane.width(self._actuator.step_length, self._stride) / self._stride - 1

    def _take(self, walk: Walk, run_up: int, detectors: Sequence[Any]) -> MsgGenerator[Take]:
        frequency = min(walk.ramp, key=abs)
        if (yield from self._player.session.regain()) or self._ends is None:
            if not self._known:
                yield from self._feel(frequency)
            yield from self._locate()
        inward = self._room(frequency) > min(_HOME, self._room(-frequency))
        home = self._player.way_home(self._wanted, walk.waveforms, frequency if inward else -frequency)
        for leg in (yield from home):
            yield from self._go(leg)
        yield from self._make_room(walk, lead_in=0 if run_up else 1)
        try:
            yield from self._go(walk, True, detectors)
        except WatchError as fault:
            if fault.cause == "limit":
                raise
            whole = self._whole and fault.cause != "unreadable"
            return Take(
                walk, run_up, (yield from self._player.capture(walk)) if whole else _NO_CAPTURE, fault
            )
        return Take(walk, run_up, (yield from self._player.capture(walk)))

    def _go(self, walk: Walk, armed: bool = False, detectors: Sequence[Any] = ()) -> MsgGenerator[None]:
        """Play one walk under the watch."""
        watch, before, self._whole = self._watch, self._watch.position, False
        watch.admit(walk)
        try:
            yield from self._player.play(walk, armed, detectors, watch)
        except (FailedStatus, TimeoutError):
            if not watch.tripped:
                raise
            yield from self._player.session.wind_down()  # the watch stopped the devices, and will say why
        self._whole = not watch.tripped
        try:
            finished = yield from in_thread(watch.finish)
        except WatchError as fault:
            self._player.session.proceed()  # during a pause, a motor may have moved the stage
            if fault.cause == "slow" and self._late < _MOST_LATE:
                self._late += 1
                raise Interrupted from None
            raise
        if not finished and not armed:  # a trial that ends short is rejected by its capture
            self._player.session.proceed()
            raise TravelError(f"{self._player.driver.name} ended a walk short; did something else stop it?")
        if finished and walk.steps >= 1:
            step = abs(watch.position - before) / walk.steps
            # The lane must not be laid by a reading that has hardly changed.
            if step < self._actuator.step_length * _GAIN[0] / 2:
                raise WatchError(
                    f"{self._player.sensor.name}.readback changed by only {step:.3g} m a step: it is "
                    "frozen, or the mover barely moved; check the sensor, end stops, the amplifiers and h0",
                    "frozen",
                )
            self._stride = max(watch.reach(1.0), 1.1 * step)

    def _make_room(self, walk: Walk, lead_in: int) -> MsgGenerator[None]:
        """Go back until the walk fits. A ``lead_in`` then takes up the hysteresis of the turn."""
        frequency = min(walk.ramp, key=abs)
        if self._room(frequency) >= walk.steps:
            return
        while (short := walk.steps + lead_in - self._room(frequency)) > 0:
            steps = min(math.ceil(short * self._stride / self._actuator.step_length), self._room(-frequency))
            if steps < 1:
                raise TravelError(
                    f"a step carries the mover up to {microns(self._stride)}, so a trial needs "
                    f"{microns((walk.steps + lead_in + 1) * self._stride)} of room; "
                    "widen travel, or correct h0"
                )
            yield from self._go(Walk(self._standard, -frequency, math.floor(steps)))
        if lead_in:
            yield from self._go(Walk(self._standard, frequency, lead_in))

    def _room(self, frequency: float) -> float:
        """Return the most steps that the lane has room for in this direction."""
        assert self._ends is not None
        (low, high), position = self._ends, self._watch.position
        distance = high - position if frequency * self._actuator.sensor_sign > 0 else position - low
        return distance / self._stride + 0.01

    def _locate(self) -> MsgGenerator[None]:
        """Find the mover. If someone has taken it out of the lane, lay the lane where it is now."""
        position = yield from in_thread(self._watch.locate)
        check_inside(self._lane.travel, position, self._actuator)
        if not self._ends or not self._ends[0] - self._stride < position < self._ends[1] + self._stride:
            self._ends = self._lane.ends(position, self._actuator, self._stride)

    def _feel(self, frequency: float) -> MsgGenerator[None]:
        """Walk one step to find the sensor's sign and how far a step goes.

        Within a travel it heads for the roomier side, and turns after a quarter step if the sign was wrong.
        """
        actuator, (low, high) = self._wanted, self._lane.travel
        start = yield from self._position()
        steps, turned = 1.0, 0.0
        if not self._lane.is_open:
            inward = 1 if high - start > start - low else -1
            frequency = abs(frequency) * inward * actuator.sensor_sign
            turned = yield from self._nudge(frequency, 0.25)
            moved = (yield from self._position()) - start
            if 4 * abs(moved) > max(high - start, start - low):
                raise TravelError(f"a quarter step moved the stage by {moved:.3g} m; check h0 and the sensor")
            frequency, steps = (frequency, 0.75) if moved * inward > 0 else (-frequency, 1.25)
        turned += yield from self._nudge(frequency, steps)
        step = ((yield from self._position()) - start) / turned
        check_travel(abs(step), actuator.step_length, _ROUGHLY)
        slope = actuator.slope * abs(step) / actuator.step_length
        self._watch_as(replace(actuator, slope=slope, sensor_sign=1 if step > 0 else -1))
        self._known, self._ends = True, self._lane.ends(start, self._actuator, self._stride)

    def _nudge(self, frequency: float, steps: float) -> MsgGenerator[float]:
        """Walk from any angle, too short a way for the watch to matter. Return the steps, with their sign."""
        player, left = self._player, steps
        while left > 1e-6:
            angle, outputs = (yield from player.angle()), (yield from player.outputs())
            wanted, last = (
                Walk(self._standard, frequency, left, angle),
                shared(player.driver).recall(angle, outputs),
            )
            walk = next_walk(self._wanted, player.driver.drive_limits, wanted, last, outputs)
            yield from player.play(walk)
            left -= walk.steps
        return math.copysign(steps, frequency)

    def _position(self) -> MsgGenerator[float]:
        return (yield from in_thread(self._watch.locate))

    def _watch_as(self, actuator: Actuator) -> None:
        """Expect the mover to walk as ``actuator`` does."""
        player, self._actuator = self._player, actuator
        gain = _MEASURED_GAIN if actuator.response else _GAIN
        self._watch = Watch(player.driver, player.sensor, actuator, limits=self._lane.travel, gain=gain)
        self._stride, self._whole = self._watch.reach(1.0), False
