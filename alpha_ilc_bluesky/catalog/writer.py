"""Write one whole run through a Tiled client. Importing this takes seconds."""

import errno
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import httpx2
import numpy as np
import pyarrow
from bluesky_tiled_plugins import TiledWriter
from event_model import compose_descriptor, compose_run

from ..runs import cause
from .frames import external_files, repair
from .journal import Document, Record
from .query import CHANGES, OUTCOME
from .reader import ORIGINAL, node_of
from .replay import Replay
from .store import Store

_PIECE = 2**22  # bytes of a journal in one event
_WIDEST_TABLE = 1000  # columns
_PROBE = "alpha-ilc-probe"
_DISK = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.EMFILE, errno.ENOMEM}


class RefusedError(Exception):
    """The catalog works, but will not take this run."""


class _PageWriter:
    """A `TiledWriter` that writes event pages by the column, in the same layout. It would unpack them."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._writer = TiledWriter(client, batch_size=2**62)
        self._start: Document = {}
        self._streams: dict[str, str] = {}  # by the descriptor's uid
        self.nodes: dict[tuple[str, str], Any] = {}  # the tables and arrays, by stream and key

    def __call__(self, name: str, doc: Document) -> None:
        if name == "event_page":
            return self._append(self._streams[doc["descriptor"]], doc)
        if name == "start":
            self._start = doc
        elif name == "descriptor":
            self._streams[doc["uid"]] = doc["name"]
        return self._writer(name, doc)

    def _append(self, stream: str, page: Document) -> None:
        parent = node_of(self._client, f"{self._start['uid']}/{stream}").base
        described, tags = parent.metadata["data_keys"], self._start.get("tiled_access_tags")
        columns, dimensions = {key: page[key] for key in ("seq_num", "time")}, dict[int, str]()
        for key, values in page["data"].items():
            if values.ndim == 1:
                columns[key] = values
            elif (node := self.nodes.get((stream, key))) is not None:
                node.patch(values, offset=node.shape[:1], extend=True)
            else:  # SQLite has no array columns. Axes of one length share a name, for xarray to align them.
                dims = [dimensions.setdefault(n, f"dim_int_{len(dimensions) + 1}") for n in values.shape[1:]]
                self.nodes[stream, key] = parent.write_array(
                    values, key=key, metadata=described[key], dims=("time", *dims), access_tags=tags
                )
        table = pyarrow.table(columns | {f"ts_{key}": stamps for key, stamps in page["timestamps"].items()})
        for number, first in enumerate(range(0, table.num_columns, _WIDEST_TABLE)):
            part = table.select(table.column_names[first : first + _WIDEST_TABLE])
            key = "internal" if table.num_columns <= _WIDEST_TABLE else f"internal_{number}"
            if (stream, key) not in self.nodes:
                metadata = {name: described[name] for name in part.column_names if name in described}
                self.nodes[stream, key] = parent.create_appendable_table(
                    part.schema, key=key, metadata=metadata, access_tags=tags
                )
            self.nodes[stream, key].append_partition(0, part)


def store_run(store: Store, client: Any, replay: Replay, journal: Path) -> list[str]:
    """Write a run, or as many of its channels as Tiled takes, and return how Tiled's copy differs.

    The stop document is written last, so a process can die at any point: the next attempt deletes a run
    that has no stop, and leaves one that has.
    """
    uid, files = replay.start["uid"], external_files(replay)
    if "/" in uid or not uid.strip("."):
        raise RefusedError(f"Tiled cannot hold the uid {uid!r}")
    first: Exception | None = None
    for left_out in _attempts(replay):
        if _is_stored(store, client, uid):
            break
        try:
            _write(client, replay, replay.documents(left_out, files), None if store.originals else journal)
            break
        except Exception as error:
            if _is_outage(error) or not (first or _works(store, client, replay.start)):
                raise
            first = first or error
    else:
        if not _is_stored(store, client, uid):
            raise RefusedError(cause(first) if first else "") from first
    run = node_of(client, uid)
    return [*run.metadata.get(CHANGES, ()), *(_repair(run) if files else ())]


def _attempts(replay: Replay) -> Iterable[frozenset[str]]:
    """Return the channels to leave out of one attempt after another."""
    columns = [item for stream in replay.columns.values() for item in stream.items()]
    external = {key for key, column in columns if column.external}
    others = {key for key, _ in columns if not key.startswith("ilc_")}
    arrays = {key for key, column in columns if column.dtype is not None} & others
    attempts = (set(), *({key} for key in sorted(external)), external, external | arrays, others)
    return dict.fromkeys(map(frozenset, attempts))


def _is_outage(error: BaseException | None) -> bool:
    """Whether a failure certainly lies with the catalog, and not with the run."""
    while error is not None:
        if isinstance(error, httpx2.HTTPStatusError):
            return error.response.status_code in (401, 408, 429, 502, 503, 504, 507)
        if isinstance(error, httpx2.TransportError | MemoryError) or getattr(error, "errno", None) in _DISK:
            return True
        if re.search("database is locked|disk is full|disk I/O error", cause(error)):  # SQLite's words
            return True
        error = error.__cause__
    return False


def _works(store: Store, client: Any, start: Document) -> bool:
    """Whether the catalog takes the simplest of runs. This one has no stop, and is deleted again."""
    tags = {key: value for key, value in start.items() if key == "tiled_access_tags"}
    try:
        for uid in (start["uid"], _PROBE):  # a key that may not delete leaves no probe behind
            _is_stored(store, client, uid)
        writer, begun = _PageWriter(client), dict(compose_run(uid=_PROBE, metadata=tags).start_doc)
        for record in (("start", begun), *_bytes_stream(begun, [b"\0"], 1)):
            writer(*record)
        _is_stored(store, client, _PROBE)
    except Exception:
        return False
    return True


def _is_stored(store: Store, client: Any, uid: str) -> bool:
    """Whether the run is there to its stop document. A run that is half there is deleted."""
    try:
        node = node_of(client, uid)
    except KeyError:
        pass
    else:
        if "stop" in node.metadata:
            return True
        node.delete(recursive=True, external_only=False)
    store.clear(uid)
    return False


def _write(client: Any, replay: Replay, documents: Iterable[Record], journal: Path | None) -> None:
    """Write the documents. A server gets the journal too, if they differ from it."""
    writer = _PageWriter(client)
    for name, doc in documents:
        if name == "start":
            start = doc
        elif name == "stop":
            if journal and replay.changes:
                with journal.open("rb") as file:
                    pieces = iter(lambda: file.read(_PIECE), b"")
                    for record in _bytes_stream(start, pieces, min(journal.stat().st_size, _PIECE)):
                        writer(*record)
            for node in writer.nodes.values() if journal else ():  # only a server has live readers
                node.close_stream()
            # TiledWriter has clipped the start document's large numbers, which Tiled itself can hold.
            whole = {key: start[key] for key in start if key not in ("tiled_access_tags", "tiled_specs")}
            notes = {"start": whole, OUTCOME: replay.outcome(), CHANGES: list(replay.changes)}
            node = node_of(client, start["uid"])
            node.update_metadata({key: value for key, value in notes.items() if value}, drop_revision=True)
        writer(name, doc)


def _bytes_stream(start: Any, pieces: Iterable[bytes], size: int) -> Iterator[Record]:
    """Yield the documents of a stream that holds pieces of a file, each of at most `size` bytes."""
    keys: Any = {
        f"{ORIGINAL}_bytes": {"source": "alpha-ilc", "dtype": "array", "dtype_numpy": "|u1", "shape": [size]},
        f"{ORIGINAL}_length": {"source": "alpha-ilc", "dtype": "integer", "shape": []},
    }
    stream = compose_descriptor(start=start, streams={}, event_counters={}, name=ORIGINAL, data_keys=keys)
    yield "descriptor", dict(descriptor := stream.descriptor_doc)
    for number, piece in enumerate(pieces, 1):
        values = np.frombuffer(piece.ljust(size, b"\0"), np.uint8)[None], np.array([len(piece)])
        page = {"descriptor": descriptor["uid"], "seq_num": [number], "time": [descriptor["time"]]}
        data = dict(zip(keys, values, strict=True))
        yield "event_page", {**page, "data": data, "timestamps": dict.fromkeys(keys, page["time"])}


def _repair(run: Any) -> Iterator[str]:
    for stream in run.values():
        for key, about in stream.metadata["data_keys"].items():
            try:
                if "external" in about and key in stream.base and repair(stream.base[key]):
                    yield f"{key!r} has the type and shape of its file, which are not those described"
            except Exception as error:
                if _is_outage(error):
                    raise
                yield f"{key!r} could not be checked against its file ({type(error).__name__})"
