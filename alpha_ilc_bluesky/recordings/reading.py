"""A logger's file as time, position, angle and voltages in SI units."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core import DriveLimits, Waveforms
from ..core.drive import CHANNELS
from ..values import MAX_TABLE_SIZE, TWO_PI, Array
from .arrays import ArrayFile, is_array_file
from .headers import PHASES, find_columns, missing, scale, si_unit, split_heading
from .text import TextFile

#: The wiring of a four-phase motor, with limits that no table reaches.
FOUR_PHASES = DriveLimits.four_phase((-1e4, 1e4), 1e15)


@dataclass(frozen=True)
class Recording:
    """The rows of a file that have every value.

    ``volts`` are clamp 1, clamp 2, shear 1 and shear 2, however the motor is wired. ``assumed`` names the
    columns that had no unit, and the units that they were taken to have.
    """

    time: Array
    position: Array
    angle: Array | None
    volts: Array | None
    four_phase: bool
    assumed: str


@contextmanager
def naming_file(path: Path, hint: str = "") -> Iterator[None]:
    """Begin the message of any error with the file's name."""
    try:
        yield
    except (ValueError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path}: {error}{hint}") from None


def read_recording(
    path: Path,
    columns: Mapping[str, str | int],
    units: Mapping[str, str | float],
    sample_rate: float | None = None,
) -> Recording:
    """Read a recording. A ``sample_rate`` takes the place of the time column."""
    file = _open(path)
    found = find_columns(file.names, columns)
    if sample_rate:
        found.pop("time", None)
    for role in ("position", *([] if sample_rate else ["time"])):
        if role not in found:
            raise missing(role, file.names)
    outputs = _outputs(found, file.names)
    if not outputs and "angle" not in found:
        raise ValueError(f"it needs the angle or the four voltages, and {missing('angle', file.names)}")
    values, assumed = _read(file, found, units)
    if sample_rate:
        values["time"] = np.arange(len(values["position"])) / sample_rate
    whole = np.logical_and.reduce([np.isfinite(column) for column in values.values()])
    if 2 * np.count_nonzero(whole) <= len(whole):
        emptiest = min(values, key=lambda role: np.count_nonzero(np.isfinite(values[role])))
        raise ValueError(f"most rows have no {emptiest}; each row needs every value")
    if not whole.all():
        for role in values:
            values[role] = values[role][whole]
    time = values["time"]
    if (back := np.flatnonzero(time[1:] < time[:-1])).size:
        raise ValueError(
            f"the time goes back from {time[back[0]]:.9g} to {time[back[0] + 1]:.9g} s; give the rows in "
            "order, and each recording in a file of its own"
        )
    if "angle" in values and not (ticks := np.diff(time, prepend=-np.inf) > 0).all():
        # Rounded times will do for the speed, which is all that they are needed for beside the angle.
        time = np.interp(np.arange(len(time)), np.flatnonzero(ticks), time[ticks])
    volts = _volts(values, outputs) if outputs else None
    return Recording(
        time - time[0], values["position"], values.get("angle"), volts, outputs == PHASES, assumed
    )


def read_tables(path: Path) -> tuple[Waveforms, bool]:
    """Return the tables in a file such as `export_run` writes, and whether they are four phases."""
    file = _open(path)
    found = find_columns(file.names, {})
    if not (outputs := _outputs(found, file.names)):
        raise ValueError(f"tables need the columns {', '.join(CHANNELS)}, or {', '.join(PHASES)}, in volts")
    values = _read(file, {role: found[role] for role in (*outputs, "angle") if role in found}, {})[0]
    volts = _volts(values, outputs)
    if not 64 <= volts.shape[1] <= MAX_TABLE_SIZE:
        raise ValueError(f"its tables have {volts.shape[1]} points; give 64 to {MAX_TABLE_SIZE}")
    tables = Waveforms(*volts)
    if "angle" in values and not np.allclose(
        values["angle"], tables.angles, atol=TWO_PI / 8 / volts.shape[1]
    ):
        raise ValueError("a table's angles must rise evenly from 0, and end one point before a whole turn")
    return tables, outputs == PHASES


def _open(path: Path) -> ArrayFile | TextFile:
    if path.exists() and not path.is_file():
        raise ValueError("it is not a file")
    return ArrayFile(path) if is_array_file(path) else TextFile(path)


def _outputs(found: Mapping[str, int], headings: list[str]) -> tuple[str, ...]:
    """Return the roles of the four voltages, or none if the file has none."""
    present = [roles for roles in (CHANNELS, PHASES) if any(role in found for role in roles)]
    if len(present) > 1:
        raise ValueError("it has columns for clamps and shears, and for phases; keep those that were played")
    for role in present[0] if present else ():
        if role not in found:
            raise ValueError(f"it has only some of the four voltages: {missing(role, headings)}")
    return present[0] if present else ()


def _read(
    file: ArrayFile | TextFile, found: Mapping[str, int], units: Mapping[str, str | float]
) -> tuple[dict[str, Array], str]:
    chosen = {role: units.get(role, split_heading(file.names[column])[1]) for role, column in found.items()}
    factors = [scale(role, unit) for role, unit in chosen.items()]
    arrays = file.read(list(found.values()))
    for array, factor in zip(arrays, factors, strict=True):
        array *= factor
    assumed = ", ".join(f"{role} in {si_unit(role)}" for role, unit in chosen.items() if not unit)
    return dict(zip(found, arrays, strict=True)), assumed


def _volts(values: dict[str, Array], outputs: tuple[str, ...]) -> Array:
    volts = np.array([values.pop(role) for role in outputs])
    return FOUR_PHASES.from_terminals(volts) if outputs == PHASES else volts
