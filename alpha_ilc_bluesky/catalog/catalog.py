"""The RunEngine subscriber that stores runs."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..runs import CatalogError, cause, explained
from .folder import Folder
from .journal import SUFFIX, Journal
from .recorder import Recorder
from .replay import Replay
from .store import Say, Store


class Catalog:
    """A store of runs: subscribe it to a RunEngine, and read through `db` or `client`.

    Make one with `open_catalog`.
    """

    def __init__(self, store: Store, say: Say, wait: bool) -> None:
        self._store, self._wait = store, wait
        self._say = say
        self._recorder = Recorder(store.journals)
        self._reported: set[Path] = set()

    def __repr__(self) -> str:
        return f"<Catalog {self.location}>"

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        """Journal one document. At a stop, move the run into the catalog or raise `CatalogError`."""
        journal = self._recorder.record(name, doc)
        if journal is not None and not self._wait:
            journal.release()
        elif journal is not None:
            self._ingest(journal)
            self._reported.clear()
            self._recover_or_warn()

    @property
    def location(self) -> str:
        """The folder, or the URL without any key."""
        return self._store.location

    @property
    def client(self) -> Any:
        """A Tiled client for the runs, among them any that were left in the journal."""
        with explained(f"Cannot open the catalog at {self.location}"):
            client = self._store.connect()
        self._recover_or_warn()
        return client

    @property
    def db(self) -> Any:
        """The same runs as a ``databroker.Broker``."""
        client = self.client
        from databroker.v1 import Broker

        return Broker(client)

    def recover(self) -> list[str]:
        """Take in the runs that wait in the journal, and return their uids.

        Reading the catalog or finishing a run does this too, but only warns of a run that cannot enter.
        A run that a live process is recording is left alone.

        Raises
        ------
        CatalogError
            If a run could not enter. The others have, and its journal stays.
        """
        uids, failures = self._recover(skip=set())
        if failures:
            raise next(iter(failures.values()))
        return uids

    def _recover_or_warn(self) -> None:
        # One run that cannot enter must not make the others unreadable, nor slow every look at them.
        _, failures = self._recover(skip=self._reported)
        self._reported.update(failures)
        for failure in failures.values():
            warnings.warn(str(failure), RuntimeWarning, stacklevel=3)

    def _recover(self, skip: set[Path]) -> tuple[list[str], dict[Path, CatalogError]]:
        uids, failures = [], {}
        for path in sorted(set(self._store.journals.glob(f"*{SUFFIX}")) - skip, key=_modified):
            journal = Journal(path)
            try:
                with explained(f"Cannot take in the journal {path}"):
                    if journal.claim() and (uid := self._ingest(journal)):
                        uids.append(uid)
            except CatalogError as error:
                failures[path] = error
        return uids, failures

    def _ingest(self, journal: Journal) -> str | None:
        try:
            # Another process may have taken it in since the folder was listed.
            return self._enter(journal) if journal.path.exists() else None
        except Exception as error:
            if journal.path.exists():
                fate = f"It is safe in {journal.path}, and enters when the catalog next works."
            else:
                fate = f"The file is kept as {journal.path.with_suffix('.damaged')}."
            raise CatalogError(
                f"Run {journal.path.stem[:8]} did not enter the catalog: {cause(error)}. {fate}"
            ) from error
        finally:
            journal.release()

    def _enter(self, journal: Journal) -> str | None:
        """The stop document is written last and the journal deleted after it, so a process may die here."""
        replay = Replay(journal)
        if uid := replay.start.get("uid"):
            client = self._store.connect()
            self._say(f"Storing run {uid[:8]} ({replay.counts.total()} events)")
            from . import writer

            with self._store.writing(uid):
                if not writer.is_stored(client, uid):
                    self._store.clear(uid)
                    writer.write(client, replay, journal.path.stat().st_size)
        journal.discard()
        if journal.unread and not uid:
            raise CatalogError("It does not begin with a start document.")
        return uid


def _modified(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0


def open_catalog(
    location: str | os.PathLike[str],
    *,
    wait: bool = True,
    create: bool = True,
    api_key: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    on_wait: Callable[[str], None] | None = None,
) -> Catalog:
    """Open a folder or a Tiled server as a store of runs.

    The location is checked at once. Tiled itself, which takes seconds to load, waits until the first run
    stops or the catalog is first read; runs that dead processes left in the journal are taken in then.

    Parameters
    ----------
    location : str or path
        A folder, or the ``http(s)://`` URL of a Tiled server or of a container on one.
    wait : bool
        Whether the RunEngine waits for each run to enter, or only until its journal is on the disk.
    create : bool
        Whether to make a missing folder. Readers pass False.
    api_key : str, optional
        For a server; by default the variable ``TILED_API_KEY``. It is never printed or stored.
    journal : str or path, optional
        For a server: the local folder where runs wait. By default, one in the user's state directory.
    on_wait : callable, optional
        Called with one line of text before each step that may take seconds; `print` will do.

    Returns
    -------
    Catalog
        Pass it to ``RE.subscribe``.

    Raises
    ------
    CatalogError
        If the location is missing or unusable, or the server is away or refuses the key.
    """
    say = on_wait or (lambda text: None)
    if isinstance(location, str) and "://" in location:
        from .server import Server

        return Catalog(Server(location, api_key=api_key, journal=journal, create=create, say=say), say, wait)
    if api_key is not None or journal is not None:
        raise CatalogError("api_key and journal are for a Tiled server, whose URL starts with http(s)://.")
    return Catalog(Folder(location, create=create, say=say), say, wait)
