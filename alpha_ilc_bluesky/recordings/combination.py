"""Combine rounds into one learner, and its tables for the controller that was recorded."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ..core import Actuator, AdaptiveILC, DriveLimits, Waveforms, standard_waveforms
from ..core.drive import violation
from ..core.learn import quiet_waveforms, seeded_learner
from ..core.measure import MeasuredGains
from .estimate import estimate
from .findings import findings, next_recording, table_of
from .gait import with_base
from .rounds import Round
from .steps import same_speed

# Tables are written for a speed up to this factor from one that was recorded.
_REACH = 2.0
# The learner keeps this many speeds, those nearest to the one that was asked for.
_MOST_SPEEDS = 10
# Tables that were read from voltages are those that were played to within this share of their range.
_ALIKE = 0.002


@dataclass(frozen=True)
class Learned:
    """What `learn_from_files` found. ``str`` gives it in words.

    Attributes
    ----------
    waveforms
        The corrected tables, against the angle of the controller that was recorded.
    learner
        A learner that knows each recorded speed. Its angle is 0 where the groups hand over.
    rounds
        One for each file and speed, with its ``name``, ``frequency``, ``steps``, ``step_length``, ``gain``,
        and the RMS ripple that is ``repeating`` and ``not_repeating``.
    response
        The stage's complex ``gain`` and its standard ``error``, at each ``hertz`` where rounds measure it.
    notes
        What was found and assumed, and what to record next.
    files
        The tables, the learner and the report, if they were written.
    """

    waveforms: Waveforms
    learner: AdaptiveILC
    rounds: tuple[Round, ...]
    response: MeasuredGains = field(repr=False)
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()

    def __str__(self) -> str:
        rows = table_of(self.rounds)
        cells = [list(rows[0]), *(list(row.values()) for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, "", *self.notes])


def combine(rounds: list[Round], actuator: Actuator, frequency: float, limits: DriveLimits | None) -> Learned:
    """Fit the rounds of each speed, and return the tables for one of the controller's frequencies."""
    roughest = max(rounds, key=lambda each: each.rms)
    _check_together(rounds, roughest)
    actuator = replace(_with_own_tables(actuator, rounds, roughest, limits), sensor_sign=roughest.sensor_sign)
    frame = roughest.frame
    ours = frame.sign * frequency
    speeds = _by_speed(rounds, ours)
    near = [speed for speed in speeds if 1 / _REACH <= speed / ours <= _REACH]
    if not near:
        recorded = ", ".join(f"{frame.sign * speed:.4g}" for speed in speeds)
        raise ValueError(
            f"the recordings walk at {recorded} Hz, which says too little about {frequency:g} Hz; record at "
            "that frequency, or check its sign and the units of the time and the angle"
        )
    nearest = min(near, key=lambda speed: abs(np.log(speed / ours)))
    kept = sorted(speeds, key=lambda speed: abs(np.log(abs(speed / nearest))))[:_MOST_SPEEDS]
    found = {speed: estimate(speeds[speed], actuator) for speed in kept}
    corrections = {speed: (each.correction, each.variance) for speed, each in found.items()}
    learner = seeded_learner(actuator, corrections, limits)

    tables = quiet_waveforms(learner, ours)
    constrained = tables != quiet_waveforms(seeded_learner(actuator, corrections, None), ours)
    waveforms = frame.to_theirs(tables)
    if limits and violation(limits, waveforms, frequency):  # interpolation has passed a limit that binds
        waveforms = frame.rounded(actuator.table_size).to_theirs(tables)
    notes = [*findings(speeds[nearest], found[nearest], actuator)]
    if nearest != ours:
        notes.append(f"Nothing was recorded at {frequency:g} Hz, so the tables come from the nearest speeds.")
    if frame.sign < 0:
        notes.append(
            "Your angle rises as the holding shear falls, so the learner's speeds have the other sign."
        )
    notes.append(next_recording(speeds[nearest], frequency, constrained))
    return Learned(waveforms, learner, tuple(rounds), found[nearest].response, tuple(notes))


def _by_speed(rounds: Sequence[Round], wanted: float) -> dict[float, list[Round]]:
    speeds: dict[float, list[Round]] = {}
    for each in sorted(rounds, key=lambda each: each.frequency):
        alike = (speed for speed in (wanted, *speeds) if same_speed(each.frequency, speed))
        speeds.setdefault(next(alike, each.frequency), []).append(each)
    return speeds


def _check_together(rounds: Sequence[Round], base: Round) -> None:
    """Refuse rounds that cannot be of one stage with the tables that they are said to have."""
    for each in rounds:
        clamps, others = each.tables.tables[:2], base.tables.tables[:2]
        if (difference := np.abs(clamps - others).max()) > 0.1 * np.ptp(others):
            raise ValueError(
                f"the clamps of {each.name} and {base.name} differ by {difference:.3g} V; give only "
                "recordings that have the same clamp waveforms"
            )
        if each.sensor_sign != base.sensor_sign:
            raise ValueError(f"the position runs one way in {each.name}, and the other way in {base.name}")
    for one, other in combinations([each for each in rounds if each.origin != "voltages"], 2):
        if one.tables == other.tables and same_speed(one.frequency, other.frequency):
            change = np.linalg.norm((one.error - other.error)[1:]) / np.sqrt(2)
            if change > max(one.repeating, other.repeating) / 2 + one.not_repeating + other.not_repeating:
                raise ValueError(
                    f"{one.name} and {other.name} have different ripples, but are taken to have had the "
                    "same tables; name the tables of each with --played"
                )


def _with_own_tables(
    actuator: Actuator, rounds: Sequence[Round], roughest: Round, limits: DriveLimits | None
) -> Actuator:
    """Take the least corrected round's tables as the base, unless a round played the standard ones."""
    standard = standard_waveforms(actuator).tables
    if any(np.abs(each.tables.tables - standard).max() <= _ALIKE * np.ptp(standard) for each in rounds):
        return actuator
    tables = roughest.tables
    if limits:  # recorded voltages have noise, which may take a flat top just past its limit
        outputs, (low, high) = limits.to_terminals(tables.tables), np.transpose(limits.ranges)[..., None]
        margin = 1e-9 * (high - low) * bool(limits.phases)  # for the rounding of sums and differences
        inside = np.clip(outputs, low + margin, high - margin)
        if np.abs(inside - outputs).max() <= _ALIKE * np.ptp(outputs):
            tables = Waveforms(*limits.from_terminals(inside))
        if problem := violation(limits, tables, roughest.frequency):
            raise ValueError(
                f"the tables of {roughest.name} are past the limits: {problem.partition(';')[0]}"
            )
    return with_base(actuator, tables)
