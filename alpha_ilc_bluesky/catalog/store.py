"""What all places that hold runs have in common, and what those that we write to add."""

import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..runs import CatalogError, Run, from_documents
from .query import Entry, Query
from .reader import copy_of, node_of, original_in, tiled_run

# A folder holds Tiled's database, tables and arrays, and our journals: those waiting, and those stored.
DATABASE, TABLES, ARRAYS = "catalog.sqlite", "tables.sqlite", "arrays"
JOURNALS, DOCUMENTS = "journal", "documents"
SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}

_lock_holders: dict[Path, int] = {}  # the thread that holds each lock


class Source(ABC):
    """A place where runs are found and loaded."""

    location: str  # fit to print
    outcomes: Path  # the cache of outcomes that a search had to work out from a run's events
    on_wait: Callable[[str], None] | None = None

    @abstractmethod
    def entries(self, query: Query) -> Iterator[Entry]:
        """List at least the runs that meet a query, newest first."""

    @abstractmethod
    def load(self, uid: str, *, any_plan: bool = False, arrays: bool = True) -> Run:
        """Load a run, without its arrays if they are not wanted and that is quicker."""

    def matching(self, query: Query) -> Iterator[Entry]:
        """List the runs whose start documents meet a query, newest first."""
        seen = set()  # a run that arrives meanwhile pushes the others down the list
        for entry in self.entries(query):
            if entry["start"]["uid"] not in seen and query.matches(entry["start"]):
                seen.add(entry["start"]["uid"])
                yield entry

    def say(self, text: str) -> None:
        if self.on_wait:
            self.on_wait(text)


class Store(Source):
    """A place where Tiled keeps runs."""

    journals: Path  # where runs wait until they are in
    originals: Path | None = None  # where their journals are kept afterwards
    lock_file: Path
    read_only = False
    _client: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "on_wait": None, "_client": None}

    @abstractmethod
    def connect(self, *, for_user: bool = False) -> Any:
        """Return a Tiled client for the runs. A user's may hide those that are half written."""

    @abstractmethod
    def storing(self, uid: str, journal: Path) -> AbstractContextManager[None]:
        """Enclose the writing of a run. If that succeeds, take its journal away."""

    def clear(self, uid: str) -> None:
        """Remove files that an interrupted attempt wrote for a run that Tiled does not know."""

    def load(self, uid: str, *, any_plan: bool = False, arrays: bool = True) -> Run:
        if original := original_in(self.originals, uid):
            return from_documents(original, any_plan=any_plan, exact=True)
        node = node_of(self.connect(), uid)
        return tiled_run(node, any_plan) if arrays else from_documents(copy_of(node, arrays=False))

    @property
    def is_writing(self) -> bool:
        return self.lock_file in _lock_holders

    @contextmanager
    def write_lock(self) -> Iterator[None]:
        """Exclude the other threads and processes that write. The lock is reentrant."""
        path, lock = self.lock_file, FileLock(self.lock_file)
        if _lock_holders.get(path) == threading.get_ident():
            yield
            return
        try:
            lock.acquire(timeout=0.5)
        except Timeout:
            self.say("Waiting for another process to finish writing to the catalog")
            try:
                lock.acquire(timeout=600)
            except Timeout:
                raise CatalogError(f"Another process has held {path} for 10 min. Resume or end it.") from None
        try:
            _lock_holders[path] = threading.get_ident()
            yield
        finally:
            _lock_holders.pop(path, None)
            lock.release()


def require_writable(folder: Path) -> None:
    """Make a folder, and fail now if it cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(b"\0")
