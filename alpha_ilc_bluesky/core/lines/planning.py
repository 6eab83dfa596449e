"""Turn a trajectory and a learned correction into one walk, from where the mover is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...values import TWO_PI, Array
from ..drive import (
    DriveLimits,
    SampledWalk,
    Walk,
    Waveforms,
    clipped,
    giving_back,
    grip_shares,
    smoothstep,
    top_frequency,
    walk_violation,
)
from ..learn import Learner
from .feedforward import Shears, usable_models
from .trajectory import Trajectory

# A shear may be this many steps off its table, and its strokes off by this share. The angle does the rest.
_MOST_OFFSET, _MOST_GAIN_ERROR = 0.3, 0.03
# The steps of a run-up that take up the turn, and their least speed in Hz.
_TAKE_UP, _TAKE_UP_SPEED = 0.9, 5.0


class Start(NamedTuple):
    """What a line is planned from. ``correction`` is in the sensor's m, at seconds since the line's start."""

    path: Trajectory
    tables: Waveforms
    limits: DriveLimits
    position: float
    angle: float
    correction: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class PlannedLine:
    """A line that is ready to play.

    Attributes
    ----------
    walk, tables
        What to play, and the learner's tables behind it.
    window
        When the mover should pass the line's start and its end, in s since the walk's start.
    position, blend
        Where the mover was before a sampled walk, and the seconds that it takes to join the trajectory.
    """

    trajectory: Trajectory
    walk: Walk
    tables: Waveforms
    window: tuple[float, float]
    position: float = math.nan
    blend: float = 0.0

    @property
    def frequency(self) -> float:
        return self.trajectory.frequency

    @property
    def run_up(self) -> float:
        """The steps before the line's start."""
        return abs(float(self.walk.travel(self.window[0]))) / TWO_PI

    def wanted(self, t: Array) -> Array:
        """Return where the mover should be ``t`` seconds after the walk's start, in the sensor's m."""
        path, since = self.trajectory, t - self.window[0]
        if not path.sampled:
            return path.start + path.velocity * since
        gap = (self.position - path.rest) * (1 - smoothstep((t - path.lag) / self.blend))
        return path.rest + path.travel(since) + gap

    def teach(self, learner: Learner, times: Array, positions: Array) -> bool:
        """Update the learner's tables from the capture. Return False if the line is too short for that.

        It raises what `Learner.update` raises.
        """
        if (first := first_taught(self.trajectory, learner)) is None:
            return False
        inside = (times >= self.window[0] + first - 1e-12) & (times <= self.window[1] + 1e-12)
        # The learner counts whole steps, so it also gets the sample on each side.
        inside = inside | np.roll(inside, 1) | np.roll(inside, -1)
        learner.update(self.walk.angle(times[inside]), positions[inside], self.frequency, played=self.tables)
        return True


def first_taught(path: Trajectory, learner: Learner) -> float | None:
    """Return the seconds into a line from which tables can be learned; None if too few steps are left.

    The first step of a sampled line shows its turn, which spoils the tables unless a model makes it up.
    """
    spare = path.steps - learner.actuator.fewest_steps
    needed = 1.0 if path.sampled and not usable_models(learner) else 0.0
    return None if spare < needed else min(spare, float(path.sampled)) / abs(path.frequency)


def teaching(path: Trajectory, learner: Learner) -> Trajectory:
    """Return a line that is to teach the tables: with a run-up of whole steps, if only then it can."""
    run_up = replace(path, sampled=False)
    return (
        run_up if first_taught(path, learner) is None and first_taught(run_up, learner) is not None else path
    )


def take_up(
    path: Trajectory, tables: Waveforms, limits: DriveLimits, angle: float, outputs: Array | None
) -> Walk | None:
    """Return the first part of a run-up of whole steps, or None if the limits leave no room for it.

    The travel lost in a turn depends on its angle, which drifts. So the position is read after this walk.
    It also removes the shift between the two directions' tables, which would add up and change the step.
    """
    speed = max(abs(path.frequency), min(_TAKE_UP_SPEED, top_frequency(limits, tables) / 2))
    walk = Walk(tables, math.copysign(speed, path.frequency), _TAKE_UP, angle)
    walk = giving_back(path.actuator, walk, outputs)
    return None if walk_violation(limits, walk) else walk


