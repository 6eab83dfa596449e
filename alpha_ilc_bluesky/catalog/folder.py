"""A catalog in a folder: its layout, and the checks that need no Tiled."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

from ..runs import CatalogError, explained
from .index import Index
from .journal import journal_name
from .query import Entry, Query
from .store import ARRAYS, DOCUMENTS, INDEX, JOURNALS, Say, Store, probe

# Tiled puts the folder's path into URIs as it is, where these characters mean something else.
_RESERVED = "?#%"


class Folder(Store):
    """A folder that any number of processes on one machine may read and record into."""

    def __init__(self, path: str | os.PathLike[str], *, create: bool, say: Say) -> None:
        if not os.fspath(path):
            raise CatalogError("The catalog's location is empty: give a folder or a Tiled server's URL.")
        self.say = say
        self._connected = False
        with explained(f"Cannot use {os.fspath(path)!r} as a catalog"):
            self._path = Path(path).expanduser().resolve()
            self.location = str(self._path)
            self.journals = self._path / JOURNALS
            self.originals = self._path / DOCUMENTS
            self.lock_file = self._path / "catalog.lock"
            self.options = {"location": self.location}
            self._index = Index(self._path / INDEX, self)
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
            self.say(f"Opening the catalog in {self.location}")
            self._connected = True
        from . import embedded

        return embedded.client(self._path, self.turn())

    def entries(self, query: Query) -> Iterator[Entry]:
        return self._index.entries(query)

    def finish(self, uid: str, journal: Path) -> None:
        """Have the run's arrays on the disk, and keep its journal as the original."""
        for path in self._arrays(uid).rglob("*"):
            if path.is_file():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
        self._index.refresh()
        original = self._path / DOCUMENTS / journal_name(uid)
        original.parent.mkdir(exist_ok=True)
        if original.exists():
            journal.unlink()
        else:
            journal.replace(original)

    def clear(self, uid: str) -> None:
        """Remove arrays that were written just before a process died, and never entered the index."""
        (self._path / DOCUMENTS / journal_name(uid)).unlink(missing_ok=True)  # of a run that was deleted
        if self._arrays(uid).exists():
            shutil.rmtree(self._arrays(uid))

    def _arrays(self, uid: str) -> Path:
        if not uid.strip("."):
            raise ValueError(f"{uid!r} cannot be the uid of a run")
        return self._path / ARRAYS / quote_plus(uid)
