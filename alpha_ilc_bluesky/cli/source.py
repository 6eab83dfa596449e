"""Find what the commands work on: a catalog, its runs, or a learner file."""

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .terminal import say

if TYPE_CHECKING:
    from ..runs import Run

RUN_HELP = "a uid, its beginning, -1 (the newest; default), or a learner's .json file"

_DEFAULT_CATALOG = "./alpha-ilc-runs"
_LARGEST = 200_000_000  # bytes


def add_catalog_option(parser: argparse.ArgumentParser) -> None:
    where = "where the runs are (default: %(default)s); a server's key goes in TILED_API_KEY"
    parser.add_argument("--catalog", default=_DEFAULT_CATALOG, metavar="FOLDER_OR_URL", help=where)


def next_command(arguments: str, location: str) -> str:
    """Write a command to suggest, which reads the catalog at ``location``."""
    default = Path(_DEFAULT_CATALOG).resolve() == Path(location)
    return f"  alpha-ilc {arguments}" + ("" if default else f" --catalog {shlex.quote(location)}")


def read_catalog(location: str) -> Any:
    """Open a catalog that exists. This takes seconds, so a terminal is told what is going on."""
    from ..catalog import open_catalog

    return open_catalog(location, create=False, on_wait=say if sys.stderr.isatty() else None)


def read_runs(names: Sequence[str], location: str) -> list["Run"]:
    """Load runs from the catalog at ``location``. A learner's file stands for a run with no trials."""
    from ..catalog import load_run

    files = {name for name in names if name.lower().endswith(".json")}
    catalog = read_catalog(location) if set(names) - files else None
    return [_read_learner(name) if name in files else load_run(catalog, name) for name in names]


def _read_learner(name: str) -> "Run":
    from ..core import load_learner
    from ..report import run_of

    path = Path(name).expanduser()
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{name!r} is over {_LARGEST // 10**6} MB, so it is not a learner file")
    try:
        return run_of(load_learner(path.read_bytes()))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: {error}") from error


def file_stem(*parts: str) -> str:
    """Return the default name of a file about these runs or this stage, without its suffix."""
    return "-".join(["alpha-ilc", *(re.sub(r"\W", "_", part) for part in parts)])
