"""Read one run's documents: the originals where they were kept, and otherwise from Tiled's tables."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..runs import CatalogError
from .journal import Document, Journal, Record, journal_name, read_records
from .query import CHANGES
from .replay import ORIGINAL
from .store import ORIGINALS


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
        events = (doc["data"] for name, doc in _read_stream(run[ORIGINAL], 1, True) if name == "event")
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
    """Rebuild a run's documents from its tables and arrays, leaving out data in external files.

    The run's own ``documents()`` needs an exporter that a server may lack, and goes through JSON, which is
    slow and has no infinities.
    """
    start, stop = dict(run.metadata["start"]), dict(run.metadata.get("stop") or {})
    yield "start", start
    # A run that failed may have counted an event that a failing subscriber kept from the others.
    slack = stop.get("exit_status") != "success"
    least = {name: count - slack for name, count in stop.get("num_events", {}).items()}
    streams = {name: stream for name, stream in run.base.items() if name != ORIGINAL}
    if "streams" in streams and "data_keys" not in streams["streams"].metadata:  # the writer's older layout
        streams = dict(streams["streams"].items())
    records: list[Record] = []
    for name in {**least, **streams}:
        try:
            if name in streams:
                records += _read_stream(streams[name], least.get(name, 0), arrays)
            elif least[name] > 0:
                raise CatalogError("it is missing")
        except CatalogError as error:
            raise CatalogError(
                f"The stream {name!r} of run {start['uid'][:8]} is not whole: {error}."
            ) from None
    yield from sorted(records, key=lambda record: (record[0] == "event", record[1]["time"]))
    yield "stop", stop


def _read_stream(stream: Any, least: int, arrays: bool) -> Iterator[Record]:
    descriptors = [dict(descriptor) for descriptor in stream.descriptors]
    keys = {key: about for key, about in descriptors[0]["data_keys"].items() if "external" not in about}
    yield from (("descriptor", {**descriptor, "data_keys": keys}) for descriptor in descriptors)
    parts = dict(stream.base.items())
    rows = _rows([part for name, part in parts.items() if re.fullmatch(r"internal(_\d+)?", name)])
    if keys and len(rows) < least:
        raise CatalogError(f"{len(rows)} of its {least} events are there")
    for key in keys:
        if key in parts and arrays:
            array = parts[key].read()
            if len(array) != len(rows):
                raise CatalogError(f"{key!r} has {len(array)} rows, and the table {len(rows)}")
            for index, row in enumerate(rows):
                row[key] = array[index]
        elif rows and key not in parts and key not in rows[0]:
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


def _rows(parts: list[Any]) -> list[Document]:
    """Join the tables that a wide stream is split into. Rows that a retry wrote twice count once."""
    import pandas as pd

    tables = [part.read() for part in parts]
    if not tables:
        return []
    # A point that the RunEngine repeats after a pause has the same seq_num, but a time of its own.
    timed = next((table for table in tables if "time" in table), None)
    if timed is None:
        raise CatalogError("its table of times is missing")
    once = ~timed.duplicated([name for name in ("time", "seq_num") if name in timed]).to_numpy()
    count = once.sum()
    for index, table in enumerate(tables):
        if len(table) != count:
            tables[index] = table[once] if table is timed else table.drop_duplicates()
    if any(len(table) != count for table in tables):
        raise CatalogError("its tables differ in length")
    return pd.concat([table.reset_index(drop=True) for table in tables], axis=1).to_dict("records")
