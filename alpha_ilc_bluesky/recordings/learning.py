"""From recorded files to tables, a learner and a report."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Actuator, DriveLimits, Waveforms, standard_waveforms
from ..core.drive import CHANNELS
from ..core.learn import as_actuator
from ..report import Dac
from ..values import finite, positive, ramp
from .combination import Learned, combine
from .findings import spans
from .headers import PHASES, ROLES
from .output import targets_of, write
from .reading import FOUR_PHASES, naming_file, read_recording, read_tables
from .rounds import Round, rounds_in

File = str | os.PathLike[str]

MAX_FILES = 100
# With no drive limits, the shears' swing may be at most this many times the widest that was played.
_MOST_GROWTH = 2.0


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
        What the tables must keep to. Without them, tables with over twice the played swing are refused.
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
    played_paths *= len(paths) if len(played_paths) == 1 else 1
    targets = targets_of(output, overwrite, [*paths, *played_paths]) if output is not None else ()
    rate = None if sample_rate is None else positive("sample_rate", sample_rate)
    columns, units = dict(columns or {}), dict(units or {})
    if "voltages" in units:
        units = dict.fromkeys((*CHANNELS, *PHASES), units.pop("voltages")) | units
    for name, given in (("columns", columns), ("units", units)):
        if unknown := [role for role in given if role not in ROLES]:
            raise ValueError(f"{name} names {unknown[0]!r}; choose from {', '.join(ROLES)}")

    rounds: list[Round] = []
    notes, four_phase = [], False
    for number, path in enumerate(paths):
        tables, phases = _played(played_paths[number], actuator) if played_paths else (None, False)
        with naming_file(path):
            recording = read_recording(path, columns, units, rate)
        assumed = recording.assumed and f"Columns with no unit are read as SI: {recording.assumed}"
        with naming_file(path, f". {assumed}; --unit says otherwise" if assumed else ""):
            rounds += rounds_in(path.name, recording, tables, actuator)
        notes += [f"{assumed}."] if assumed else []
        four_phase |= phases or recording.four_phase
        del recording  # or two would be in memory at once
    if limits and four_phase and not limits.phases:
        raise ValueError("the voltages are those of four phases, so give the limits of the phases")

    learned = combine(rounds, actuator, frequency, limits or (FOUR_PHASES if four_phase else None))
    if not limits:
        _check_swing(learned.waveforms, rounds, actuator)
        volts = spans(learned.waveforms, learned.learner.limits)
        notes.append(f"No drive limits were given. The tables span: {volts}.")
    if any(each.origin == "standard" for each in rounds):
        notes.append("Where no voltages were recorded, the standard tables are taken to have been played.")
    *found, what_next = learned.notes
    learned = replace(learned, notes=(*found, *dict.fromkeys(notes), what_next), files=targets)
    if targets:
        write(learned, frequency, dac, overwrite)
    return learned


def _check_swing(tables: Waveforms, rounds: Sequence[Round], actuator: Actuator) -> None:
    """With no limits given, the recorded voltages are all that shows what the actuator can take."""
    wanted = np.ptp(tables.tables[2:])
    widest = max(rounds, key=lambda each: np.ptp(each.tables.tables[2:]))
    if wanted > _MOST_GROWTH * (played := np.ptp(widest.tables.tables[2:])):
        raise ValueError(
            f"the tables would swing the shears by {wanted:.0f} V, where {played:.0f} V was played: the "
            f"slope asks for steps of {actuator.step_length * 1e6:.3g} µm, and {widest.name} has "
            f"{widest.step_length * 1e6:.3g} µm. The slope is the step over 2π; if it is right, give the "
            "drive's limits"
        )


def _paths(files: File | Sequence[File]) -> list[Path]:
    return [Path(file).expanduser() for file in ([files] if isinstance(files, str | os.PathLike) else files)]


def _played(path: Path, actuator: Actuator) -> tuple[Waveforms, bool]:
    if str(path) == "standard":
        return standard_waveforms(actuator), False
    with naming_file(path):
        return read_tables(path)
