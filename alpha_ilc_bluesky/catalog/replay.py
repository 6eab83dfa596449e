"""Replay a journal in a form that Tiled stores, and note whatever that changes."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import numpy as np

from ..runs import RunFollower, outcome
from .columns import Column, channel_names, encodable
from .journal import Document, Record
from .reader import ORIGINAL

_EXACT = 2**53  # Tiled's writer clips the numbers of a descriptor to this
_WIDEST = 2**63

# Each batch of events costs a request for every array, so batches are as large as memory comfortably allows.
_BATCH_BYTES = 32 * 2**20


class Replay:
    """A journal's run: read once here for its channels' types, and again, in batches, by `documents`."""

    def __init__(self, journal: Iterable[Record]) -> None:
        self._journal = journal
        self.start: Document = {}  # empty if the journal has none, like `stop`
        self.stop: Document = {}
        self.last_time = 0.0
        self.streams: dict[str, str] = {}  # by the descriptor's uid
        self.counts: Counter[str] = Counter()  # of events, by stream
        self.columns: dict[str, dict[str, Column]] = {}  # by stream and channel
        self.references: list[Record] = []  # the documents that tell of external files, and no other data
        self.changes: dict[str, None] = {}  # its keys say how the last replay differed from the journal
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
                stream = self.streams[doc["uid"]] = doc.get("name", "")
                columns = self.columns.setdefault(stream, {})
                for key, about in doc["data_keys"].items():
                    columns.setdefault(key, Column(about, "external" in about))
                keys = {key: about for key, about in doc["data_keys"].items() if "external" in about}
                brief = {key: doc[key] for key in ("uid", "time", "run_start")}
                self.references.append((name, {**brief, "name": stream, "data_keys": keys}))
            else:
                self.references.append((name, doc))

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

    def outcome(self) -> dict[str, Any] | None:
        """Return how the run went; None for another plan's run, and for one that this release cannot read."""
        follower = RunFollower()
        with suppress(Exception):  # the run is stored all the same, and a listing says what is wrong with it
            for record in self._journal if "ilc_format" in self.start else ():
                follower(*record)
            return outcome(follower.run) if follower.run else None
        return None

    def documents(self, left_out: Collection[str], files: Iterable[Record]) -> Iterator[Record]:
        """Yield the documents, without the given channels and without those that Tiled cannot hold.

        Events come in pages whose columns are arrays. `files` are the stream resources and their datums.
        """
        self.changes = {}
        streams = self._stream_names()
        names = {stream: self._channel_names(columns, left_out) for stream, columns in self.columns.items()}
        row_size = {stream: sum(c.size for c in columns.values()) for stream, columns in self.columns.items()}
        batches: dict[str, list[Document]] = defaultdict(list)
        held: Counter[str] = Counter()
        for name, doc in self._journal:
            if name == "start":
                yield name, self._plain(doc, name, _WIDEST)
            elif name == "descriptor":
                stream = self.streams[doc["uid"]]
                doc = {**self._descriptor(doc, stream, names[stream]), "name": streams[stream]}
                yield name, self._plain(doc, "", _EXACT)
            elif name in ("event", "event_page") and len((page := _as_page(name, doc))["time"]):
                stream = self.streams[doc["descriptor"]]
                batches[stream].append(page)
                held[stream] += len(page["time"]) * row_size[stream]
                if held[stream] >= _BATCH_BYTES:
                    del held[stream]
                    yield "event_page", self._batch(batches.pop(stream), stream, names[stream])
        for stream, pages in batches.items():
            yield "event_page", self._batch(pages, stream, names[stream])
        kept = set()
        for name, doc in files:
            if name == "stream_resource" and (key := names[doc["stream"]].get(doc["data_key"])):
                kept.add(doc["uid"])
                yield name, self._plain({**doc, "data_key": key}, name, _WIDEST)
            elif doc.get("stream_resource") in kept:
                yield name, doc
        counts = {streams.get(stream, stream): n for stream, n in (self.stop.get("num_events") or {}).items()}
        yield (
            "stop",
            self._plain({**self.stop, **({"num_events": counts} if counts else {})}, "stop", _WIDEST),
        )

    def _stream_names(self) -> dict[str, str]:
        names = {stream: stream for stream in self.columns}
        for stream in names:
            is_legal = stream.isprintable() and stream.strip(".") and len(quote(stream)) < 250
            if not is_legal or "/" in stream or stream in (ORIGINAL, "streams"):
                name = "stream_" + re.sub(r"\W+", "_", stream, flags=re.ASCII)[:48]
                while name in names.values():
                    name += "_"
                names[stream] = name
                self.changes[f"the stream {stream!r} is named {name!r}"] = None
        return names

    def _channel_names(self, columns: dict[str, Column], left_out: Collection[str]) -> dict[str, str]:
        names = channel_names({key: c for key, c in columns.items() if not (c.trouble or key in left_out)})
        for key, column in columns.items():
            if key not in names:
                self.changes[f"{key!r} is left out, since {column.trouble or 'Tiled refused it'}"] = None
            elif names[key] != key:
                self.changes[f"{key!r} is named {names[key]!r}"] = None
        return names

    def _descriptor(self, doc: Document, stream: str, names: dict[str, str]) -> Document:
        def renamed(keys: list[str]) -> list[str]:
            return [names[key] for key in keys if key in names]

        described = doc["data_keys"]
        keys = {key: column for key, column in self.columns[stream].items() if key in names}
        doc["data_keys"] = {names[key]: c.describe(described.get(key, c.key)) for key, c in keys.items()}
        doc["object_keys"] = {device: renamed(keys) for device, keys in doc.get("object_keys", {}).items()}
        for hints in doc.get("hints", {}).values():
            if isinstance(hints, dict) and "fields" in hints:
                hints["fields"] = renamed(hints["fields"])
        return doc

    def _batch(self, pages: list[Document], stream: str, names: dict[str, str]) -> Document:
        """Join pages into one, of the channels whose data are in the events."""
        batch: Document = {"descriptor": pages[0]["descriptor"], "data": {}, "timestamps": {}}
        for key, dtype in (("seq_num", np.int64), ("time", float)):
            batch[key] = np.concatenate([np.asarray(page[key], dtype) for page in pages])
        for key, name in names.items():
            if (column := self.columns[stream][key]).external:
                continue
            values = [v for page in pages for v in page["data"].get(key) or [None] * len(page["time"])]
            stamps = [stamp for page in pages for stamp in page["timestamps"].get(key) or page["time"]]
            batch["data"][name], change = column.fit(values)
            if change:
                self.changes[f"{key!r} {change}"] = None
            if not set(map(type, stamps)) <= {int, float}:
                stamps = list(batch["time"])
                self.changes[f"{key!r} has the event's time as its timestamp"] = None
            batch["timestamps"][name] = np.array(stamps, float)
        return batch

    def _plain(self, value: Any, where: str, largest: int) -> Any:
        """Make metadata fit JSON, which has no arrays, bytes, NaN or infinities, and only text as keys."""
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, dict):
            plain = {encodable(str(key)): item for key, item in value.items()}
            if plain.keys() != value.keys():
                self.changes[f"the keys of {where} are text"] = None
            return {
                key: self._plain(item, f"{where}.{key}".lstrip("."), largest) for key, item in plain.items()
            }
        if isinstance(value, list | tuple):
            return [self._plain(item, where, largest) for item in value]
        if value is None or isinstance(value, bool):
            return value
        if type(value) in (int, float):
            if abs(value) < largest or (largest == _WIDEST and type(value) is float and math.isfinite(value)):
                return value
            rounded = float(value) if largest == _WIDEST and abs(value) < 1e308 else None
            self.changes[f"{where!r} is {'rounded' if rounded else None}"] = None
            return rounded
        text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else encodable(str(value))
        if not (isinstance(value, str) and text == value):
            self.changes[f"{where!r} is text"] = None
        return text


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
