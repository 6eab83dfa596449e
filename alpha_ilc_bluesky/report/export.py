"""Write a run's tables for a controller that Bluesky does not drive, its learner, or its image."""

import io
import json
import math
import os
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from ..core import Learner, Waveforms
from ..core.drive import CHANNELS
from ..files import check_target, write_whole
from ..runs import Run
from .nexus import nexus_file
from .offline import as_run, is_learner_alone

NEXUS = ".nxs"
FORMATS = (".csv", ".npz", ".json", NEXUS)


@dataclass(frozen=True)
class Dac:
    """A linear converter and its amplifier.

    Parameters
    ----------
    bits
        The resolution, 2 to 32.
    shear, clamp
        The volts at the actuator for the lowest code and for the highest; an inverting amplifier has them
        in falling order. `clamp` is by default the same as `shear`, which also serves a rig's four phases.
    signed
        Whether codes run from −2ⁿ⁻¹ to 2ⁿ⁻¹ − 1, and not from 0 to 2ⁿ − 1.
    """

    bits: int
    shear: tuple[float, float]
    clamp: tuple[float, float] | None = None
    signed: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.bits, Integral) and 2 <= self.bits <= 32):
            raise ValueError(f"the DAC has {self.bits!r} bits; give a whole number from 2 to 32")
        for name, span in (("shear", self.shear), ("clamp", self._span("clamp"))):
            if np.shape(span) != (2,) or not np.isfinite(span).all() or span[0] == span[1]:
                raise ValueError(f"the DAC's {name} range is {span!r}; give two different finite voltages")

    def scale(self, channel: str) -> tuple[float, float]:
        """Return ``(volts per code, volts at code 0)`` for one of the four channels."""
        first, last = self._span(channel)
        step = (last - first) / (2 ** int(self.bits) - 1)
        return step, first + (step * 2 ** (int(self.bits) - 1) if self.signed else 0.0)

    def codes(self, channel: str, volts: NDArray[np.float64]) -> NDArray[np.int64]:
        """Round a table to the nearest codes. One that does not fit is refused, never clipped."""
        low, high = sorted(self._span(channel))
        if volts.min() < low or volts.max() > high:
            raise ValueError(
                f"{channel} spans {volts.min():.6g} to {volts.max():.6g} V, outside the DAC's {low:g} to "
                f"{high:g} V; give its range in volts at the actuator, after the amplifier"
            )
        step, zero = self.scale(channel)
        return np.rint((volts - zero) / step).astype(np.int64)

    def _span(self, channel: str) -> tuple[float, float]:
        return self.clamp if self.clamp is not None and channel.startswith("clamp") else self.shear


def export_run(
    run: Run | Learner,
    path: str | os.PathLike[str],
    *,
    frequency: float | None = None,
    dac: Dac | None = None,
    overwrite: bool = False,
    waveforms: Waveforms | None = None,
) -> Path:
    """Write what a run learned, or its image, to one file, whose suffix chooses the format.

    Parameters
    ----------
    run
        What `load_run` returns, or a learner.
    path
        ``.csv`` or ``.npz`` for the tables of the four outputs; ``.json`` for the learner,
        which `load_learner` takes back; ``.nxs`` for a grid's images and positions, as NeXus.
    frequency
        The drive frequency that the tables are for, in Hz, negative backward. By default, the last trial's.
    dac
        Write this converter's codes in place of volts.
    overwrite
        Whether an existing file may be replaced.
    waveforms
        Tables to write in place of the learner's. They must keep to the learner's limits.

    Returns
    -------
    pathlib.Path
        The file, which is either written whole or not at all.
    """
    path = check_target(path, FORMATS, overwrite)
    suffix, stored = path.suffix.lower(), as_run(run)
    if suffix == NEXUS:
        write_whole(path, nexus_file(stored), overwrite)  # type: ignore[arg-type]
        return path
    learner = run if isinstance(run, Learner) else run.learner
    if suffix == ".json":
        content = json.dumps(learner.to_dict(), indent=2, allow_nan=False).encode() + b"\n"
    else:
        frequency = last_frequency(stored) if frequency is None else frequency
        waveforms = learner.waveforms(frequency) if waveforms is None else waveforms
        if learner.limits:
            learner.limits.check(waveforms, frequency)
        facts, tables = _tables(stored, learner, waveforms, frequency, dac)
        content = (_csv if suffix == ".csv" else _npz)(facts, stored.metadata, waveforms.angles, tables)
    write_whole(path, content, overwrite)
    return path


def last_frequency(run: Run) -> float:
    """Return the drive frequency of a run's last trial or line, in Hz."""
    if is_learner_alone(run):
        raise ValueError("a learner has tables for many drive frequencies; give the frequency that you want")
    if not (walks := run.trials or run.lines):
        raise ValueError(f"run {run.uid[:8]} has no trial to take a frequency from; give one")
    return walks[-1].frequency


def _tables(
    run: Run, learner: Learner, waveforms: Waveforms, frequency: float, dac: Dac | None
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    limits = learner.limits
    if limits and limits.phases and dac and dac.clamp is not None:
        raise ValueError("this rig has four phases and no clamp outputs; give the DAC one range for all four")
    volts = limits.to_terminals(waveforms.tables) if limits else waveforms.tables
    tables: dict[str, NDArray[Any]] = dict(zip(limits.terminals if limits else CHANNELS, volts, strict=True))
    facts = {
        "uid": run.uid,
        "status": run.status,
        "simulated": learner.simulated,
        "driver": learner.driver or "unknown",
        "frequency_Hz": float(frequency),
        "dwell_s": 1 / (math.fabs(frequency) * len(waveforms.angles)),
        "order": "first row to last" if frequency > 0 else "first row and then from the last row upward",
        "units": "code" if dac else "V",
    }
    if dac:
        facts["dac_bits"] = dac.bits
        for channel in tables:
            facts[f"{channel}_V_per_code"], facts[f"{channel}_V_at_code_0"] = map(float, dac.scale(channel))
            tables[channel] = dac.codes(channel, tables[channel])
    return facts, tables


def _csv(facts: dict[str, Any], metadata: dict[str, Any], angles: Any, tables: dict[str, Any]) -> bytes:
    # Percent-encoding leaves no separator, quote or line break with which text could begin a cell of its
    # own, so a spreadsheet never takes it for a formula.
    notes = {**facts, **{f"md.{key}": value for key, value in metadata.items()}}
    texts = (f"{key}: {value}" for key, value in notes.items())
    lines = ["# " + quote(text, safe=" :/", errors="backslashreplace") for text in texts]
    lines.append(",".join(["angle_rad", *(f"{channel}_{facts['units']}" for channel in tables)]))
    rows = zip(*(column.tolist() for column in (angles, *tables.values())), strict=True)
    lines.extend(",".join(map(repr, row)) for row in rows)
    return "".join(f"{line}\n" for line in lines).encode("ascii")


def _npz(facts: dict[str, Any], metadata: dict[str, Any], angles: Any, tables: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, angle_rad=angles, metadata=json.dumps(metadata, default=str), **tables, **facts)
    return buffer.getvalue()
