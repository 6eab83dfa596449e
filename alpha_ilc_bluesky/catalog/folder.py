"""A catalog in a folder, and its search index.

Tiled takes seconds to load, and reads every run's start document, learner and all, for any search. So the
folder keeps Tiled's listing in a file. That file names the size and modification time of Tiled's database,
and is made again when they differ: when someone has edited or deleted a run through Tiled.
"""

import atexit
import json
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from tempfile import mkdtemp
from typing import Any
from urllib.parse import quote_plus

from ..runs import CatalogError, explained
from . import listing
from .journal import journal_name
from .query import Entry, Query, entry_of
from .reader import node_of
from .store import ARRAYS, DATABASE, DOCUMENTS, JOURNALS, Store, require_writable

INDEX = "search-index.json"

# Tiled puts the folder's path into URIs as it is, where these characters mean something else.
_RESERVED = "?#%"

_parsed = lru_cache(maxsize=2)(json.loads)  # parsing the index takes longer than searching it


class Folder(Store):
    """A folder that any number of processes on one machine may read and record into."""

    originals: Path

    def __init__(self, path: str | os.PathLike[str], *, create: bool) -> None:
        if not os.fspath(path):
            raise CatalogError("The catalog's location is empty: give a folder or a Tiled server's URL.")
        with explained(f"Cannot use {os.fspath(path)!r} as a catalog"):
            self._path = Path(path).expanduser().resolve()
            self.location = str(self._path)
            self.journals, self.originals = self._path / JOURNALS, self._path / DOCUMENTS
            self._check(create)
            self._choose_workspace()

    def _check(self, create: bool) -> None:
        """Fail now, before anything moves, if the folder is no place for runs."""
        database = self._path / DATABASE
        if self._path.exists() and not self._path.is_dir():
            raise CatalogError(f"{self.location!r} is a file, and a catalog is a folder.")
        if not (create or database.exists() or self.journals.is_dir()):
            raise CatalogError(f"There is no catalog in {self.location!r}.")
        if any(character in self.location for character in _RESERVED) or not self.location.isprintable():
            raise CatalogError(
                f"Tiled cannot use the folder {self.location!r}: "
                f"choose a path without {', '.join(_RESERVED)} or control characters."
            )
        if database.exists():
            self.read_only = not (os.access(self._path, os.W_OK) and os.access(database, os.W_OK))
            with closing(sqlite3.connect(database, timeout=30)) as connection:
                connection.execute("PRAGMA schema_version")  # fails unless it is a database
        if create and not self.read_only:
            require_writable(self.journals)
            require_writable(self._path)

    def _choose_workspace(self) -> None:
        """Set where the files go that reading has to write: the folder itself, unless it is read-only."""
        self._workspace = _scratch(self._path, self._version()) if self.read_only else self._path
        self.lock_file, self.outcomes = self._workspace / "catalog.lock", self._workspace / "outcomes"

    def connect(self, *, for_user: bool = False) -> Any:
        """Return a client of this folder's server, which starts in this process on first use."""
        if self._client is None:
            self.say(f"Opening the catalog in {self.location}")
        from . import embedded

        self._choose_workspace()  # the owner of a read-only folder may have added runs
        self._client = embedded.client(self._path, self._workspace, self.write_lock())
        return embedded.FinishedRuns.of(self._client) if for_user else self._client

    def entries(self, query: Query) -> Iterator[Entry]:
        if (entries := self._read_index()) is None:
            with self.write_lock():  # a process that is storing a run brings the index up to date
                entries = self._read_index() or self._rebuild_index()
        return iter(entries)

    @contextmanager
    def storing(self, uid: str, journal: Path) -> Iterator[None]:
        """Afterwards, sync the run's arrays to the disk, index it, and keep its journal as the original."""
        client, entries = self.connect(), self._read_index()
        yield
        for path in self._arrays(uid).rglob("*"):
            if path.is_file():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
        if entries is None:
            self._rebuild_index()
        else:
            others = [entry for entry in entries if entry["start"]["uid"] != uid]
            self._write_index(self._version(), [entry_of(node_of(client, uid).metadata), *others])
        self.originals.mkdir(exist_ok=True)
        if (original := self.originals / journal_name(uid)).exists():
            journal.unlink()
        else:
            journal.replace(original)

    def clear(self, uid: str) -> None:
        (self.originals / journal_name(uid)).unlink(missing_ok=True)  # of a run that was deleted
        if self._arrays(uid).exists():
            shutil.rmtree(self._arrays(uid))

    def _arrays(self, uid: str) -> Path:
        if not uid.strip("."):
            raise ValueError(f"{uid!r} cannot be the uid of a run")
        return self._path / ARRAYS / quote_plus(uid)

    def _version(self) -> str:
        """Return text that changes with Tiled's database. Opening the file would drop SQLite's locks."""
        status = (self._path / DATABASE).stat()
        return f"{status.st_size} {status.st_mtime_ns}"

    def _read_index(self) -> list[Entry] | None:
        """Return the runs, newest first; None if the index is missing, damaged or out of date."""
        if not (self._path / DATABASE).exists():
            return []
        for folder in {self._path, self._workspace}:
            with suppress(OSError, ValueError, LookupError, TypeError):
                index = _parsed((folder / INDEX).read_bytes())
                if index["database"] == self._version():
                    return list(index["runs"])
        return None

    def _rebuild_index(self) -> list[Entry]:
        client, version = self.connect(), self._version()
        entries = [entry for entry in listing.entries(client, Query(ours=False)) if entry["stop"]]
        self._write_index(version, entries)
        return entries

    def _write_index(self, version: str, entries: list[Entry]) -> None:
        entries.sort(key=lambda entry: entry["start"].get("time", 0), reverse=True)
        draft = self._workspace / f"{INDEX}.new"
        with suppress(OSError):  # a full disk must not prevent a search
            draft.write_text(json.dumps({"database": version, "runs": entries}))
            draft.replace(self._workspace / INDEX)


@cache
def _scratch(folder: Path, version: str) -> Path:
    """Return a workspace for one state of a read-only folder. It lasts until the process ends."""
    atexit.register(shutil.rmtree, workspace := mkdtemp(prefix="alpha-ilc-"), ignore_errors=True)
    return Path(workspace).resolve()
