"""Sort a RunEngine's documents into one journal a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..runs import CatalogError, cause
from .journal import Journal, journal_name


class Recorder:
    """Journal every run, nested ones too. Nothing is kept in memory from one event to the next."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._journals: dict[str, Journal] = {}  # by the uid of a start, descriptor or resource
        self._latest = ""  # a resource need not name its run

    def record(self, name: str, doc: Mapping[str, Any]) -> Journal | None:
        """Write one document. After a stop, return the run's journal, which anyone may now take in."""
        parent = doc.get("run_start") or doc.get("descriptor") or doc.get("resource") or self._latest
        journal = None if name == "start" else self._journals.get(parent)
        try:
            if name == "start":
                self._folder.mkdir(parents=True, exist_ok=True)
                self._latest, new = doc["uid"], Journal(self._folder / journal_name(doc["uid"]))
                journal = new if new.claim() else None  # a notebook may have subscribed one folder twice
            if journal is not None:
                journal.append(name, doc)
                if name in ("start", "descriptor", "resource"):
                    self._journals[doc["uid"]] = journal
        except (OSError, ValueError) as error:
            kept = "" if name == "start" else " Its earlier documents are safe there."
            raise CatalogError(
                f"Cannot write the run's {name} document in {self._folder}: {cause(error)}.{kept}"
            ) from error
        finally:
            if journal is not None and (
                name == "stop" or (name == "start" and doc["uid"] not in self._journals)
            ):
                self._journals = {uid: other for uid, other in self._journals.items() if other is not journal}
                journal.release()
        return journal if name == "stop" else None
