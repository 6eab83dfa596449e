"""The shape of a line in time: its ramps, or its run-up, and the travel that they take."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from ...values import TWO_PI, Array, finite, positive, set_fields, whole
from ..drive import MAX_POINTS, Actuator, Walk, standard_waveforms

MAX_PIXELS = 1_000_000

# A ramp lasts this long if the stage's modes are unknown. Otherwise it lasts at least the shortest time,
# and so many periods of the lowest mode.
_UNKNOWN_RAMP, _SHORTEST_RAMP, _PERIODS = 0.02, 0.01, 5
# A move's ramps last at least this long.
_SHORTEST_MOVE_RAMP = 0.002
# The ringing that a ramp may leave, in steps.
_RINGING = 1e-4
# A slow line's ramps take at least this share of its time, so that its points can be evenly spaced.
_RAMP_SHARE = 0.005
_POINTS_A_RAMP, _FEWEST_POINTS_A_STEP = 32, 256
# Seconds. Points closer than this add nothing below any amplifier's bandwidth.
_FINEST = 1e-4
# Steps by which a run-up may start off its mark; it is made longer or shorter to match.
_LEEWAY = 0.1
# Steps that a sampled line can make up during its first ramp.
_REACH = 0.25


@dataclass(frozen=True)
class Trajectory:
    """A line at constant speed from ``start`` to ``end``, in the sensor's m, that takes ``duration`` seconds.

    Parameters
    ----------
    sampled
        Whether the driver plays samples. The line is then one walk from rest to rest, with a smooth ramp at
        each end. Otherwise it has a run-up of whole steps, as it also does if it is thousands of steps long.
    pixels, pulse_width
        A pulse starts each of so many equal parts of the line. It lasts half a part unless a width is given.
    turns_back
        Whether the next line retraces this one. A run-out of whole steps then ends where that one starts.
    is_move
        Whether only its end matters. Its ramps then need no more time than keeps the modes from ringing.
    """

    actuator: Actuator
    start: float
    end: float
    duration: float
    _: KW_ONLY
    sampled: bool = True
    pixels: int = 0
    pulse_width: float | None = None
    turns_back: bool = False
    is_move: bool = False

    def __post_init__(self) -> None:
        start, end = finite("the line's start", self.start), finite("the line's end", self.end)
        if start == end:
            raise ValueError(f"the line starts and ends at {self.start:g} m; give two positions")
        duration, pixels = positive("duration", self.duration), whole("pixels", self.pixels, 0, MAX_PIXELS)
        dwell = duration / max(pixels, 1)
        width = dwell / 2 if self.pulse_width is None else positive("pulse_width", self.pulse_width)
        if pixels and width >= dwell:
            raise ValueError(f"pulse_width is {width:g} s, but the pixels are only {dwell:g} s apart")
        set_fields(self, start=start, end=end, duration=duration)
        sampled = bool(self.sampled) and (duration + 2 * self.ramp_time) / self.interval < MAX_POINTS / 2
        set_fields(self, pixels=pixels, pulse_width=width if pixels else None, sampled=sampled)

    @classmethod
    def of_move(cls, actuator: Actuator, start: float, end: float, frequency: float) -> "Trajectory":
        """Return the quickest line that rests at ``start`` and at ``end``, at up to ``frequency``."""

        def ramp_within(seconds: float) -> float:  # that the whole distance would take at the top speed
            return cls(actuator, start, end, seconds, is_move=True).ramp_time

        # The ramps must fit into that time, and they shorten as the cube root of the speed.
        least = abs(end - start) / actuator.step_length / abs(frequency)
        seconds = max(least, least**0.25 * (1.1 * ramp_within(least)) ** 0.75)
        seconds = max(seconds, 1.1 * ramp_within(seconds))
        run_up = (end - start) * (ramp := ramp_within(seconds)) / seconds / 2
        return cls(actuator, start + run_up, end - run_up, seconds - ramp, is_move=True)

    @property
    def velocity(self) -> float:
        return (self.end - self.start) / self.duration

    @property
    def step(self) -> float:
        """One step along the line, in the sensor's m."""
        return math.copysign(self.actuator.step_length, self.velocity)

    @property
    def steps(self) -> float:
        return (self.end - self.start) / self.step

    @property
    def frequency(self) -> float:
        return self.actuator.sensor_sign * self.velocity / self.actuator.step_length

    @cached_property
    def lag(self) -> float:
        """Seconds by which the mover follows the drive at a steady speed."""
        terms = self.actuator.response.terms if self.actuator.response else ()
        return max(sum((2 * t.damping * t.share - t.skew) / (TWO_PI * t.frequency) for t in terms), 0.0)

    @cached_property
    def ramp_time(self) -> float:
        """Seconds in which a sampled line gets up to speed.

        A quintic ramp of T seconds leaves a mode ringing by up to about share·(speed/ω)·120/(ωT)³.
        """
        least = max(_RAMP_SHARE * self.duration, 4 * self.lag)
        if not self.actuator.response:
            return max(least, _UNKNOWN_RAMP)
        times, periods = (
            ([least, _SHORTEST_MOVE_RAMP], 1) if self.is_move else ([least, _SHORTEST_RAMP], _PERIODS)
        )
        for mode in self.actuator.response.modes:
            omega = TWO_PI * mode.frequency
            abrupt = math.hypot(mode.share, mode.skew) * abs(self.frequency) / omega
            times += [periods / mode.frequency, (120 * abrupt / _RINGING) ** (1 / 3) / omega]
        return max(times)

    @property
    def interval(self) -> float:
        """The most seconds between a sampled line's points."""
        period = 1 / abs(self.frequency)
        by_tables = min(max(period / self.actuator.table_size, _FINEST), period / _FEWEST_POINTS_A_STEP)
        return min(by_tables, self.ramp_time / _POINTS_A_RAMP)

    @property
    def run_up(self) -> float:
        """Steps before the line. With tables only, one takes up the turn and the rest let the ringing die."""
        if self.sampled:
            return abs(self.frequency) * self.ramp_time / 2
        return 1 + _LEEWAY + self.actuator.run_up(self.frequency)

    @property
    def run_out(self) -> float:
        """Steps after the line. With tables only, enough for a late detector and for the sensor's delay."""
        if self.sampled:
            return self.run_up
        least = self.run_up + _LEEWAY if self.turns_back else 0.5
        return max(least, (0.02 + self.actuator.delay) * abs(self.frequency))

    @property
    def rest(self) -> float:
        """Where the mover should wait before the line."""
        return self.start - self.run_up * self.step

    @property
    def reach(self) -> float:
        """How far from `rest` the mover may be when the line's walk starts, in m."""
        return (_REACH if self.sampled else _LEEWAY) * self.actuator.step_length

    @property
    def extent(self) -> tuple[float, float]:
        """The lowest and the highest position that the walk is meant to pass."""
        leeway = 0.0 if self.sampled else _LEEWAY  # a sampled walk only ever goes toward its mark
        ends = self.rest - leeway * self.step, self.end + self.run_out * self.step
        return min(ends), max(ends)

    @property
    def longest(self) -> float:
        """The most seconds that the walk takes, for a driver or a sensor that has a limit."""
        if self.sampled:
            return self.duration + 2 * self.ramp_time + self.blend_time(_REACH)
        return self.nominal_walk().duration

    def blend_time(self, steps: float, top_frequency: float = 20.0) -> float:
        """Return the seconds in which to make up a distance, at the line's speed or the one given."""
        return max(self.ramp_time, 15 / 8 * abs(steps) / max(abs(self.frequency), top_frequency))

    def nominal_walk(self) -> Walk:
        """Return a walk on the standard tables that is as fast and about as long, to try on the devices."""
        steps = (
            self.steps + 2 * (self.run_up + self.run_out)
            if self.sampled
            else np.ptp(self.extent) / abs(self.step)
        )
        return Walk(standard_waveforms(self.actuator), self.frequency, steps, linger=self.actuator.delay)

    def travel(self, t: Array) -> Array:
        """Return a sampled line's distance from `rest`, in the sensor's m, ``t`` seconds after its start."""

        def ramped(x: Array) -> Array:  # the integral of a smoothstep, and then on at full speed
            inside = np.clip(x, 0.0, 1.0)
            return np.square(inside * inside) * (2.5 + inside * (inside - 3)) + np.maximum(x - 1, 0.0)

        ramp = self.ramp_time
        return self.velocity * ramp * (ramped(t / ramp + 1) - ramped((t - self.duration) / ramp))

    def pulses(self, window_start: float) -> Array:
        return window_start + self.duration * np.arange(self.pixels) / max(self.pixels, 1)
