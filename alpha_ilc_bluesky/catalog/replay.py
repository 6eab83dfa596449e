"""Read a journal twice: once for the types of its channels, and again for its events, in batches."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..runs import RunFollower, outcome
from .columns import Column
from .journal import Document, Record

# Each batch of events costs a request for every array, so batches are as large as memory comfortably allows.
_BATCH_BYTES = 32 * 2**20


class Replay:
    """What a journal holds, apart from its events' data."""

    def __init__(self, journal: Iterable[Record]) -> None:
        self._journal = journal
        self.start: Document = {}  # empty if the journal has none, like `stop`
        self.stop: Document = {}
        self.last_time = 0.0
        self.descriptors: list[Document] = []
        self.streams: dict[str, str] = {}  # by the descriptor's uid
        self.counts: Counter[str] = Counter()  # of events, by stream
        self.columns: dict[str, dict[str, Column]] = {}  # by stream and channel
        self.references: list[Record] = []  # the documents that tell of external files, and no other data
        for name, doc in journal:
            if name in ("event", "event_page"):
                self._see_events(_as_page(name, doc))
                continue
            self.last_time = doc.get("time", self.last_time)
            if name == "start":
                self.start = doc
            elif name == "stop":
                self.stop = doc
            elif name == "descriptor":
                self._see_descriptor(doc)
            else:
                self.references.append((name, doc))

    def batches(self) -> Iterator[tuple[str, list[Document]]]:
        """Yield the name of a stream and some of its events, as pages, until all have been given."""
        row_size = {stream: sum(c.size for c in columns.values()) for stream, columns in self.columns.items()}
        batches: dict[str, list[Document]] = defaultdict(list)
        held: Counter[str] = Counter()
        for name, doc in self._journal:
            if name in ("event", "event_page") and (page := _as_page(name, doc))["time"]:
                stream = self.streams[doc["descriptor"]]
                batches[stream].append(page)
                held[stream] += len(page["time"]) * row_size[stream]
                if held[stream] >= _BATCH_BYTES:
                    del held[stream]
                    yield stream, batches.pop(stream)
        yield from batches.items()

    def outcome(self) -> dict[str, Any] | None:
        """Return how the run went; None for another plan's run, and for one that this release cannot read."""
        follower = RunFollower()
        with suppress(Exception):  # the run is stored all the same, and a listing says what is wrong with it
            for record in self._journal if "ilc_format" in self.start else ():
                follower(*record)
            return outcome(follower.run) if follower.run else None
        return None

    def _see_descriptor(self, doc: Document) -> None:
        self.descriptors.append(doc)
        stream = self.streams[doc["uid"]] = doc.get("name", "")
        columns = self.columns.setdefault(stream, {})
        for key, about in doc["data_keys"].items():
            columns.setdefault(key, Column(about, "external" in about))
        external = {key: about for key, about in doc["data_keys"].items() if "external" in about}
        brief = {key: doc[key] for key in ("uid", "time", "run_start")}
        self.references.append(("descriptor", {**brief, "name": stream, "data_keys": external}))

    def _see_events(self, page: Document) -> None:
        stream, count = self.streams[page["descriptor"]], len(page["time"])
        self.counts[stream] += count
        self.last_time = page["time"][-1] if count else self.last_time
        datums = {}
        for key, column in self.columns[stream].items():
            if not column.external or any(page["filled"].get(key, ())):
                column.external = False
                column.see(page["data"].get(key, [None] * count))
            elif key in page["data"]:
                datums[key] = page["data"][key]
        if datums:
            filled = {key: [False] * count for key in datums}
            self.references.append(
                ("event_page", {**page, "data": datums, "timestamps": {}, "filled": filled})
            )


def _as_page(name: str, doc: Document) -> Document:
    """Return an event, or a page of them, as a page whose columns are lists of Python's own types."""

    def column(values: Any) -> list[Any]:
        if name == "event":
            return [values]
        if len(values) != len(doc["time"]):
            raise ValueError("the columns of an event page differ in length")
        is_numbers = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biuf"
        return values.tolist() if is_numbers else list(values)

    page: Document = {key: column(doc[key]) for key in ("uid", "seq_num", "time")}
    for group in ("data", "timestamps", "filled"):
        page[group] = {key: column(values) for key, values in doc.get(group, {}).items()}
    return {**page, "descriptor": doc["descriptor"]}
