"""Learn tables from files that your own controller and logger recorded.

Each file is CSV, NPZ or HDF5 with the time, the position, and the angle, the four voltages or both. Give the
recordings of all rounds together. Nothing moves, and no device is needed.
"""

import argparse
from typing import TYPE_CHECKING, Any

from .export import add_dac_options, read_dac
from .terminal import show

if TYPE_CHECKING:
    from ..core import DriveLimits

# What stands for a limit that is not given, in V and V/s.
_ANY_VOLTS, _ANY_SLEW = (-1e4, 1e4), 1e15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a recording of up to 20 million rows")
    add("--h0", type=float, required=True, help="a guess of the shears' gain, in m/V")
    add("--slope", type=float, required=True, help="the wanted travel in m/rad: a step's length over 2 pi")
    add("-f", "--frequency", type=float, required=True, metavar="HZ", help="negative is backward")
    beside = "a .csv or .npz file; the learner and the report go beside it"
    add("-o", "--output", required=True, metavar="TABLES", help=beside)
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--table-size", type=int, default=1024, metavar="N", help="points in each table (default: 1024)")

    add = parser.add_argument_group("what the files do not say").add_argument
    each = "what was played: one file of tables, or one for each recording; standard stands for ours"
    add("--played", nargs="+", metavar="TABLES", help=each)
    roles = "time, position, angle, clamp1, clamp2, shear1, shear2, or phase1a to phase2b"
    pairs: dict[str, Any] = {"action": "append", "default": []}
    add("--column", **pairs, metavar="WHAT=NAME", help=f"a column's name, or its number from 1: {roles}")
    counts = "a column's unit, or the size of one count in SI units; voltages stands for all four"
    add("--unit", **pairs, metavar="WHAT=UNIT", help=counts)
    add("--sample-rate", type=float, metavar="HZ", help="in place of a time column")
    add("--clamp-on", type=float, default=150.0, metavar="V", help="a clamp's voltage as it grips (150)")
    add("--clamp-off", type=float, default=0.0, metavar="V", help="and when it is open (0)")

    add = parser.add_argument_group("drive limits, which the tables never pass").add_argument
    for output in ("shear", "clamp", "phase"):
        add(f"--{output}-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help=f"of each {output}, in V")
    add("--slew", type=float, metavar="V/S", help="the fastest change of any output")
    add_dac_options(parser)


def run(args: argparse.Namespace) -> int:
    """Print what the recordings show, and the names of the files written."""
    from ..core import Actuator
    from ..recordings import learn_from_files

    clamps = {"clamp_on": args.clamp_on, "clamp_off": args.clamp_off}
    learned = learn_from_files(
        args.files,
        Actuator(args.h0, args.slope, table_size=args.table_size, **clamps),
        args.frequency,
        args.output,
        played=args.played,
        limits=_limits(args),
        columns=_pairs("--column", args.column),
        units=_pairs("--unit", args.unit),
        sample_rate=args.sample_rate,
        dac=read_dac(args),
        overwrite=args.overwrite,
    )
    show(*str(learned).split("\n"), "", *map(str, learned.files))
    return 0


def _limits(args: argparse.Namespace) -> "DriveLimits | None":
    from ..core import DriveLimits

    slew = _ANY_SLEW if args.slew is None else args.slew
    if args.phase_range and (args.shear_range or args.clamp_range):
        raise ValueError("give --phase-range for a four-phase motor, or --shear-range and --clamp-range")
    if args.phase_range:
        return DriveLimits.four_phase(args.phase_range, slew)
    if args.shear_range:
        return DriveLimits(args.shear_range, args.clamp_range or _ANY_VOLTS, slew)
    if args.clamp_range or args.slew is not None:
        raise ValueError("these limits leave the shears' voltage unbounded; give --shear-range too")
    return None


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    for text in texts:
        if not text.partition("=")[2]:
            raise ValueError(f"{flag} is {text!r}; give it as WHAT=VALUE, as in {flag} position=...")
    return {what.strip().lower(): value for what, _, value in (text.partition("=") for text in texts)}
