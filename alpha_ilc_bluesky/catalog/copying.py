"""Write a run in the layout of `TiledWriter`, changing what Tiled cannot hold. Importing takes seconds."""

import re
import sys
from collections.abc import Callable, Collection, Iterable
from typing import Any
from urllib.parse import quote
from uuid import uuid4

import numpy as np
import pyarrow
from bluesky_tiled_plugins import TiledWriter

from .columns import Column, channel_names, encodable
from .journal import Document, Record
from .query import CHANGES, OUTCOME
from .reader import ORIGINAL, node_of
from .replay import Replay

_WIDEST_TABLE = 1000  # columns


class TiledCopy:
    """One run while it is written. Events go in by the column, where `TiledWriter` would unpack them."""

    def __init__(self, client: Any, start: Document) -> None:
        self.changes: dict[str, None] = {}  # its keys say how the copy differs from the journal
        self._client, self._writer = client, TiledWriter(client, batch_size=2**62)
        self._nodes: dict[tuple[str, str], Any] = {}  # the tables and arrays, by stream and key
        self._stop: Document = {}
        self._start = self._plain(start, "start", _metadata_number)
        self._writer("start", self._start)

    def write(self, replay: Replay, files: Iterable[Record], left_out: Collection[str]) -> None:
        """Write the channels that Tiled can hold. `files` are the stream resources and their datums."""
        streams = self._name_streams(replay.columns)
        names = {stream: self._name_channels(columns, left_out) for stream, columns in replay.columns.items()}
        for doc in replay.descriptors:
            stream = replay.streams[doc["uid"]]
            doc = {**_descriptor(doc, replay.columns[stream], names[stream]), "name": streams[stream]}
            self._writer("descriptor", self._plain(doc, "", _descriptor_number))
        for stream, pages in replay.batches():
            self._append(streams[stream], self._joined(pages, replay.columns[stream], names[stream]))
        kept = set()
        for name, doc in files:
            if name == "stream_resource" and (key := names[doc["stream"]].get(doc["data_key"])):
                kept.add(doc["uid"])
                self._writer(name, self._plain({**doc, "data_key": key}, name, _metadata_number))
            elif doc.get("stream_resource") in kept:
                self._writer(name, doc)
        counts = {streams.get(name, name): n for name, n in (replay.stop.get("num_events") or {}).items()}
        stop = {**replay.stop, "num_events": counts} if counts else replay.stop
        self._stop = self._plain(stop, "stop", _metadata_number)

    def add_original(self, pieces: Iterable[bytes], size: int) -> None:
        """Write a stream whose events hold the pieces of a journal, each of at most `size` bytes."""
        data = f"{ORIGINAL}_bytes"
        length = f"{ORIGINAL}_length"
        time = self._start["time"]
        keys = {
            data: {"source": "alpha-ilc", "dtype": "array", "dtype_numpy": "|u1", "shape": [size]},
            length: {"source": "alpha-ilc", "dtype": "integer", "shape": []},
        }
        identity = {"uid": str(uuid4()), "run_start": self._start["uid"], "time": time}
        empty: Document = {"configuration": {}, "object_keys": {}, "hints": {}}
        self._writer("descriptor", {**identity, **empty, "name": ORIGINAL, "data_keys": keys})
        for number, piece in enumerate(pieces, 1):
            padded = np.frombuffer(piece.ljust(size, b"\0"), np.uint8)
            row = {"seq_num": number, "time": time, data: padded, length: len(piece)}
            row |= {f"ts_{key}": time for key in keys}
            self._append(ORIGINAL, {key: np.array([value]) for key, value in row.items()})

    def close_streams(self) -> None:
        """Tell a server's live readers that no more rows will come."""
        for node in self._nodes.values():
            node.close_stream()

    def finish(self, outcome: Document | None) -> None:
        """Write how the run went and what was changed, and last of all the stop document."""
        # TiledWriter has clipped the start document's large numbers, which Tiled itself can hold.
        start = {key: v for key, v in self._start.items() if key not in ("tiled_access_tags", "tiled_specs")}
        notes = {"start": start, OUTCOME: outcome, CHANGES: list(self.changes)}
        node = node_of(self._client, start["uid"])
        node.update_metadata({key: value for key, value in notes.items() if value}, drop_revision=True)
        self._writer("stop", self._stop)

    def _name_streams(self, streams: Collection[str]) -> dict[str, str]:
        names = {stream: stream for stream in streams}
        for stream in streams:
            is_legal = stream.isprintable() and stream.strip(".") and len(quote(stream)) < 250
            if not is_legal or "/" in stream or stream in (ORIGINAL, "streams"):
                name = "stream_" + re.sub(r"\W+", "_", stream, flags=re.ASCII)[:48]
                while name in names.values():
                    name += "_"
                names[stream] = name
                self.changes[f"the stream {stream!r} is named {name!r}"] = None
        return names

    def _name_channels(self, columns: dict[str, Column], left_out: Collection[str]) -> dict[str, str]:
        names = channel_names({key: c for key, c in columns.items() if not (c.trouble or key in left_out)})
        for key, column in columns.items():
            if key not in names:
                self.changes[f"{key!r} is left out, since {column.trouble or 'Tiled refused it'}"] = None
            elif names[key] != key:
                self.changes[f"{key!r} is named {names[key]!r}"] = None
        return names

    def _joined(self, pages: list[Document], columns: dict[str, Column], names: dict[str, str]) -> Document:
        """Join pages of events into one array for each column of their stream."""
        arrays = {
            key: np.concatenate([np.asarray(page[key], dtype) for page in pages])
            for key, dtype in (("seq_num", np.int64), ("time", float))
        }
        timestamps = {}
        for key, name in names.items():
            if columns[key].external:
                continue
            values = [v for page in pages for v in page["data"].get(key) or [None] * len(page["time"])]
            stamps = [stamp for page in pages for stamp in page["timestamps"].get(key) or page["time"]]
            arrays[name], change = columns[key].fit(values)
            if change:
                self.changes[f"{key!r} {change}"] = None
            if not set(map(type, stamps)) <= {int, float}:
                stamps = list(arrays["time"])
                self.changes[f"{key!r} has the event's time as its timestamp"] = None
            timestamps[f"ts_{name}"] = np.array(stamps, float)
        return arrays | timestamps

    def _append(self, stream: str, columns: Document) -> None:
        parent = node_of(self._client, f"{self._start['uid']}/{stream}").base
        described, tags = parent.metadata["data_keys"], self._start.get("tiled_access_tags")
        dimensions: dict[int, str] = {}  # axes of one length share a name, for xarray to align them
        for key, values in columns.items():
            if values.ndim > 1 and (node := self._nodes.get((stream, key))) is not None:
                node.patch(values, offset=node.shape[:1], extend=True)
            elif values.ndim > 1:  # SQLite has no array columns
                dims = [dimensions.setdefault(n, f"dim_int_{len(dimensions) + 1}") for n in values.shape[1:]]
                self._nodes[stream, key] = parent.write_array(
                    values, key=key, metadata=described[key], dims=("time", *dims), access_tags=tags
                )
        table = pyarrow.table({key: values for key, values in columns.items() if values.ndim == 1})
        for number, first in enumerate(range(0, table.num_columns, _WIDEST_TABLE)):
            part = table.select(table.column_names[first : first + _WIDEST_TABLE])
            key = "internal" if table.num_columns <= _WIDEST_TABLE else f"internal_{number}"
            if (stream, key) not in self._nodes:
                metadata = {name: described[name] for name in part.column_names if name in described}
                self._nodes[stream, key] = parent.create_appendable_table(
                    part.schema, key=key, metadata=metadata, access_tags=tags
                )
            self._nodes[stream, key].append_partition(0, part)

    def _plain(self, value: Any, where: str, number: Callable[[float], float | None]) -> Any:
        """Make metadata fit JSON, which has no arrays, bytes, NaN or infinities, and only text as keys."""
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, dict):
            plain = {encodable(str(key)): item for key, item in value.items()}
            if plain.keys() != value.keys():
                self.changes[f"the keys of {where} are text"] = None
            return {key: self._plain(v, f"{where}.{key}".lstrip("."), number) for key, v in plain.items()}
        if isinstance(value, list | tuple):
            return [self._plain(item, where, number) for item in value]
        if value is None or isinstance(value, bool):
            return value
        if type(value) in (int, float):
            if type(stored := number(value)) is not type(value):
                self.changes[f"{where!r} is {'None' if stored is None else 'rounded'}"] = None
            return stored
        text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else encodable(str(value))
        if not (isinstance(value, str) and text == value):
            self.changes[f"{where!r} is text"] = None
        return text


def _metadata_number(value: float) -> float | None:
    if abs(value) < 2**63:
        return value
    return float(value) if abs(value) <= sys.float_info.max else None


def _descriptor_number(value: float) -> float | None:
    return value if abs(value) < 2**53 else None  # TiledWriter would clip it


def _descriptor(doc: Document, columns: dict[str, Column], names: dict[str, str]) -> Document:
    """Return a descriptor of the channels that are stored, under their stored names."""

    def renamed(keys: list[str]) -> list[str]:
        return [names[key] for key in keys if key in names]

    described, hints = doc["data_keys"], dict(doc.get("hints", {}))
    keys = {names[k]: c.describe(described.get(k, c.key)) for k, c in columns.items() if k in names}
    owned = {device: renamed(keys) for device, keys in doc.get("object_keys", {}).items()}
    for device, hint in hints.items():
        if isinstance(hint, dict) and "fields" in hint:
            hints[device] = {**hint, "fields": renamed(hint["fields"])}
    return {**doc, "data_keys": keys, "object_keys": owned, "hints": hints}
