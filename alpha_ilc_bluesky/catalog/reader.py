"""Read one run from Tiled: its original documents if they were kept, and otherwise its tables and arrays."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..runs import CatalogError, Run, from_documents
from .journal import Document, Journal, Record, journal_name, read_records
from .query import CHANGES

ORIGINAL = "alpha_ilc_original"
"""The stream in which a server keeps the journal of a run that it could not hold as it was."""

ORIGINALS: WeakKeyDictionary[Any, Path] = WeakKeyDictionary()
"""The folder of original documents behind each Tiled context that this process serves."""


def node_of(client: Any, path: str) -> Any:
    """Look a run up by its exact key, which the catalog's own indexing does only for a UUID."""
    from tiled.client.container import Container

    return Container.__getitem__(client, path)


def original_in(folder: Path | None, uid: str) -> list[Record] | None:
    """Return the documents as they were emitted, if the folder has them whole."""
    if folder is None or not (path := folder / journal_name(uid)).exists():
        return None
    records = list(Journal(path))
    return records if records and records[-1][0] == "stop" else None


def tiled_run(node: Any, any_plan: bool) -> Run:
    uid, changes = node.metadata["start"]["uid"], node.metadata.get(CHANGES)
    records = original_in(ORIGINALS.get(node.context), uid)
    if changes and not records and ORIGINAL in list(node):
        (page,) = _read_stream(node[ORIGINAL], least=1, arrays=True)
        pieces = zip(page["data"][f"{ORIGINAL}_bytes"], page["data"][f"{ORIGINAL}_length"], strict=True)
        records = list(read_records(io.BytesIO(b"".join(piece[:size].tobytes() for piece, size in pieces))))
    if records and records[-1][0] == "stop":
        return from_documents(records, any_plan=any_plan, exact=True)
    if changes:
        missing = f"The original documents of run {uid[:8]} are missing or damaged."
        message = f"{missing} This is Tiled's copy, in which {'; '.join(changes)}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return from_documents(copy_of(node), any_plan=any_plan)


def copy_of(run: Any, *, arrays: bool = True) -> Iterator[Record]:
    """Rebuild a run's documents, with its events in pages and without the data in external files.

    The run's own ``documents()`` needs an exporter that a server may lack, and goes through JSON, which is
    slow and has no infinities.
    """
    start, stop = dict(run.metadata["start"]), dict(run.metadata.get("stop") or {})
    yield "start", start
    nodes = {name: node for name, node in run.base.items() if name != ORIGINAL}
    if "streams" in nodes and "data_keys" not in nodes["streams"].metadata:  # the writer's older layout
        nodes = dict(nodes["streams"].items())
    # A run that failed may have counted an event that a failing subscriber kept from the others.
    slack = stop.get("exit_status") != "success"
    least = {name: count - slack for name, count in stop.get("num_events", {}).items()}
    pages = []
    for name in {**least, **nodes}:
        try:
            if name not in nodes and least[name] > 0:
                raise CatalogError("it is missing")
            if name in nodes and (arrays or name != "ilc_capture"):  # which is nothing without its arrays
                keys = _internal_keys(nodes[name])
                yield from (("descriptor", {**doc, "data_keys": keys}) for doc in nodes[name].descriptors)
                pages += _read_stream(nodes[name], least.get(name, 0), arrays)
        except CatalogError as error:
            uid = start["uid"][:8]
            raise CatalogError(f"The stream {name!r} of run {uid} is not whole: {error}.") from None
    yield from (("event_page", page) for page in _interleaved(pages))
    yield "stop", stop


def _internal_keys(stream: Any) -> Document:
    return {
        key: about for key, about in stream.descriptors[0]["data_keys"].items() if "external" not in about
    }


def _read_stream(stream: Any, least: int, arrays: bool) -> list[Document]:
    """Return a page of events for each of a stream's descriptors. There must be `least` events or more."""
    parts, keys = dict(stream.base.items()), _internal_keys(stream)
    columns = _joined([parts[name].read() for name in parts if re.fullmatch(r"internal(_\d+)?", name)])
    rows = len(columns.get("time", ()))
    if keys and rows < least:
        raise CatalogError(f"{rows} of its {least} events are there")
    if not rows:
        return []
    for key in keys:
        if key not in parts and key not in columns:
            raise CatalogError(f"{key!r} is missing")
        if key in parts and arrays:
            columns[key] = parts[key].read()
            if len(columns[key]) != rows:
                raise CatalogError(f"{key!r} has {len(columns[key])} rows, and the table {rows}")
    descriptors = stream.descriptors
    page = {
        "uid": [f"event-{descriptors[0]['uid']}-{number + 1}" for number in range(rows)],
        "seq_num": columns["seq_num"],
        "time": columns["time"],
        "data": {key: columns[key] for key in keys if key in columns},
        "timestamps": {key: columns[f"ts_{key}"] for key in keys if key in columns},
    }
    ends = np.searchsorted(np.maximum.accumulate(page["time"]), [doc["time"] for doc in descriptors[1:]])
    spans = zip(descriptors, [0, *ends], [*ends, rows], strict=True)
    return [_rows({**page, "descriptor": doc["uid"]}, a, b) for doc, a, b in spans if a < b]


def _joined(tables: list[Any]) -> dict[str, Any]:
    """Return the columns of a stream's tables; a wide one has several. Rows written twice count once."""
    if not any(map(len, tables)):
        return {}
    if (timed := next((table for table in tables if "time" in table), None)) is None:
        raise CatalogError("its table of times is missing")

    def distinct(table: Any) -> Any:
        # A point that the RunEngine repeats after a pause has the same seq_num, but a time of its own.
        identity = table[["time", "seq_num"]] if {"time", "seq_num"} <= set(table) else table.astype(str)
        return table[~identity.duplicated()]

    count = len(distinct(timed))
    tables = [table if len(table) == count else distinct(table) for table in tables]
    if any(len(table) != count for table in tables):
        raise CatalogError("its tables differ in length")
    return {key: table[key].tolist() for table in tables for key in table}


def _interleaved(pages: list[Document]) -> Iterator[Document]:
    """Cut pages where another's events fall between theirs, and yield the pieces in order of time."""
    times = np.concatenate([[], *(np.maximum.accumulate(page["time"]) for page in pages)])
    owners = np.repeat(range(len(pages)), [len(page["time"]) for page in pages])
    taken = [0] * len(pages)
    for owner, events in groupby(owners[np.argsort(times, kind="stable")].tolist()):
        first = taken[owner]
        taken[owner] += len(list(events))
        yield _rows(pages[owner], first, taken[owner])


def _rows(page: Document, first: int, end: int) -> Document:
    part = {key: page[key][first:end] for key in ("uid", "seq_num", "time")}
    for group in ("data", "timestamps"):
        part[group] = {key: column[first:end] for key, column in page[group].items()}
    return {**part, "descriptor": page["descriptor"], "filled": {}}
