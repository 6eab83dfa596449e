"""The RunEngine subscriber that stores runs."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..runs import CatalogError, explained
from .background import backlog_of
from .folder import Folder
from .intake import refusal, take_in, waiting
from .journal import REFUSED, SUFFIX
from .recorder import Recorder
from .store import Store


class Catalog:
    """What `open_catalog` returns: subscribe it to a RunEngine, and read through `db` or `client`."""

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
            self._take_in([journal.path], strict=True)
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
            client = self._store.connect(for_user=True)
        store_for_reading(self)  # takes in any runs that still wait in the journal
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
        """Wait until this process's runs are in the catalog. Raise a failure that no read has raised."""
        try:
            self._backlog.wait()
        finally:
            self._warn()

    def recover(self) -> list[str]:
        """Take in the runs that wait in the journal or were set aside, and return their uids.

        Reading the catalog or finishing a run takes in waiting runs too, but only warns of one that cannot
        enter, where this raises `CatalogError`. A run that a live process is recording is left alone.
        """
        with suppress(CatalogError):  # they are tried again now
            self._backlog.wait()
        with explained(f"Cannot take in the journals in {self._store.journals}"):
            for path in waiting(self._store, REFUSED):
                path.replace(path.with_suffix(SUFFIX))
        try:
            return self._take_in(waiting(self._store), strict=True)
        finally:
            self._warn()

    def _recover_or_warn(self) -> None:
        # One run that cannot enter must not make the others unreadable, nor slow every look at them.
        self._take_in(waiting(self._store, skip=self._failed), strict=False)
        for path in waiting(self._store, REFUSED, skip=self._backlog.reported):
            self._backlog.reported.add(path.stem)
            self._backlog.notes.append(refusal(path, "it was refused earlier"))

    def _take_in(self, paths: list[Path], *, strict: bool) -> list[str]:
        report = take_in(self._store, paths)
        for uid, changes in report.entered.items():
            self._backlog.note(uid, changes)
        self._backlog.reported.update(report.failures)
        if strict and report.failures:
            raise CatalogError(" ".join(report.failures.values()))
        self._failed.update(report.failures)
        self._backlog.notes += report.failures.values()
        return list(report.entered)

    def _warn(self) -> None:
        while self._backlog.notes:
            warnings.warn(self._backlog.notes.pop(0), RuntimeWarning, stacklevel=3)


def store_for_reading(catalog: Catalog) -> Store:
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
    """Open a folder or a Tiled server as a store of runs, to pass to ``RE.subscribe``.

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

    Raises
    ------
    CatalogError
        If the location is missing or unusable, or the server is away or refuses the key.
    """
    store: Store
    if isinstance(location, str) and "://" in location:
        from .server import Server

        store = Server(location, api_key=api_key, journal=journal, create=create)
    elif api_key is not None or journal is not None:
        raise CatalogError("api_key and journal are for a Tiled server, whose URL starts with http(s)://.")
    else:
        store = Folder(location, create=create)
    store.on_wait = on_wait
    return Catalog(store, wait)
