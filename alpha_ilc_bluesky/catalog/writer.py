"""Store one run in Tiled, or as much of it as Tiled takes. Importing this takes seconds."""

import errno
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import httpx2

from ..runs import cause
from .copying import TiledCopy
from .frames import external_files, repair
from .journal import Document, Record, RefusedError
from .query import CHANGES
from .reader import node_of
from .replay import Replay
from .store import Store

_PIECE = 2**22  # bytes of a journal in one event
_PROBE = "alpha-ilc-probe"
_DISK = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.EMFILE, errno.ENOMEM}


def store_run(store: Store, client: Any, replay: Replay, journal: Path) -> list[str]:
    """Write a run, leaving out the channels that Tiled refuses, and return how Tiled's copy differs.

    The stop document is written last, so a process can die at any point: the next attempt deletes a run
    that has no stop, and leaves one that has.
    """
    uid, files = replay.start["uid"], external_files(replay)
    if "/" in uid or not uid.strip("."):
        raise RefusedError(f"Tiled cannot hold the uid {uid!r}")
    attempts, first = _attempts(replay), None
    while (run := _finished_run(store, client, uid)) is None:
        if not attempts:
            raise RefusedError(cause(first) if first else "Tiled does not keep its stop document") from first
        try:
            _write(client, replay, files, attempts.pop(0), None if store.originals else journal)
        except Exception as error:
            if _is_outage(error) or not (first or _works(store, client, replay.start)):
                raise
            first = first or error
    return [*run.metadata.get(CHANGES, ()), *(_repair(run) if files else ())]


def _write(
    client: Any, replay: Replay, files: list[Record], left_out: Collection[str], journal: Path | None
) -> None:
    """Write the run once. A server, which keeps no journals, is sent this one if its copy differs."""
    copy = TiledCopy(client, replay.start)
    copy.write(replay, files, left_out)
    if journal:
        if copy.changes:
            with journal.open("rb") as file:
                copy.add_original(iter(lambda: file.read(_PIECE), b""), min(journal.stat().st_size, _PIECE))
        copy.close_streams()
    copy.finish(replay.outcome())


def _attempts(replay: Replay) -> list[frozenset[str]]:
    """Return the channels to leave out of one attempt after another."""
    columns = [item for stream in replay.columns.values() for item in stream.items()]
    external = {key for key, column in columns if column.external}
    others = {key for key, _ in columns if not key.startswith("ilc_")}
    arrays = {key for key, column in columns if column.dtype is not None} & others
    attempts = (set(), *({key} for key in sorted(external)), external, external | arrays, others)
    return list(dict.fromkeys(map(frozenset, attempts)))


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
    """Whether the catalog takes the simplest of runs. That one has no stop, and is deleted again."""
    tags = {key: value for key, value in start.items() if key == "tiled_access_tags"}
    try:
        for uid in (start["uid"], _PROBE):  # a key that may not delete fails here, and leaves no probe behind
            _finished_run(store, client, uid)
        TiledCopy(client, {"uid": _PROBE, "time": 0.0, **tags}).add_original([b"\0"], 1)
        _finished_run(store, client, _PROBE)
    except Exception:
        return False
    return True


def _finished_run(store: Store, client: Any, uid: str) -> Any:
    """Return the run's node if it has its stop document. Otherwise delete what there is of the run."""
    try:
        node = node_of(client, uid)
    except KeyError:
        pass
    else:
        if "stop" in node.metadata:
            return node
        node.delete(recursive=True, external_only=False)
    store.clear(uid)
    return None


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
