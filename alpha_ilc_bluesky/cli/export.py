"""Write a run's four tables for one frequency (CSV, NPZ), its learner (JSON), or its image (NeXus)."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..files import check_target
from .source import RUN_HELP, add_catalog_option, file_stem, read_runs
from .terminal import say, show

if TYPE_CHECKING:
    from ..runs import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", nargs="?", default="-1", metavar="RUN", help=RUN_HELP)
    add_catalog_option(parser)
    hertz = "negative is backward (default: the last trial's)"
    parser.add_argument("-f", "--frequency", type=float, metavar="HZ", help=hertz)
    where = "a .csv, .npz, .json or .nxs file; may be repeated (default: the first three, or a grid's .nxs)"
    parser.add_argument("-o", "--output", action="append", metavar="FILE", help=where)
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    add_dac_options(parser)


def add_dac_options(parser: argparse.ArgumentParser) -> None:
    dac = parser.add_argument_group("DAC codes in place of volts")
    dac.add_argument("--dac-bits", type=int, metavar="N", help="the converter's resolution")
    span: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("FIRST", "LAST")}
    dac.add_argument("--dac-range", **span, help="volts at the actuator for the lowest and highest code")
    dac.add_argument("--dac-clamp-range", **span, help="the same for the clamps, if theirs differs")
    dac.add_argument("--dac-signed", action="store_true", help="codes run from -2^(N-1), not from 0")


def run(args: argparse.Namespace) -> int:
    """Write the files and print their names."""
    from ..report import FORMATS, NEXUS, export_run

    dac = read_dac(args)
    paths = [check_target(path, FORMATS, args.overwrite) for path in dict.fromkeys(args.output or [])]
    (stored,) = read_runs([args.run], args.catalog)
    paths = paths or _default_paths(args, stored, codes=dac is not None)
    if stored.grid is None and any(path.suffix.lower() == NEXUS for path in paths):
        raise ValueError(f"run {stored.uid[:8]} has no image for NeXus; that takes fly_grid or fly_spec")

    # Tables first: they can be refused, and then nothing has been written.
    paths.sort(key=lambda path: FORMATS.index(path.suffix.lower()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for path in paths:
            export_run(stored, path, frequency=args.frequency, dac=dac, overwrite=args.overwrite)
            show(str(path))
        notes = [str(warning.message) for warning in caught]
        if paths[0].suffix.lower() != NEXUS:
            notes += _cautions(stored, args.frequency)
    if stored.status != "success":
        notes.append(f"run {stored.uid[:8]} ended early; this is what it had by then")
    for note in dict.fromkeys(notes):
        say(f"Warning: {note}")
    return 0


def _default_paths(args: argparse.Namespace, stored: "Run", codes: bool) -> list[Path]:
    from ..report import FORMATS, NEXUS, last_frequency

    name = file_stem(stored.uid[:8])
    if stored.grid and args.frequency is None and not codes:
        return [check_target(name + NEXUS, FORMATS, args.overwrite)]
    hertz = last_frequency(stored) if args.frequency is None else args.frequency
    tables = f"{name}-{abs(hertz):g}Hz{'-backward' if hertz < 0 else ''}{'-codes' if codes else ''}"
    paths = [check_target(f"{tables}{suffix}", FORMATS, args.overwrite) for suffix in (".csv", ".npz")]
    # The learner is the same for every frequency, so a second export need not write it again.
    try:
        paths.append(check_target(f"{name}-learner.json", FORMATS, args.overwrite))
    except FileExistsError:
        say(f"{name}-learner.json exists, and is left as it is.")
    return paths


def _cautions(stored: "Run", frequency: float | None) -> Iterator[str]:
    from ..report import last_frequency

    if (learner := stored.learner).simulated:
        yield "this learner comes from the simulator, so its tables suit no real stage"
    if not learner.updates:
        yield "this learner has learned nothing, so its tables are the standard ones"
    by_papers_law = stored.taught and stored.settings["kind"] == "AlphaILC"
    if by_papers_law and frequency and frequency * last_frequency(stored) < 0:
        yield "the paper's law keeps one correction, and this one was learned the other way"


def read_dac(args: argparse.Namespace) -> Any:
    """Return the `Dac` that the options describe, or None."""
    from ..report import Dac

    if args.dac_bits is None and not (args.dac_range or args.dac_clamp_range or args.dac_signed):
        return None
    if args.dac_bits is None or args.dac_range is None:
        raise ValueError(
            "DAC codes need --dac-bits and --dac-range, as in --dac-bits 16 --dac-range -200 200"
        )
    return Dac(args.dac_bits, args.dac_range, args.dac_clamp_range, args.dac_signed)
