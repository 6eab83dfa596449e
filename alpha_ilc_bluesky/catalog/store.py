"""What a folder and a server have in common."""

import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

Say = Callable[[str], None]

INDEX, TABLES, ARRAYS, JOURNALS = "catalog.sqlite", "tables.sqlite", "arrays", "journal"
SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}


class Store(Protocol):
    """A place where Tiled keeps runs."""

    location: str
    """The folder or URL, fit to print."""

    journals: Path
    """The folder where runs wait until they are in."""

    def connect(self) -> Any:
        """Return a Tiled client for the runs."""

    def writing(self, uid: str) -> AbstractContextManager[None]:
        """Surround the writing of one run."""

    def clear(self, uid: str) -> None:
        """Remove files that an interrupted attempt wrote for a run that Tiled does not know."""


def probe(folder: Path) -> None:
    """Make a folder, and fail now if it cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(b"\0")
