"""What a folder and a server have in common, and how a journal enters either."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from ..runs import CatalogError
from .journal import Journal

Say = Callable[[str], None]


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


def ingest(journal: Journal, store: Store, say: Say) -> str | None:
    """Move a claimed journal into the store, and return the run's uid; None if the journal was empty.

    The stop document is written last and the journal deleted after it, so a process can die at any point:
    the next attempt deletes a run that has no stop, and leaves one that has.
    """
    from .replay import Replay

    replay = Replay(journal)
    if not replay.start:
        journal.discard()
        if journal.unread:
            raise CatalogError("It does not begin with a start document.")
        return None
    uid = replay.start["uid"]
    client = store.connect()
    say(f"Storing run {uid[:8]} ({replay.counts.total()} events)")
    from . import writer

    with store.writing(uid):
        if not writer.is_stored(client, uid):
            store.clear(uid)
            writer.write(client, replay, journal.path.stat().st_size)
    journal.discard()
    return uid
