"""List the stored runs that meet every condition."""

import argparse
import json
import math
from typing import Any

from .source import add_catalog_option, read_catalog
from .terminal import printable, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalog_option(parser)
    parser.add_argument(
        "--where",
        action="append",
        default=[],
        type=_condition,
        metavar="KEY=VALUE",
        help="metadata that the run must have, such as stage=x; may be repeated",
    )
    parser.add_argument("--since", metavar="TIME", help="began at or after this, such as 2025-03-01T14:00")
    parser.add_argument("--until", metavar="TIME", help="began before this")
    parser.add_argument("--frequency", type=float, metavar="HZ", help="has this drive frequency")
    parser.add_argument(
        "--max-rms", type=float, metavar="M", help="last fitted error (ilc_rms) at most this, such as 2e-9"
    )
    parser.add_argument("--kind", choices=["learn", "verify", "identify", "fly"])
    parser.add_argument("--status", choices=["success", "stopped", "abort", "fail", "unfinished"])
    parser.add_argument(
        "--simulated", action=argparse.BooleanOptionalAction, help="made on the simulator, or not"
    )
    parser.add_argument("--limit", type=int, metavar="N", help="list only the newest N")
    parser.add_argument("--json", action="store_true", help="print a JSON list, with lengths in m")


def run(args: argparse.Namespace) -> int:
    """List the runs, newest first."""
    from ..catalog import find_runs

    where: dict[str, set[Any]] = {}
    for key, values in args.where:
        where.setdefault(key, set()).update(values)
    names = ("since", "until", "frequency", "max_rms", "kind", "status", "simulated", "limit")
    catalog = read_catalog(args.catalog)
    rows = find_runs(catalog, where=where, **{name: getattr(args, name) for name in names}).to_dict("records")
    if args.json:
        print(json.dumps([{key: _plain(value) for key, value in row.items()} for row in rows], indent=2))
    elif rows:
        print(_table(rows))
    else:
        say(f"No run in {catalog.location} matches.")
    return 0


def _condition(text: str) -> tuple[str, set[Any]]:
    """Read KEY=VALUE. The shell does not say whether 12 is a number or a name, so it matches both."""
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, as in stage=x")
    try:
        return key, {value, json.loads(value)}
    except (ValueError, TypeError):
        return key, {value}


def _plain(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else value


def _table(rows: list[dict[str, Any]]) -> str:
    head = ["uid", "began", "kind", "status", "trials", "Hz", "error nm", "driver", "metadata"]
    cells = [head, *([printable(cell) for cell in _cells(row)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def _cells(row: dict[str, Any]) -> list[str]:
    from ..runs import nanometres

    hertz = [f"{frequency:g}" for frequency in sorted(row["frequencies"])]
    count = row["lines" if row["kind"] == "fly" else "trials"]
    ripples = [nanometres(row[key]) for key in ("first_ripple", "final_ripple")]
    driver = row["driver"] if isinstance(row["driver"], str) else "-"
    return [
        row["uid"][:8],
        f"{row['time'].to_pydatetime().astimezone():%Y-%m-%d %H:%M}",
        str(row["kind"]),
        row["status"],
        "-" if math.isnan(count) else f"{count:.0f}" + " lines" * (row["kind"] == "fly"),
        ",".join(hertz) if len(hertz) <= 3 else f"{hertz[0]}..{hertz[-1]}",
        "-" if ripples == ["-", "-"] else " to ".join(ripples),
        driver + " (simulated)" * (row["simulated"] is True),
        _metadata(row["metadata"]),
    ]


def _metadata(metadata: dict[str, Any]) -> str:
    """Write the stage first and whole, and as much of the rest as suits a line."""
    stage = f"stage={metadata['stage']} " if "stage" in metadata else ""
    rest = " ".join(f"{key}={value}" for key, value in metadata.items() if key != "stage")
    return stage + (rest if len(rest) <= 60 else rest[:57] + "...")
