"""The RunEngine subscriber that stores runs."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from ..runs import CatalogError, explained
from .background import backlog_of
from .folder import Folder
from .intake import Report, refusal, take_in, waiting
from .journal import REFUSED, SUFFIX
from .recorder import Recorder
from .store import Say, Store


class Catalog:
    """A store of runs: subscribe it to a RunEngine, and read through `db` or `client`.

    Make one with `open_catalog`.
    """

    def __init__(self, store: Store, wait: bool) -> None:
        self._store, self._wait = store, wait
        self._recorder = Recorder(store.journals)
        self._backlog = backlog_of(store)
        self._failed: set[str] = set()  # journals that a read has tried since the last run

    def __repr__(self) -> str:
        return f"<Catalog {self.location}>"

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        """Journal one document. At a stop, move the run into the catalog, or have it moved."""
        if self._store.read_only:
            raise CatalogError(f"The catalog in {self.location} is read-only, and cannot record a run.")
        try:
            journal = self._recorder.record(name, doc)
        except CatalogError as error:
            if self._wait or name != "stop":
                raise
            return self._backlog.fail(doc["uid"], str(error))
        if journal is None:
            return None
        as_text = [f"each {kind} is text" for kind in sorted(journal.as_text)]
        self._backlog.note(journal.path.stem, as_text, "A document holds only text, numbers and arrays.")
        self._failed.clear()
        if self._wait:
            self._raise(self._noted(take_in(self._store, [journal.path])))
            self._recover_or_warn()
        else:
            self._backlog.send(self._store)
        return self._warn()

    @property
    def location(self) -> str:
        """The folder, or the URL without any key."""
        return self._store.location

    @property
    def client(self) -> Any:
        """A Tiled client for the runs. Like any reading, each of its requests waits for runs on their way."""
        self._backlog.wait()
        with explained(f"Cannot open the catalog at {self.location}"):
            client = self._store.client()
        settled(self)
        hooks = client.context.http_client.event_hooks["request"]
        if self._backlog.wait not in hooks:
            hooks.append(self._backlog.wait)
        return client

    @property
    def db(self) -> Any:
        """The same runs as a ``databroker.Broker``. This alone needs databroker 2."""
        if (installed := version("databroker")).startswith("1."):
            raise CatalogError(
                f"catalog.db needs databroker 2, and this is {installed}. Read through catalog.client or "
                "load_run, or subscribe your own databroker to the RunEngine."
            )
        client = self.client
        from databroker.v1 import Broker

        return Broker(client)

    def flush(self) -> None:
        """Wait until the runs that this process has finished are in the catalog.

        Raises
        ------
        CatalogError
            If one of them could not enter, and no read has said so yet.
        """
        try:
            self._backlog.wait()
        finally:
            self._warn()

    def recover(self) -> list[str]:
        """Take in the runs that wait in the journal or were set aside, and return their uids.

        Reading the catalog or finishing a run takes in waiting runs too, but only warns of one that cannot
        enter. A run that a live process is recording is left alone.

        Raises
        ------
        CatalogError
            If a run could not enter. The others have, and its journal stays.
        """
        with suppress(CatalogError):  # they are tried again now
            self._backlog.wait()
        with explained(f"Cannot take in the journals in {self._store.journals}"):
            for path in waiting(self._store, REFUSED):
                path.replace(path.with_suffix(SUFFIX))
        report = self._noted(take_in(self._store, waiting(self._store)))
        self._warn()
        self._raise(report)
        return list(report.entered)

    def _recover_or_warn(self) -> None:
        # One run that cannot enter must not make the others unreadable, nor slow every look at them.
        report = self._noted(take_in(self._store, waiting(self._store, skip=self._failed)))
        self._failed.update(report.failures)
        self._backlog.notes += report.failures.values()
        for path in waiting(self._store, REFUSED, skip=self._backlog.reported):
            self._backlog.reported.add(path.stem)
            self._backlog.notes.append(refusal(path, "it was refused earlier"))

    def _noted(self, report: Report) -> Report:
        for uid, changes in report.entered.items():
            self._backlog.note(uid, changes)
        self._backlog.reported.update(report.failures)
        return report

    def _raise(self, report: Report) -> None:
        if report.failures:
            raise CatalogError(" ".join(report.failures.values()))

    def _warn(self) -> None:
        while self._backlog.notes:
            warnings.warn(self._backlog.notes.pop(0), RuntimeWarning, stacklevel=3)


def settled(catalog: Catalog) -> Store:
    """Return a catalog's store for reading, once the runs on their way have entered."""
    catalog._backlog.wait()
    catalog._recover_or_warn()
    catalog._warn()
    return catalog._store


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

    The location is checked at once. Tiled itself takes seconds to load, and is loaded only when needed.
    Runs that dead processes left in the journal enter when a run stops or the catalog is read.

    Parameters
    ----------
    location : str or path
        A folder, or the ``http(s)://`` URL of a Tiled server or of a container on one.
    wait : bool
        Whether the RunEngine waits for each run to enter. If not, it goes on once the journal is on the
        disk, and another process stores the run. Reading waits for that, and raises its failure.
    create : bool
        Whether to make a missing folder. Readers pass False. A read-only catalog opens either way.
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
    return Catalog(open_store(location, create=create, api_key=api_key, journal=journal, say=say), wait)


def open_store(
    location: str | os.PathLike[str],
    *,
    create: bool,
    api_key: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    say: Say,
) -> Store:
    if isinstance(location, str) and "://" in location:
        from .server import Server

        return Server(location, api_key=api_key, journal=journal, create=create, say=say)
    if api_key is not None or journal is not None:
        raise CatalogError("api_key and journal are for a Tiled server, whose URL starts with http(s)://.")
    return Folder(location, create=create, say=say)
