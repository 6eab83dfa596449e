"""Play the learner's tables through the inverse of the hysteresis model, from its present state."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...values import TWO_PI, Array
from ..drive import (
    Actuator,
    DriveLimits,
    SampledWalk,
    ShearModel,
    ShearState,
    Walk,
    Waveforms,
    clipped,
    grip_shares,
    is_at_rest_on,
    reset_progress,
    walk_violation,
)
from ..learn import Learner, quiet_waveforms
from .contact import in_step_near_ends, step_length

# A longer move plays its tables: the turn is a small part of it, and the trims that end it use the model.
_LONGEST_MOVE = 32
# Steps of a table walk that erase all that the play operators remembered, and the points to follow each by.
_ERASING_STEPS, _POINTS_A_STEP = 3, 256
_FEWEST_POINTS = 16
# By the model, slip makes the tables' step a few percent long. Past this, the model's gain is off.
_STALE_GAIN = 0.06


@dataclass(frozen=True)
class Shears:
    """Both shears at the start of a walk, and the displacement that the tables want of each.

    Attributes
    ----------
    outputs
        The four voltages now.
    wanted
        The clamps' tables in V, and for the shears their displacement in steady walking, in m.
    in_step
        Whether the shears move together near the walk's ends, where the tables would have them differ.
    """

    actuator: Actuator
    models: tuple[ShearModel, ...]
    states: tuple[ShearState, ...]
    outputs: Array
    wanted: Waveforms
    in_step: bool = True

    def offsets(self, angle: float) -> Array:
        """Return how far each shear is from where the tables want it at this angle, in m."""
        present = [model.displacement(state) for model, state in zip(self.models, self.states, strict=True)]
        return np.array(present) - self.wanted.at(angle)[2:]

    def voltages(self, angles: Array, interval: float, added: Array, limits: DriveLimits) -> Array:
        """Return the four voltages along evenly timed angles. They begin at the outputs.

        ``added`` is a displacement in m for each shear to make beside the tables', from 0. A shear gives it
        back, with its first offset, whenever it resets. Off the mover, it is held within the limits.
        """
        volts, direction = self.wanted.at(angles), math.copysign(1, angles[-1] - angles[0])
        offsets = self.offsets(angles[0])[:, None] + added
        if self.in_step:
            offsets += in_step_near_ends(self.actuator, self.wanted, angles)
        progress = direction * reset_progress(self.actuator, angles)
        for shear, (model, state) in enumerate(zip(self.models, self.states, strict=True)):
            wanted = volts[2 + shear] + offsets[shear] - _given_back(offsets[shear], progress[shear])
            volts[2 + shear, 1:] = model.invert(state, wanted[1:], interval)
        # The clamps may start a little off their tables, by a converter's rounding.
        clamps = volts[:2] + np.outer(self.outputs[:2] - volts[:2, 0], np.linspace(1, 0, len(angles)))
        known = np.column_stack([self.wanted.tables[:2], self.outputs[:2]])
        volts[:2] = np.clip(clamps, known.min(axis=1, keepdims=True), known.max(axis=1, keepdims=True))
        volts[2:] = np.where(grip_shares(self.actuator, volts) == 0, clipped(limits, volts)[2:], volts[2:])
        volts[:, 0] = self.outputs
        return volts


def _given_back(offsets: Array, progress: Array) -> Array:
    """Return how much of its offset a shear has given back, when ``progress`` rises by 1 over each reset."""
    first = math.floor(progress[0]) + 1
    ends = np.arange(first, max(math.ceil(progress.max()), first) + 1)
    reached = np.minimum(np.searchsorted(np.maximum.accumulate(progress), ends), len(progress) - 1)
    amounts = offsets[reached]
    amounts[0] *= first - progress[0]  # the rest of a reset that is under way takes back only its share
    return np.interp(progress, np.append(progress[0], ends), np.append(0.0, amounts))


class Feedforward:
    """What one actuator's shears remember of all that was played, and the walks that make up for it.

    Tell it of every walk. If it misses one, it catches up from the outputs: the next walk is less accurate,
    but starts with no jump. ``clock`` times the rests, in s.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._since = clock, clock()
        self._models: tuple[ShearModel, ...] = ()
        self._states: tuple[ShearState, ...] = ()
        self._last: tuple[Walk, float] | None = None

    def played(self, walk: Walk, elapsed: float | None = None) -> None:
        """Follow a walk that has just ended, or was stopped ``elapsed`` seconds in."""
        seconds, now = walk.duration if elapsed is None else min(elapsed, walk.duration), self._clock()
        if seconds > 0:
            self._states = _after(self._models, self._rested(now - seconds), walk, seconds)
            self._last, self._since = (walk, seconds), now

    def move(self, learner: Learner, limits: DriveLimits, walk: Walk, outputs: Array | None) -> Walk | None:
        """Return a walk on the learner's tables, played through the inverse from ``outputs``.

        It is None if there is no usable model, if the walk is long, or if the inverse would pass a limit.
        """
        if not usable_models(learner) or walk.steps > _LONGEST_MOVE:
            return None
        reference = reference_frequency(learner, sum(walk.ramp) / 2)
        shears = self.shears(
            learner, quiet_waveforms(learner, reference, limits), reference, walk.start, outputs
        )
        times = np.linspace(0, walk.duration, _FEWEST_POINTS + round(walk.steps * len(walk.waveforms.clamp1)))
        angles = walk.angle(times)
        volts = shears.voltages(angles, times[1], np.zeros((2, len(times))), limits)
        sampled = SampledWalk(walk.waveforms, times=times, angles=angles, volts=volts, linger=walk.linger)
        return None if walk_violation(limits, sampled) else sampled

    def shears(
        self,
        learner: Learner,
        tables: Waveforms,
        reference: float | None,
        angle: float,
        outputs: Array | None,
    ) -> Shears:
        """Return the shears as they are now, for tables that walk straight at the frequency ``reference``.

        With no ``reference`` or no usable model, the shears are taken to be linear. Outputs that are unknown,
        or not a resting walker's, are taken to be the tables', which the driver sets as it loads the walk.
        """
        actuator, models = learner.actuator, usable_models(learner)
        if outputs is None or not is_at_rest_on(tables, angle, outputs):
            outputs = tables.at(angle)
        if reference is None or not models:
            models, reference = _linear(actuator.h0), 1.0
            states = tuple(model.relaxed(volts) for model, volts in zip(models, outputs[2:], strict=True))
        else:
            states = self._caught_up(models, outputs)
        models, wanted = _steady(actuator, models, tables, reference)
        return Shears(actuator, models, states, outputs, wanted)

    def _caught_up(self, models: tuple[ShearModel, ...], outputs: Array) -> tuple[ShearState, ...]:
        """Return the states now. A new model has only the last walk to go by."""
        if models != self._models:
            first = self._last[0].voltages(0.0) if self._last else outputs
            states = tuple(model.relaxed(volts) for model, volts in zip(models, first[2:], strict=True))
            self._models, self._states = models, _after(models, states, *self._last) if self._last else states
        return tuple(
            model.follow(state, np.array([volts]), 1e-3)[1] if abs(volts - state.volts) > 1e-9 else state
            for model, state, volts in zip(models, self._rested(self._clock()), outputs[2:], strict=True)
        )

    def _rested(self, until: float) -> tuple[ShearState, ...]:
        rest = max(until - self._since, 0.0)
        return tuple(
            model.rested(state, rest) for model, state in zip(self._models, self._states, strict=True)
        )


