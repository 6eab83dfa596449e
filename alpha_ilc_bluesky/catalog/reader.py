"""Read one run's documents: the originals where they were kept, and otherwise from Tiled's tables."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .journal import Journal, Record, journal_name, read_records
from .query import CHANGES
from .replay import ORIGINAL
from .store import ORIGINALS
from .tables import SAMPLES, TABLE, Stream, rebuild, stream_documents


def node_of(client: Any, uid: str) -> Any:
    """Look a run up by its exact key, which the catalog's own indexing does only for a UUID."""
    from tiled.client.container import Container

    return Container.__getitem__(client, uid)


def original_in(folder: Path | None, uid: str) -> list[Record] | None:
    """Return the documents as they were emitted, if the folder has them whole."""
    if folder is None or not (path := folder / journal_name(uid)).exists():
        return None
    records = list(Journal(path))
    return records if records and records[-1][0] == "stop" else None


def original_of(run: Any) -> list[Record] | None:
    """Return the documents of a Tiled run as they were emitted, if they were kept."""
    uid = run.metadata["start"]["uid"]
    if records := original_in(ORIGINALS.get(run.context), uid):
        return records
    if not (changes := run.metadata.get(CHANGES)):
        return None
    if ORIGINAL in list(run):
        stored = stream_documents(_stream(run[ORIGINAL], arrays=True), least=1)
        events = (doc["data"] for name, doc in stored if name == "event")
        pieces = (data[f"{ORIGINAL}_bytes"][: data[f"{ORIGINAL}_length"]].tobytes() for data in events)
        records = list(read_records(io.BytesIO(b"".join(pieces))))
        if records and records[-1][0] == "stop":
            return records
    warnings.warn(
        f"The original documents of run {uid[:8]} are missing or damaged. This is Tiled's copy, in which "
        f"{'; '.join(changes)}.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def copy_of(run: Any, *, arrays: bool = True) -> Iterator[Record]:
    """Rebuild a run's documents through a Tiled client.

    The run's own ``documents()`` needs an exporter that a server may lack, and goes through JSON, which is
    slow and has no infinities.
    """
    nodes = {name: node for name, node in run.base.items() if name != ORIGINAL}
    if "streams" in nodes and "data_keys" not in nodes["streams"].metadata:  # the writer's older layout
        nodes = dict(nodes["streams"].items())
    streams = {
        name: _stream(node, arrays) if arrays or name != SAMPLES else None for name, node in nodes.items()
    }
    return rebuild(run.metadata, streams)


def _stream(node: Any, arrays: bool) -> Stream:
    parts = dict(node.base.items())
    tables = [parts.pop(name).read().to_dict("records") for name in list(parts) if re.fullmatch(TABLE, name)]
    readers = {name: part.read if arrays else None for name, part in parts.items()}
    return Stream([dict(descriptor) for descriptor in node.descriptors], tables, readers)
