"""Find what ``report`` and ``export`` work on: a stored run, or a learner file."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .runs import say

if TYPE_CHECKING:
    from ..core import Learner

HELP = "a uid, its beginning, -1 (the newest; default), or a learner's .json file"

_LARGEST = 200_000_000  # bytes


def is_learner_file(name: str) -> bool:
    return name.lower().endswith(".json")


def read_learner(name: str) -> "Learner":
    from ..core import load_learner

    path = Path(name).expanduser()
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{name!r} is over {_LARGEST // 10**6} MB, so it is not a learner file")
    try:
        return load_learner(path.read_bytes())
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: {error}") from error


def read_catalog(location: str) -> Any:
    """Open a catalog that exists. This takes seconds, so a terminal is told what is going on."""
    from ..catalog import open_catalog

    return open_catalog(location, create=False, on_wait=say if sys.stderr.isatty() else None)
