"""Rebuild a run's documents from the tables and arrays in which Tiled keeps it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..runs import CatalogError
from .journal import Document, Record

#: The names of a stream's tables. A wide one is split into several.
TABLE = r"internal(_\d+)?"

#: The stream of fly lines' samples, which a listing has no use for.
SAMPLES = "ilc_capture"

#: What reading a damaged run raises.
UNREADABLE = (CatalogError, LookupError, TypeError, ValueError, AttributeError)


@dataclass
class Stream:
    """One stream as Tiled has it.

    Attributes
    ----------
    tables
        The rows of each table.
    arrays
        For each channel that is kept as an array, what reads it; None to leave it out.
    """

    descriptors: list[Document]
    tables: list[list[Document]]
    arrays: Mapping[str, Callable[[], Any] | None]


def rebuild(metadata: Mapping[str, Any], streams: Mapping[str, Stream | None]) -> Iterator[Record]:
    """Yield the documents, without data in external files and without the streams that are None."""
    start, stop = dict(metadata["start"]), dict(metadata.get("stop") or {})
    yield "start", start
    # A run that failed may have counted an event that a failing subscriber kept from the others.
    slack = stop.get("exit_status") != "success"
    least = {name: count - slack for name, count in stop.get("num_events", {}).items()}
    records: list[Record] = []
    for name in {**least, **streams}:
        try:
            if stream := streams.get(name):
                records += stream_documents(stream, least.get(name, 0))
            elif name not in streams and least[name] > 0:
                raise CatalogError("it is missing")
        except CatalogError as error:
            raise CatalogError(
                f"The stream {name!r} of run {start['uid'][:8]} is not whole: {error}."
            ) from None
    yield from sorted(records, key=lambda record: (record[0] == "event", record[1]["time"]))
    yield "stop", stop


def stream_documents(stream: Stream, least: int) -> Iterator[Record]:
    """Yield a stream's descriptors and events, of which there must be at least so many."""
    descriptors, rows = stream.descriptors, _rows(stream.tables)
    keys = {key: about for key, about in descriptors[0]["data_keys"].items() if "external" not in about}
    yield from (("descriptor", {**descriptor, "data_keys": keys}) for descriptor in descriptors)
    if keys and len(rows) < least:
        raise CatalogError(f"{len(rows)} of its {least} events are there")
    for key in keys:
        if read := stream.arrays.get(key):
            array = read()
            if len(array) != len(rows):
                raise CatalogError(f"{key!r} has {len(array)} rows, and the table {len(rows)}")
            for index, row in enumerate(rows):
                row[key] = array[index]
        elif rows and key not in stream.arrays and key not in rows[0]:
            raise CatalogError(f"{key!r} is missing")
    for number, row in enumerate(rows, 1):
        descriptor = next((doc for doc in descriptors[::-1] if doc["time"] <= row["time"]), descriptors[0])
        event = {
            "uid": f"event-{descriptor['uid']}-{number}",
            "descriptor": descriptor["uid"],
            "seq_num": row["seq_num"],
            "time": row["time"],
            "data": {key: row[key] for key in keys if key in row},
            "timestamps": {key: row[f"ts_{key}"] for key in keys if key in row},
            "filled": {},
        }
        yield "event", event


def _rows(tables: list[list[Document]]) -> list[Document]:
    """Join a stream's tables. Rows that a retry wrote twice count once."""
    if not any(tables):
        return []
    timed = next((table for table in tables if table and "time" in table[0]), None)
    if timed is None:
        raise CatalogError("its table of times is missing")
    # A point that the RunEngine repeats after a pause has the same seq_num, but a time of its own.
    count = len(_distinct(timed))
    tables = [table if len(table) == count else _distinct(table) for table in tables]
    if any(len(table) != count for table in tables):
        raise CatalogError("its tables differ in length")
    return [{key: part[key] for part in parts for key in part} for parts in zip(*tables, strict=True)]


def _distinct(table: list[Document]) -> list[Document]:
    if table and {"time", "seq_num"} <= table[0].keys():
        return list({(row["time"], row["seq_num"]): row for row in table}.values())
    return list({repr(row): row for row in table}.values())  # by repr, since NaN equals nothing
