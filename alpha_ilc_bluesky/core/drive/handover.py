"""Change tables away from angle 0 without a jump in the outputs.

Old and new tables agree only at α = 0. Elsewhere the new shear tables are shifted by a constant to meet the
outputs, which changes no speed. A shift is given back later, while its shear is free of the mover.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ...values import TWO_PI, Array
from .actuator import Actuator
from .limits import DriveLimits, clipped, shear_headroom, violation
from .walk import Walk, wrap
from .waveforms import Waveforms, reset_progress, reset_windows, smoothstep

#: Outputs within this many volts of a table match it: a few steps of a 16-bit converter.
MATCH = 0.02


def matches(volts: Array, others: Array) -> bool:
    return bool(np.abs(volts - others).max() <= MATCH)


def is_at_rest_on(waveforms: Waveforms, angle: float, outputs: Array) -> bool:
    """Tell whether the clamps are where the tables have them, and not switched off or parked."""
    return np.shape(outputs) == (4,) and bool(np.abs(outputs - waveforms.at(angle))[:2].max() < 2.0)


def shift_to_meet(waveforms: Waveforms, angle: float, outputs: Array | None) -> Array:
    """Return what to add to each shear table to meet the outputs; zero if they are not a walker's at rest."""
    if outputs is None or not is_at_rest_on(waveforms, angle, outputs):
        return np.zeros(2)
    return (outputs - waveforms.at(angle))[2:]


def shifted(waveforms: Waveforms, shift: Array) -> Waveforms:
    """Add to each shear table a constant, or a table of its own."""
    return Waveforms(waveforms.clamp1, waveforms.clamp2, *(waveforms.tables[2:] + shift.reshape(2, -1)))


def unshifting(
    actuator: Actuator, waveforms: Waveforms, shift: Array, angle: float, frequency: float
) -> Iterator[Walk]:
    """Yield walks, under a step and a half in all, that start on the shifted tables and end on the plain."""
    size, sign = len(waveforms.clamp1), math.copysign(1, frequency)
    pitch, shift = TWO_PI / size, shift.copy()
    windows = [(math.ceil(low / pitch), math.floor(high / pitch)) for low, high in reset_windows(actuator)]
    entries = [pitch * (low if sign > 0 else high) for low, high in windows]
    for shear in sorted(np.flatnonzero(shift), key=lambda shear: wrap(sign * (entries[shear] - angle))):
        if ahead := wrap(sign * (entries[shear] - angle)):
            yield Walk(shifted(waveforms, shift), frequency, ahead / TWO_PI, angle)
        width = windows[shear][1] - windows[shear][0]
        past = np.rint(sign * (waveforms.angles - entries[shear]) / pitch) % size
        fading = np.outer(shift, np.ones(size))
        # The return to the full shift is never played: it only keeps the table periodic.
        fading[shear] *= 1 - smoothstep(past / width) + smoothstep((past - width) / (size - width))
        walk = Walk(shifted(waveforms, fading), frequency, width / size, entries[shear])
        yield walk
        angle, shift[shear] = wrap(walk.end), 0.0


def giving_back(actuator: Actuator, walk: Walk, outputs: Array | None) -> Walk:
    """Return a walk of under a step whose tables start from the outputs, and lose their shift on the way."""
    tables = walk.waveforms
    sign = math.copysign(1, walk.ramp[0])
    pitch = 1 / len(walk.waveforms.clamp1)
    past = (sign * (tables.angles - walk.start) / TWO_PI) % 1
    resets = reset_progress(actuator, walk.start + sign * TWO_PI * np.clip(np.append(0, past), pitch, None))
    # The return to the full shift is never played: it only keeps the table periodic.
    unplayed = smoothstep((past - walk.steps - pitch) / (1 - walk.steps - 2 * pitch))
    left = 1 - np.abs(resets[:, 1:] - resets[:, :1]) * (1 - unplayed)
    return replace(
        walk, waveforms=shifted(tables, shift_to_meet(tables, walk.start, outputs)[:, None] * left)
    )


def within_range(limits: DriveLimits, walk: Walk) -> Walk:
    """Return a table walk whose shears are held at their limits, where a shift would take them past."""
    return replace(walk, waveforms=Waveforms(*clipped(limits, walk.waveforms.tables)))


def to_zero(waveforms: Waveforms, angle: float, frequency: float) -> list[Walk]:
    """Return the walk on to angle 0, or none if it is there."""
    ahead = wrap(-math.copysign(1, frequency) * angle)
    return [Walk(waveforms, frequency, ahead / TWO_PI, angle)] if ahead else []


def next_walk(
    actuator: Actuator, limits: DriveLimits, wanted: Walk, last: Walk | None, outputs: Array | None
) -> Walk:
    """Return ``wanted``, or the first part of it, on tables that start from the outputs as they are.

    A shift is simply kept, so that the move is one walk, until it takes up half the voltage headroom.
    """
    tables = wanted.waveforms
    angle = wanted.start
    frequency = wanted.ramp[0]
    if last and last.needs_samples:  # it has left the outputs off its tables
        outputs, last = last.voltages(last.duration) if outputs is None else outputs, None
    shift = shift_to_meet(tables, angle, last.waveforms.at(angle) if last else outputs)
    headroom = np.min(shear_headroom(limits, tables))
    shift[np.abs(shift) < 1e-9] = 0.0
    choices = [replace(wanted, waveforms=shifted(tables, shift))]
    if np.abs(shift).max() > headroom / 2:
        choices[:0] = islice(unshifting(actuator, tables, shift, angle, frequency), 1)
    if violation(limits, (walk := choices[0]).waveforms, frequency):
        # With no headroom for a shift, stay on the old tables as far as angle 0, or cut the shifted ones.
        if last and matches(last.waveforms.at(0), tables.at(0)):
            choices += to_zero(last.waveforms, angle, frequency)
        choices.append(within_range(limits, walk))
        if last:
            choices.append(replace(wanted, waveforms=last.waveforms))
        walk = next((each for each in choices[1:] if not violation(limits, each.waveforms, frequency)), walk)
    return replace(walk, steps=min(walk.steps, wanted.steps), start=angle)
