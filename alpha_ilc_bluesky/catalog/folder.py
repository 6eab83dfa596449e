"""A catalog in a folder: its layout, and the checks that need no Tiled."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

from filelock import FileLock, Timeout

from ..runs import CatalogError, explained
from .store import ARRAYS, INDEX, JOURNALS, Say, probe

# Tiled puts the folder's path into URIs as it is, where these characters mean something else.
_RESERVED = "?#%"
_LOCK_TIMEOUT = 600.0


class Folder:
    """A folder that any number of processes on one machine may read and record into."""

    def __init__(self, path: str | os.PathLike[str], *, create: bool, say: Say) -> None:
        if not os.fspath(path):
            raise CatalogError("The catalog's location is empty: give a folder or a Tiled server's URL.")
        self._say = say
        self._connected = False
        with explained(f"Cannot use {os.fspath(path)!r} as a catalog"):
            self._path = Path(path).expanduser().resolve()
            self.location = str(self._path)
            self.journals = self._path / JOURNALS
            self._check(create)

    def _check(self, create: bool) -> None:
        """Fail now, before anything moves, if a run could not be stored here later."""
        index = self._path / INDEX
        if self._path.exists() and not self._path.is_dir():
            raise CatalogError(f"{self.location!r} is a file, and a catalog is a folder.")
        if not (create or index.exists() or self.journals.is_dir()):
            raise CatalogError(f"There is no catalog in {self.location!r}.")
        if any(character in self.location for character in _RESERVED) or not self.location.isprintable():
            raise CatalogError(
                f"Tiled cannot use the folder {self.location!r}: "
                f"choose a path without {', '.join(_RESERVED)} or control characters."
            )
        if create:
            probe(self.journals)
            probe(self._path)
        if index.exists():
            with closing(sqlite3.connect(index, timeout=30)) as database:
                database.execute("SELECT count(*) FROM sqlite_master")

    def connect(self) -> Any:
        """Return a client of this folder's server, which starts in this process on first use."""
        if not self._connected:
            self._say(f"Opening the catalog in {self.location}")
            self._connected = True
        from . import embedded

        return embedded.client(self._path, self._locked())

    @contextmanager
    def writing(self, uid: str) -> Iterator[None]:
        """Take turns with other writers, and have the run's arrays on the disk afterwards."""
        with self._locked():
            yield
            for path in self._arrays(uid).rglob("*"):
                if path.is_file():
                    with path.open("r+b") as file:
                        os.fsync(file.fileno())

    def clear(self, uid: str) -> None:
        """Remove arrays that were written just before a process died, and never entered the index."""
        if self._arrays(uid).exists():
            shutil.rmtree(self._arrays(uid))

    def _arrays(self, uid: str) -> Path:
        if not uid.strip("."):
            raise CatalogError(f"{uid!r} cannot be the uid of a run.")
        return self._path / ARRAYS / quote_plus(uid)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = FileLock(self._path / "catalog.lock")
        try:
            lock.acquire(timeout=0.5)
        except Timeout:
            self._say("Waiting for another process to finish writing to the catalog")
            try:
                lock.acquire(timeout=_LOCK_TIMEOUT)
            except Timeout:
                raise CatalogError(
                    f"Another process has held {lock.lock_file} for {_LOCK_TIMEOUT:g} s. Resume or end it."
                ) from None
        try:
            yield
        finally:
            lock.release()
