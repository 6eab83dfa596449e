"""Replay a journal in a form that Tiled stores, and note whatever that changes."""

import math
import re
import time
import uuid
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any
from urllib.parse import quote

import numpy as np

from ..runs import Follower, outcome, single_events
from .columns import Column, channel_names, encodable
from .journal import Document, Journal, Record

#: The stream in which a server keeps the journal of a run that it could not hold as it was.
ORIGINAL = "alpha_ilc_original"

_EXACT = 2**53  # Tiled's writer clips the numbers of a document to this
_WIDEST = 2**63


class Replay:
    """A journal's run: surveyed once here, then read again, a document at a time, by `documents`.

    Attributes
    ----------
    start : dict
        The start document; empty if the journal has none.
    stopped : bool
        Whether the journal has a stop document.
    counts : collections.Counter
        Events by stream.
    columns : dict
        The channels of each stream.
    resources : dict
        The documents of each external channel's files.
    changes : dict
        As its keys, how the documents last replayed differ from the journal's.
    """

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.start: Document = {}
        self.stopped = False
        self.counts: Counter[str] = Counter()
        self.columns: dict[str, dict[str, Column]] = {}
        self.resources: dict[str, list[Document]] = {}
        self.changes: dict[str, None] = {}
        self._streams: dict[str, str] = {}  # by descriptor
        self._files: dict[str, Document] = {}  # by resource, and by datum
        self._references: dict[str, str] = {}  # the channel of each datum
        self._last_time = 0.0
        for name, doc in self._read():
            self._survey(name, doc)
        for datum, key in self._references.items():
            known = self.resources.setdefault(key, [])
            if datum in self._files and self._files[datum] not in known[-1:]:
                known.append(self._files[datum])

    def _read(self) -> Iterator[Record]:
        from event_model import unpack_datum_page

        for name, doc in single_events(self.journal):
            if name == "datum_page":
                yield from (("datum", dict(datum)) for datum in unpack_datum_page(doc))  # type: ignore[arg-type]
            else:
                yield name, doc

    def _survey(self, name: str, doc: Document) -> None:
        self._last_time = doc.get("time", self._last_time)
        if name == "start":
            self.start = doc
        elif name == "stop":
            self.stopped = True
        elif name == "descriptor":
            stream = self._streams[doc["uid"]] = doc.get("name", "")
            for key, about in doc["data_keys"].items():
                self.columns.setdefault(stream, {}).setdefault(key, Column(about, "external" in about))
        elif name in ("resource", "stream_resource"):
            self._files[doc["uid"]] = doc
            if name == "stream_resource":
                self._references[doc["uid"]] = doc["data_key"]
        elif name == "datum":
            self._files[doc["datum_id"]] = self._files[doc["resource"]]
        elif name == "event":
            stream = self._streams[doc["descriptor"]]
            self.counts[stream] += 1
            for key, column in self.columns.get(stream, {}).items():
                value = doc["data"].get(key)
                if not column.external or doc.get("filled", {}).get(key):
                    column.external = False
                    column.see(value)
                elif isinstance(value, str):
                    self._references[value] = key

    def abort(self) -> Document:
        """Return a stop document for a run that has none."""
        reason = "Recovered from the journal: the process ended, or its disk filled, before the run did."
        if self.journal.unread:
            reason += f" The journal's last {self.journal.unread} bytes were unreadable."
        return {
            "uid": str(uuid.uuid4()),
            "run_start": self.start["uid"],
            "time": self._last_time or time.time(),
            "exit_status": "abort",
            "reason": reason,
            "num_events": dict(self.counts),
        }

    def outcome(self) -> dict[str, Any] | None:
        """Return how the run went; None for another plan's run, and for one that this release cannot read."""
        if "ilc_format" not in self.start:
            return None
        follower = Follower()
        try:
            for name, doc in self.journal:
                follower(name, doc)
            return outcome(follower.run) if follower.run else None
        except Exception:  # the run is stored all the same, and a listing says what is wrong with it
            return None

    def documents(self, left_out: Collection[str]) -> Iterator[Record]:
        """Yield the documents, without the given channels and without those that Tiled cannot hold."""
        self.changes = {}
        streams, names = self._stream_names(), self._channel_names(left_out)
        external = {
            key: name
            for stream, keys in names.items()
            for key, name in keys.items()
            if self.columns[stream][key].external
        }
        # Tiled reads every file that it is told of.
        wanted = {doc["uid"] for key in external for doc in self.resources.get(key, ())}
        for name, doc in self._read():
            if name == "event":
                stream = self._streams[doc["descriptor"]]
                yield name, self._event(doc, stream, names.get(stream, {}))
            elif name == "descriptor":
                stream = self._streams[doc["uid"]]
                doc = {**self._descriptor(doc, stream, names.get(stream, {})), "name": streams[stream]}
                yield name, self._plain(doc, "", _EXACT)
            elif name in ("start", "stop"):
                if counts := doc.get("num_events") if name == "stop" else None:
                    doc["num_events"] = {streams.get(stream, stream): n for stream, n in counts.items()}
                yield name, self._plain(doc, name, _WIDEST)
            elif doc.get("resource", doc.get("stream_resource", doc.get("uid"))) in wanted:
                if name == "stream_resource":
                    doc["data_key"] = external[doc["data_key"]]
                yield name, self._plain(doc, name, _WIDEST)

    def _stream_names(self) -> dict[str, str]:
        names = {stream: stream for stream in self._streams.values()}
        for stream in names:
            is_legal = stream.isprintable() and stream.strip(".") and len(quote(stream)) < 250
            if not is_legal or "/" in stream or stream in (ORIGINAL, "streams"):
                name = "stream_" + re.sub(r"\W+", "_", stream, flags=re.ASCII)[:48]
                while name in names.values():
                    name += "_"
                names[stream] = name
                self.changes[f"the stream {stream!r} is named {name!r}"] = None
        return names

    def _channel_names(self, left_out: Collection[str]) -> dict[str, dict[str, str]]:
        names: dict[str, dict[str, str]] = {}
        elsewhere: dict[str, Any] = {}
        for stream in sorted(self.columns, key=lambda stream: stream != "primary"):
            columns = self.columns[stream]
            for key, column in columns.items():
                if column.trouble or key in left_out:
                    self.changes[f"{key!r} is left out, since {column.trouble or 'Tiled refused it'}"] = None
            kept = {key: column for key, column in columns.items() if not (column.trouble or key in left_out)}
            names[stream] = channel_names(kept, elsewhere)
            self.changes |= {
                f"{key!r} is named {new!r}": None for key, new in names[stream].items() if key != new
            }
        return names

    def _descriptor(self, doc: Document, stream: str, names: dict[str, str]) -> Document:
        def renamed(keys: list[str]) -> list[str]:
            return [names[key] for key in keys if key in names]

        described = doc["data_keys"]
        keys = {key: column for key, column in self.columns.get(stream, {}).items() if key in names}
        doc["data_keys"] = {names[key]: c.describe(described.get(key, c.key)) for key, c in keys.items()}
        doc["object_keys"] = {device: renamed(keys) for device, keys in doc.get("object_keys", {}).items()}
        for hints in doc.get("hints", {}).values():
            if isinstance(hints, dict) and "fields" in hints:
                hints["fields"] = renamed(hints["fields"])
        return doc

    def _event(self, doc: Document, stream: str, names: dict[str, str]) -> Document:
        data, timestamps = {}, {}
        for key, name in names.items():
            column = self.columns[stream][key]
            if not column.external:
                data[name], change = column.fit(doc["data"].get(key))
                if change:
                    self.changes[f"{key!r} {change}"] = None
            elif key in doc["data"]:
                data[name] = doc["data"][key]
            stamp = doc["timestamps"].get(key, doc["time"])
            if not isinstance(stamp, int | float):
                stamp = doc["time"]
                self.changes[f"{key!r} has the event's time as its timestamp"] = None
            timestamps[name] = float(stamp)
        return {**doc, "time": float(doc["time"]), "data": data, "timestamps": timestamps, "filled": {}}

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
            if abs(value) < largest or (
                largest == _WIDEST and isinstance(value, float) and math.isfinite(value)
            ):
                return value
            if largest == _WIDEST and isinstance(value, int) and abs(value) < 1e308:
                self.changes[f"{where!r} is rounded"] = None
                return float(value)
            self.changes[f"{where!r} is None"] = None
            return None
        text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else encodable(str(value))
        if not (isinstance(value, str) and text == value):
            self.changes[f"{where!r} is text"] = None
        return text