@lru_cache(maxsize=4)
def _linear(h0: float) -> tuple[ShearModel, ...]:
    return (ShearModel(h0),) * 2


@lru_cache(maxsize=4)
def _steady(
    actuator: Actuator, models: tuple[ShearModel, ...], tables: Waveforms, reference: float
) -> tuple[tuple[ShearModel, ...], Waveforms]:
    """Return the models to invert, and what the tables want of the shears. Each line asks for the same."""
    steady = [m.periodic(table, reference) for m, table in zip(models, tables.tables[2:], strict=True)]
    wanted = Waveforms(tables.clamp1, tables.clamp2, *steady)
    # The tables are learned more often than the model is measured, so their gain is the newer.
    if _STALE_GAIN < abs((ratio := step_length(actuator, wanted) / actuator.step_length) - 1) < 0.5:
        models = tuple(replace(model, stroke=model.stroke / ratio) for model in models)
        wanted = Waveforms(tables.clamp1, tables.clamp2, *np.divide(steady, ratio))
    return models, wanted


def usable_models(learner: Learner) -> tuple[ShearModel, ...]:
    """Return the two shears' models, or none."""
    return learner.hysteresis.shears if learner.hysteresis and not learner.hysteresis.problem else ()


def reference_frequency(learner: Learner, frequency: float) -> float:
    """Return the speed whose tables to play. Below the slowest learned one, a model adds the creep."""
    return (
        max(learner.nearest_learned(frequency), frequency, key=abs) if usable_models(learner) else frequency
    )


def _after(
    models: tuple[ShearModel, ...], states: tuple[ShearState, ...], walk: Walk, seconds: float
) -> tuple[ShearState, ...]:
    """Return the states after the first ``seconds`` of a walk."""
    if not models:
        return ()
    if isinstance(walk, SampledWalk):
        skipped, count = 0.0, len(walk.times)
    else:
        skipped = max(seconds - _ERASING_STEPS / min(map(abs, walk.ramp)), 0.0)
        count = round(np.ptp(walk.angle([skipped, seconds])) / TWO_PI * _POINTS_A_STEP)
    times, interval = np.linspace(skipped, seconds, max(count, _FEWEST_POINTS), retstep=True)
    after = []
    for model, state, volts, table in zip(
        models, states, walk.voltages(times[1:])[2:], walk.waveforms.tables[2:], strict=True
    ):
        if skipped:  # of many steps, the slow creep keeps only the mean
            state = model.rested(model.follow(state, table.mean(keepdims=True), interval)[1], skipped)
        after.append(model.follow(state, volts, interval)[1])
    return tuple(after)
