"""From recorded files to tables, a learner and a report."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Actuator, AdaptiveILC, CaptureError, DriveLimits, Walk, Waveforms, standard_waveforms
from ..core.drive import CHANNELS, table_angles, violation
from ..core.learn import as_actuator, quiet_waveforms, seeded_learner
from ..core.measure import RESULT_ANGLES, Gauge, Lines
from ..files import check_target
from ..report import Dac, check_page, export_run, run_of, write_report
from ..runs import Trial
from ..values import finite, positive, ramp
from .estimate import estimate
from .findings import findings, next_recording, spans, table_of
from .gait import shear_input, with_base
from .headers import PHASES, ROLES
from .reading import FOUR_PHASES, blaming, read_recording, read_tables
from .rounds import Round, rounds_in
from .steps import same_speed

File = str | os.PathLike[str]

MAX_FILES = 100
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
    response: Lines = field(repr=False)
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()

    def __str__(self) -> str:
        rows = table_of(self.rounds)
        cells = [list(rows[0]), *(list(row.values()) for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, "", *self.notes])


def learn_from_files(
    files: File | Sequence[File],
    actuator: Actuator | Mapping[str, Any],
    frequency: float,
    output: File | None = None,
    *,
    played: File | Sequence[File] | None = None,
    limits: DriveLimits | None = None,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str | float] | None = None,
    sample_rate: float | None = None,
    dac: Dac | None = None,
    overwrite: bool = False,
) -> Learned:
    """Learn tables from recordings that another controller and logger made. Their order does not matter.

    Parameters
    ----------
    files
        CSV, NPZ or HDF5 files of up to 20 million rows, with the time, the position, and the angle, the
        four voltages or both.
    actuator
        A guess of h0, and the wanted slope. If ``clamp_on`` is below ``clamp_off``, a low voltage grips.
    frequency
        The drive frequency to make tables for, in Hz; negative is backward.
    output
        A ``.csv`` or ``.npz`` file for the tables. ``NAME-learner.json`` and ``NAME.html`` go beside it.
    played
        The tables that were played, as files like ``output``: one for all recordings, or one for each. The
        word ``"standard"`` stands for the standard tables, which are assumed if there are no voltages.
    limits
        What the tables must keep to.
    columns, units
        Where a header does not say: a column's name or its number from 1, and its unit or the size of one
        count in SI units. The keys are ``time``, ``position``, ``angle``, and ``clamp1`` to ``shear2`` or
        ``phase1a`` to ``phase2b``. In ``units``, ``voltages`` stands for all four.
    sample_rate
        In Hz, for evenly sampled files; the time column is then not read.
    dac
        Write this converter's codes in place of volts.
    overwrite
        Whether existing tables and an existing learner may be replaced.

    Raises
    ------
    ValueError
        A file is ambiguous or unfit. The message names it and the cause, and nothing has been written.
    """
    actuator, frequency = as_actuator(actuator), ramp(finite("frequency", frequency))[0]
    paths, played_paths = _paths(files), _paths(played or ())
    if not 0 < len(paths) <= MAX_FILES:
        raise ValueError(f"there are {len(paths)} recordings; give 1 to {MAX_FILES}")
    if len(played_paths) not in (0, 1, len(paths)):
        raise ValueError(
            f"{len(played_paths)} played tables for {len(paths)} recordings; give one, or one each"
        )
    targets = _targets(output, overwrite, [*paths, *played_paths]) if output is not None else ()
    rate = None if sample_rate is None else positive("sample_rate", sample_rate)
    columns, units = _by_role("columns", columns), _by_role("units", _each_voltage(units))

    rounds: list[Round] = []
    notes, four_phase = [], False
    for number, path in enumerate(paths):
        tables, phases = (
            _played(played_paths[number % len(played_paths)], actuator) if played else (None, False)
        )
        with blaming(path):
            recording = read_recording(path, columns, units, rate)
        assumed = recording.assumed and f"Columns with no unit are read as SI: {recording.assumed}"
        with blaming(path, f". {assumed}; --unit says otherwise" if assumed else ""):
            rounds += rounds_in(path.name, recording, tables, actuator)
        notes += [f"{assumed}."] if assumed else []
        four_phase |= phases or recording.four_phase
        del recording  # or two would be in memory at once
    if limits and four_phase and not limits.phases:
        raise ValueError("the voltages are those of four phases, so give the limits of the phases")

    learned = _learn(rounds, actuator, frequency, limits or (FOUR_PHASES if four_phase else None))
    if not limits:
        volts = spans(learned.waveforms, learned.learner.limits)
        notes.append(f"No drive limits were given. The tables span: {volts}.")
    if any(each.origin == "standard" for each in rounds):
        notes.append("Where no voltages were recorded, the standard tables are taken to have been played.")
    learned = replace(learned, notes=(*dict.fromkeys(notes), *learned.notes), files=targets)
    if targets:
        _write(learned, frequency, dac, overwrite)
    return learned


def _learn(rounds: list[Round], actuator: Actuator, frequency: float, limits: DriveLimits | None) -> Learned:
    roughest = max(rounds, key=lambda each: each.rms)
    _check_together(rounds, roughest)
    actuator = replace(_with_own_tables(actuator, rounds, roughest, limits), sensor_sign=roughest.sensor_sign)
    frame, speeds = roughest.frame, _by_speed(rounds, roughest.frame.sign * frequency)
    ours = frame.sign * frequency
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
        speed = next(
            (speed for speed in (wanted, *speeds) if same_speed(each.frequency, speed)), each.frequency
        )
        speeds.setdefault(speed, []).append(each)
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


def _write(learned: Learned, frequency: float, dac: Dac | None, overwrite: bool) -> None:
    trials = list(_trials(learned, learned.rounds[0].frame.sign * frequency))
    run = run_of(learned.learner, trials, notes=learned.notes, table=table_of(learned.rounds))
    tables, learner, page = learned.files
    # Tables first: they can be refused, and then nothing has been written.
    export_run(run, tables, frequency=frequency, dac=dac, overwrite=overwrite, waveforms=learned.waveforms)
    export_run(learned.learner, learner, overwrite=overwrite)
    write_report(run, page, overwrite=overwrite)


def _trials(learned: Learned, frequency: float) -> Iterator[Trial]:
    """Yield a few steps of each round at the speed nearest to this, for the report to draw."""
    actuator = learned.learner.actuator
    gauge, standard = Gauge(actuator), shear_input(standard_waveforms(actuator), actuator)
    speed = min((each.frequency for each in learned.rounds), key=lambda speed: abs(speed - frequency))
    for number, each in enumerate(each for each in learned.rounds if same_speed(each.frequency, speed)):
        correction = shear_input(each.tables, actuator) - standard
        applied = np.interp(RESULT_ANGLES, table_angles(actuator.table_size), correction)
        with suppress(CaptureError):  # too few samples to draw
            _, angles, positions = each.excerpt
            result = gauge.measure(angles, positions, speed, applied).result
            walk = Walk(each.tables, speed, max(round(np.ptp(angles) / RESULT_ANGLES[-1]), 1))
            yield Trial.of(number, walk, each.excerpt, result, None)


def _paths(files: File | Sequence[File]) -> list[Path]:
    return [Path(file).expanduser() for file in ([files] if isinstance(files, str | os.PathLike) else files)]


def _played(path: Path, actuator: Actuator) -> tuple[Waveforms, bool]:
    if str(path) == "standard":
        return standard_waveforms(actuator), False
    with blaming(path):
        return read_tables(path)


def _targets(output: File, overwrite: bool, inputs: Sequence[Path]) -> tuple[Path, ...]:
    tables = check_target(output, (".csv", ".npz"), overwrite)
    if any(tables.resolve() == path.resolve() for path in inputs):
        raise ValueError(f"{tables} is one of the inputs, which later rounds need; choose another output")
    learner = check_target(tables.with_name(f"{tables.stem}-learner.json"), (".json",), overwrite)
    return tables, learner, check_page(tables.with_suffix(".html"), overwrite)


def _each_voltage(units: Mapping[str, Any] | None) -> dict[str, Any]:
    units = dict(units or {})
    return (dict.fromkeys((*CHANNELS, *PHASES), units.pop("voltages")) if "voltages" in units else {}) | units


def _by_role(name: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    if unknown := [role for role in given or {} if role not in ROLES]:
        raise ValueError(f"{name} names {unknown[0]!r}; choose from {', '.join(ROLES)}")
    return dict(given or {})
