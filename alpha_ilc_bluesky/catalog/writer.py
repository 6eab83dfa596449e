"""Write one whole run through a Tiled client. Importing this takes seconds."""

import errno
import re
from collections.abc import Collection, Iterator
from typing import Any

import httpx2
import numpy as np
from bluesky_tiled_plugins import TiledWriter
from event_model import compose_descriptor, compose_run

from ..runs import cause
from . import internals
from .journal import Document, Record
from .query import CHANGES, OUTCOME
from .reader import node_of
from .replay import ORIGINAL, Replay
from .store import Store

# Each batch costs a request for every array, so batches are as large as memory comfortably allows.
_BATCH_BYTES = 32 * 2**20
_PIECE = 2**22  # bytes of a journal in one event
_PROBE = "alpha-ilc-probe"
_DISK = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.EMFILE, errno.ENOMEM}


class RefusedError(Exception):
    """The catalog works, but will not take this run."""


def store_run(store: Store, client: Any, replay: Replay) -> list[str]:
    """Write a run, or as many of its channels as Tiled takes, and return how Tiled's copy differs.

    The stop document is written last, so a process can die at any point: the next attempt deletes a run
    that has no stop, and leaves one that has.
    """
    uid = replay.start["uid"]
    if "/" in uid or not uid.strip("."):
        raise RefusedError(f"Tiled cannot hold the uid {uid!r}")
    for key, resources in replay.resources.items():
        for columns in replay.columns.values():
            if key in columns and columns[key].external and not all(map(internals.has_reader, resources)):
                columns[key].trouble = "Tiled has no reader for its files"
    first: Exception | None = None
    for left_out in _retreat(replay):
        if _is_stored(store, client, uid):
            break
        try:
            _write(client, replay, left_out, keep_journal=store.originals is None)
            break
        except Exception as error:
            if _is_outage(error) or not (first or _works(store, client, replay.start)):
                raise
            first = first or error
    else:
        if not _is_stored(store, client, uid):
            raise RefusedError(cause(first) if first else "") from first
    run = node_of(client, uid)
    return [*run.metadata.get(CHANGES, ()), *(_repair(run) if replay.resources else ())]


def _retreat(replay: Replay) -> Iterator[set[str]]:
    """Yield the channels to leave out of one attempt after another."""
    columns = [item for stream in replay.columns.values() for item in stream.items()]
    external = {key for key, column in columns if column.external}
    arrays = {key for key, column in columns if column.dtype is not None and not key.startswith("ilc_")}
    others = {key for key, _ in columns if not key.startswith("ilc_")}
    tried: list[set[str]] = []
    for left_out in (set(), *({key} for key in sorted(external)), external, external | arrays, others):
        if left_out not in tried:
            tried.append(left_out)
            yield left_out


def _is_outage(error: BaseException | None) -> bool:
    """Whether a failure is surely none of the run's making."""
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
        writer = TiledWriter(client, max_array_size=0, batch_size=1)
        begun = compose_run(uid=_PROBE, metadata=tags).start_doc
        for record in (("start", begun), *_bytes_stream(dict(begun), [b"\0"], 1)):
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


def _write(client: Any, replay: Replay, left_out: Collection[str], *, keep_journal: bool) -> None:
    widest = max(
        (sum(column.size for column in stream.values()) for stream in replay.columns.values()), default=1
    )
    # SQLite has no array columns, so every array goes to a file.
    batch = max(2, _BATCH_BYTES // max(widest, 1))
    writer = TiledWriter(client, normalizer=internals.Normalizer, max_array_size=0, batch_size=batch)
    for name, doc in replay.documents(left_out):
        if name == "start":
            start = doc
        elif name == "stop":
            if replay.changes and keep_journal:
                size = min(replay.journal.path.stat().st_size, _PIECE)
                with replay.journal.path.open("rb") as file:
                    for record in _bytes_stream(start, iter(lambda: file.read(_PIECE), b""), size):
                        writer(*record)
            # The writer has clipped the start document's large numbers, which Tiled itself can hold.
            whole = {
                key: value for key, value in start.items() if key not in ("tiled_access_tags", "tiled_specs")
            }
            notes = {"start": whole, OUTCOME: replay.outcome(), CHANGES: list(replay.changes)}
            node = node_of(client, start["uid"])
            node.update_metadata({key: value for key, value in notes.items() if value}, drop_revision=True)
        writer(name, doc)


def _bytes_stream(start: Any, pieces: Any, size: int) -> Iterator[Record]:
    """Yield the documents of a stream that holds pieces of a file, each of at most `size` bytes."""
    keys: Any = {
        f"{ORIGINAL}_bytes": {"source": "alpha-ilc", "dtype": "array", "dtype_numpy": "|u1", "shape": [size]},
        f"{ORIGINAL}_length": {"source": "alpha-ilc", "dtype": "integer", "shape": []},
    }
    stream = compose_descriptor(start=start, streams={}, event_counters={}, name=ORIGINAL, data_keys=keys)
    yield "descriptor", dict(stream.descriptor_doc)
    for piece in pieces:
        data = dict(zip(keys, (np.frombuffer(piece.ljust(size, b"\0"), np.uint8), len(piece)), strict=True))
        yield (
            "event",
            dict(stream.compose_event(data=data, timestamps=dict.fromkeys(keys, 0.0), validate=False)),
        )


def _repair(run: Any) -> Iterator[str]:
    for stream in run.values():
        for key, about in stream.metadata["data_keys"].items():
            try:
                if "external" in about and key in stream.base and internals.repair(stream.base[key]):
                    yield f"{key!r} has the type and shape of its file, which are not those described"
            except Exception as error:
                if _is_outage(error):
                    raise
                yield f"{key!r} could not be checked against its file ({type(error).__name__})"