def table_line(start: Start) -> PlannedLine:
    """Return a walk at constant speed, whose run-up and frequency carry a straight-line correction."""
    path, tables, limits, position, angle, correction = start
    first, last = correction(np.array([0.0, path.duration]))
    faster = 1 + (last - first) / (path.end - path.start)
    speed = abs(path.frequency) * min(faster, max(top_frequency(limits, tables) / abs(path.frequency), 1.0))
    run_up = max((path.start + first - position) / path.step, 0.0)
    steps = run_up + speed * path.duration + path.run_out
    lead = run_up / speed + path.lag
    walk = Walk(tables, math.copysign(speed, path.frequency), steps, angle, path.actuator.delay)
    return _with_pulses(PlannedLine(path, walk, tables, (lead, lead + path.duration)))


def sampled_line(start: Start, shears: Shears, *, clip: bool) -> tuple[PlannedLine, str]:
    """Return the most accurate walk that keeps within the limits, or else the limit that it passes.

    With ``clip``, a shear may be held at its limit even while it grips.
    """
    line = _ramped(start, shears, _MOST_OFFSET)
    if problem := walk_violation(start.limits, line.walk):
        line = _ramped(start, shears, 0.0, clip=clip)
        problem = walk_violation(start.limits, line.walk)
    return line, problem


def uncorrected_line(start: Start, shears: Shears) -> PlannedLine:
    """Return a walk that is never faster than the line; raise ValueError if even that passes a limit."""
    line = _ramped(start._replace(correction=np.zeros_like), shears, 0.0, clip=True, apart=True)
    start.limits.check_walk(line.walk)
    return line


def _ramped(
    start: Start, shears: Shears, most_offset: float, *, clip: bool = False, apart: bool = False
) -> PlannedLine:
    """Return a walk from rest to rest.

    The shears make the corrections, up to ``most_offset`` steps, and the angle keeps to the trajectory. Then
    snaking lines retrace the same angles, and the handovers' errors repeat from line to line, where they can
    be learned. With ``apart``, the mover joins the trajectory before its ramp begins.
    """
    path, tables, limits, position, angle, correction = start
    actuator, ramp = path.actuator, path.ramp_time
    sign, bound = actuator.sensor_sign, most_offset * actuator.step_length
    gap = sign * (path.rest - position)
    by_shears, by_angle = _shared_out(
        gap, shears.offsets(angle), grip_shares(actuator, tables.at(angle)), bound
    )
    farthest = np.abs(np.append(by_shears, by_angle)).max() / actuator.step_length
    blend = path.blend_time(farthest, min(20.0, top_frequency(limits, tables) / 2))

    count = math.ceil((path.duration + 2 * ramp) / path.interval)
    interval = (path.duration + 2 * ramp) / count
    earlier = math.ceil((blend if apart else blend - ramp) / interval)
    times = np.linspace(0, interval * (earlier + count), earlier + count + 1)
    since = times - (lead := earlier * interval + ramp)
    joined, travel = smoothstep(times / blend), sign * path.travel(since)

    learned = sign * correction(since)
    learned -= learned[0] * (1 - smoothstep(since / ramp + 1))
    most = bound + _MOST_GAIN_ERROR * abs(travel[-1])
    beyond = learned[-1] - np.clip(learned[-1], -most, most)
    in_angle = beyond * travel / travel[-1] if most_offset else learned
    angles = angle + (travel + by_angle * joined + in_angle) / actuator.slope
    volts = shears.voltages(angles, interval, np.outer(by_shears, joined) + learned - in_angle, limits)
    walk = SampledWalk(
        tables,
        times=times,
        angles=angles,
        volts=clipped(limits, volts) if clip else volts,
        travels=(travel + gap * joined) / actuator.slope,
        linger=actuator.delay,
    )
    window = lead + path.lag, lead + path.lag + path.duration
    return _with_pulses(PlannedLine(path, walk, tables, window, position, blend))


def _shared_out(gap: float, offsets: Array, grips: Array, bound: float) -> tuple[Array, float]:
    """Return the moves of each shear and of the angle that close a gap, and leave offsets within ±bound.

    Shears that both grip move alike if they can, since their shares of the grip are only roughly known.
    """
    held = (offsets + gap)[grips > 0]
    least, most = held.max() - bound, held.min() + bound
    both = np.clip(0.0, least, most) if least <= most else held.mean()
    by_shears = np.clip(offsets + gap - both, -bound, bound) - offsets
    return by_shears, float(gap - grips @ by_shears)


def _with_pulses(line: PlannedLine) -> PlannedLine:
    path = line.trajectory
    if not path.pulse_width:
        return line
    walk = replace(line.walk, pulses=path.pulses(line.window[0]), pulse_width=path.pulse_width)
    return replace(line, walk=walk)
