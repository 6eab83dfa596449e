"""Replay a journal as a whole run, in a form that Tiled stores without loss."""

import math
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runs import single_events
from .journal import Document, Journal, Record
from .outcome import COLUMNS


@dataclass
class _Column:
    """What all the values of one data key have in common.

    Tiled takes a column's type and length from its first rows. A motor that reads 0 and then 1.5e-9, or a
    detector whose trace varies in length, would keep the whole run out of the catalog.
    """

    floats: bool = False
    text: bool = False
    shortest: float = math.inf
    longest: int = 0

    def see(self, value: Any) -> None:
        if isinstance(value, float):
            self.floats = True
        elif isinstance(value, str | dict):
            self.text = True
        elif isinstance(value, list | np.ndarray):
            array = np.asarray(value)
            if array.ndim == 1 and array.dtype.kind in "biuf":
                self.shortest, self.longest = min(self.shortest, len(array)), max(self.longest, len(array))

    @property
    def padded(self) -> bool:
        return self.shortest < max(self.longest, 1)

    def describe(self, key: Document) -> Document:
        if self.padded:
            return {**key, "dtype": "array", "dtype_numpy": "<f8", "shape": [max(self.longest, 1)]}
        if self.longest:
            return {**key, "dtype": "array", "shape": [self.longest]}
        return key

    def fit(self, value: Any) -> Any:
        if self.padded:
            return np.pad(
                np.asarray(value, float), (0, max(self.longest, 1) - len(value)), constant_values=np.nan
            )
        if self.text:
            return "" if value is None else str(value)
        if self.floats and isinstance(value, int | None):
            return math.nan if value is None else float(value)
        return value


class Replay:
    """A journal's run: surveyed once here, then read again, a document at a time, when iterated over.

    Attributes
    ----------
    start : dict
        The start document; empty if the journal has none.
    trials : list of dict
        The columns of the primary stream that decide the run's outcome.
    counts : collections.Counter
        Events by stream.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._streams: dict[str, str] = {}
        self._columns: dict[tuple[str, str], _Column] = defaultdict(_Column)
        self._stopped = False
        self._last_time = 0.0
        self.start: Document = {}
        self.trials: list[Document] = []
        self.counts: Counter[str] = Counter()
        for name, doc in single_events(journal):
            self._survey(name, doc)

    def _survey(self, name: str, doc: Document) -> None:
        self._last_time = doc.get("time", self._last_time)
        if name == "start":
            self.start = doc
        elif name == "stop":
            self._stopped = True
        elif name == "descriptor":
            self._streams[doc["uid"]] = doc["name"]
        elif name == "event":
            stream = self._streams[doc["descriptor"]]
            self.counts[stream] += 1
            for key, value in doc["data"].items():
                self._columns[stream, key].see(value)
            if stream == "primary":
                self.trials.append({key: doc["data"].get(key) for key in COLUMNS})

    def __iter__(self) -> Iterator[Record]:
        for name, doc in single_events(self._journal):
            if name == "event":
                stream = self._streams[doc["descriptor"]]
                doc["data"] = {key: self._columns[stream, key].fit(v) for key, v in doc["data"].items()}
                doc["timestamps"] = {key: float(stamp) for key, stamp in doc["timestamps"].items()}
            elif name == "descriptor":
                keys = doc["data_keys"].items()
                doc["data_keys"] = {key: self._columns[doc["name"], key].describe(d) for key, d in keys}
            yield name, doc if name == "event" else _plain(doc)
        if not self._stopped:
            yield "stop", self._abort()

    def _abort(self) -> Document:
        reason = "Recovered from the journal: the process ended, or its disk filled, before the run did."
        if self._journal.unread:
            reason += f" The journal's last {self._journal.unread} bytes were unreadable."
        return {
            "uid": str(uuid.uuid4()),
            "run_start": self.start["uid"],
            "time": self._last_time or time.time(),
            "exit_status": "abort",
            "reason": reason,
            "num_events": dict(self.counts),
        }


def _plain(value: Any) -> Any:
    """Make metadata fit JSON, which has no arrays, no bytes and only text as keys."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value
