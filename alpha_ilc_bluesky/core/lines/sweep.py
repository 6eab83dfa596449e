"""Measure one shear alone: with the other clamp open, the mover follows it."""

import math
from collections.abc import Sequence

import numpy as np

from ...values import Array
from ..drive import (
    Actuator,
    DriveLimits,
    Hysteresis,
    SampledWalk,
    ShearModel,
    Waveforms,
    reset_windows,
    smoothstep,
    voltage_headroom,
)
from ..errors import CaptureError
from .fitting import fit_shear
from .screening import sound_samples

# Each move's goal, from −1 to 1 over the swing, the seconds that it takes, and the seconds of rest after it.
_ERASE = [(1, 0.04, 0), (-1, 0.04, 0)]
_QUICK = [(1, 0.025, 0), (-1, 0.025, 0)] * 2
_NESTED = [
    (level, 0.06, 0) for level in (1, -0.8, 0.6, -0.45, 0.3, -0.2, 0.1, 0, 0.8, 0.5, 0.7, -0.7, -0.4, -1)
]
_HOLDS = [(1, 0.025, 0.4), (-1, 0.025, 0.4)]
_MOVES = np.array(_ERASE + _QUICK + _NESTED + _HOLDS)
_RETURN, _INTERVAL = 0.04, 5e-4
# No move is quicker than this many periods of the lowest mode.
_PERIODS = 6
# The sweep is this much wider than the table, whose stroke the learner will change.
_WIDER = 1.1
# A model that leaves more than this share of the stroke is not used. A straight line leaves about 4%.
_MOST_MISFIT = 0.015


def sweep_angle(actuator: Actuator, shear: int) -> float:
    """Return the angle at which only this shear, 0 or 1, holds the mover: in mid-reset of the other."""
    return sum(reset_windows(actuator)[1 - shear]) / 2


def sweep_walk(
    actuator: Actuator, limits: DriveLimits, tables: Waveforms, shear: int, angle: float, outputs: Array
) -> SampledWalk:
    """Return two seconds of one shear's loops and steps, inside the limits, from and to ``outputs``."""
    table, present = tables.tables[2 + shear], outputs[2 + shear]
    down, up = (0.999 * headroom[shear, 0] for headroom in voltage_headroom(limits, outputs[:, None]))
    middle, half = (table.max() + table.min()) / 2, _WIDER * np.ptp(table) / 2
    low, high = max(middle - half, present - down), min(middle + half, present + up)
    levels = np.concatenate([[present], low + (high - low) * (_MOVES[:, 0] + 1) / 2, [present]])
    modes = actuator.response.modes if actuator.response else ()
    quickest = max([2 * (high - low) / limits.slew, *(_PERIODS / mode.frequency for mode in modes)])
    moving = np.maximum(np.append(_MOVES[:, 1], _RETURN), quickest)
    ends = np.cumsum(moving + np.append(_MOVES[:, 2], 0.0))
    times = np.linspace(0, ends[-1], math.ceil(ends[-1] / _INTERVAL) + 1)
    move = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
    volts = np.repeat(outputs[:, None], len(times), axis=1)
    progress = smoothstep((times - np.append(0.0, ends)[move]) / moving[move])
    volts[2 + shear] = levels[move] + np.diff(levels)[move] * progress
    travels = (volts[2 + shear] - present) * actuator.h0 / actuator.slope
    angles = np.full(len(times), angle)
    return SampledWalk(
        tables, times=times, angles=angles, volts=volts, travels=travels, linger=actuator.delay
    )


def fit_sweep(
    actuator: Actuator, shear: int, walk: SampledWalk, times: Array, positions: Array
) -> ShearModel:
    """Return a shear's model from the sensor's capture of its sweep; raise CaptureError if that is faulty."""
    if times.shape != positions.shape:
        raise CaptureError(f"the capture has {positions.size} positions and {times.size} times")
    volts, times = walk.volts[2 + shear], times - actuator.delay
    erased = walk.times[np.argmax(volts <= volts.min() + 1e-3 * np.ptp(volts))]
    used = ~((times < erased) | (times > walk.duration))
    times, positions = times[used], actuator.sensor_sign * positions[used]
    wanted = actuator.slope * walk.travel(np.nan_to_num(times))
    times, positions = sound_samples(actuator, times, positions, wanted, (erased, walk.duration))
    return fit_shear(volts, walk.times[1], times, positions, actuator.response)


def judged(shears: Sequence[ShearModel]) -> Hysteresis:
    """Return both shears' models, with the reason not to use them if one fits badly."""
    problems = [
        f"shear {number}'s model leaves {share:.1%} of its stroke unexplained, over {_MOST_MISFIT:.1%}"
        for number, shear in enumerate(shears, 1)
        if (share := shear.misfit / shear.stroke) > _MOST_MISFIT
    ]
    return Hysteresis(tuple(shears), "; ".join(problems))
