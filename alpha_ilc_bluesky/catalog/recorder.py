"""Sort a RunEngine's documents into one journal a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..runs import CatalogError, cause
from .journal import Journal, journal_name

# The field through which each kind of document names the document it belongs to.
_PARENT = {
    "descriptor": "run_start",
    "resource": "run_start",
    "stream_resource": "run_start",
    "stop": "run_start",
    "event": "descriptor",
    "event_page": "descriptor",
    "stream_datum": "descriptor",
    "datum": "resource",
    "datum_page": "resource",
}


class Recorder:
    """Journal every run, nested ones too. Nothing is kept in memory from one event to the next."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._journals: dict[str, Journal] = {}  # by the uid of a start, descriptor or resource
        self._latest = ""

    def record(self, name: str, doc: Mapping[str, Any]) -> Journal | None:
        """Write one document. After a stop, return the run's journal, which anyone may now take in."""
        journal = None
        try:
            journal = self._begin(doc["uid"]) if name == "start" else self._find(name, doc)
            if journal is None:
                return None
            journal.append(name, doc)
        except (OSError, ValueError) as error:
            if journal is not None and name in ("start", "stop"):
                self._forget(journal)
            kept = "" if name == "start" else " Its earlier documents are safe there."
            raise CatalogError(
                f"Cannot write the run's {name} document in {self._folder}: {cause(error)}.{kept}"
            ) from error
        if name == "stop":
            self._forget(journal)
            return journal
        if name in ("start", "descriptor", "resource"):
            self._journals[doc["uid"]] = journal
        return None

    def _begin(self, uid: str) -> Journal | None:
        self._folder.mkdir(parents=True, exist_ok=True)
        journal = Journal(self._folder / journal_name(uid))
        self._latest = uid
        # Running a notebook's first cell again subscribes the same folder twice. One subscriber records.
        return journal if journal.claim() else None

    def _find(self, name: str, doc: Mapping[str, Any]) -> Journal | None:
        # A resource need not name its run.
        return self._journals.get(doc.get(_PARENT.get(name, "")) or self._latest)

    def _forget(self, journal: Journal) -> None:
        self._journals = {uid: other for uid, other in self._journals.items() if other is not journal}
        journal.release()
