"""What a folder and a server have in common."""

import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from filelock import FileLock, Timeout

from ..runs import CatalogError
from .query import Entry, Query

Say = Callable[[str], None]

INDEX, TABLES = "catalog.sqlite", "tables.sqlite"
ARRAYS, JOURNALS, DOCUMENTS = "arrays", "journal", "documents"
SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}

ORIGINALS: WeakKeyDictionary[Any, Path] = WeakKeyDictionary()
"""The folder of original documents behind each Tiled context that this process serves."""

_LOCK_TIMEOUT = 600.0
_turns: dict[Path, int] = {}  # the thread that holds each lock


class Store(ABC):
    """A place where Tiled keeps runs."""

    location: str
    """The folder or URL, fit to print."""

    journals: Path
    """The folder where runs wait until they are in."""

    originals: Path | None = None
    """The folder where their journals are kept afterwards."""

    options: dict[str, str]
    """The arguments with which another process opens the store."""

    lock_file: Path
    say: Say

    @abstractmethod
    def connect(self) -> Any:
        """Return a Tiled client for the runs."""

    @abstractmethod
    def entries(self, query: Query) -> Iterator[Entry]:
        """List the runs that may meet a query, newest first. `Query.matches` has the last word."""

    def remember(self, entry: Entry) -> None:  # noqa: B027
        """Keep an outcome that a search had to work out from the run's tables, if that is worth while."""

    @abstractmethod
    def clear(self, uid: str) -> None:
        """Remove files that an interrupted attempt wrote for a run that Tiled does not know."""

    @abstractmethod
    def finish(self, uid: str, journal: Path) -> None:
        """Take away the journal of a run that Tiled has whole."""

    @property
    def is_writing(self) -> bool:
        """Whether this process has the turn."""
        return self.lock_file in _turns

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Take turns with the other threads and processes that write. Turns may be nested."""
        if _turns.get(self.lock_file) == threading.get_ident():
            yield
            return
        lock = FileLock(self.lock_file)
        try:
            lock.acquire(timeout=0.5)
        except Timeout:
            self.say("Waiting for another process to finish writing to the catalog")
            try:
                lock.acquire(timeout=_LOCK_TIMEOUT)
            except Timeout:
                raise CatalogError(
                    f"Another process has held {lock.lock_file} for {_LOCK_TIMEOUT:g} s. Resume or end it."
                ) from None
        try:
            _turns[self.lock_file] = threading.get_ident()
            yield
        finally:
            _turns.pop(self.lock_file, None)
            lock.release()


def probe(folder: Path) -> None:
    """Make a folder, and fail now if it cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(b"\0")
