"""Tell Tiled of the frames that detectors wrote to files of their own. Importing this takes seconds."""

import math
from collections import Counter
from typing import Any

from ..runs import cause
from .internals import RunNormalizer, validate_data_source, validate_structure
from .journal import Document, Record
from .replay import Replay


def external_files(replay: Replay) -> list[Record]:
    """Return a run's stream resources, each with its ``stream``, and then their datums.

    A channel whose files Tiled cannot serve truthfully gets a `Column.trouble`.
    """
    external = [c for columns in replay.columns.values() for c in columns.values() if c.external]
    if not external:
        return []
    records: list[Record] = []
    normalizer = RunNormalizer()  # which converts the older Resource and Datum documents
    normalizer.subscribe(lambda name, doc: records.append((name, doc)))
    try:
        for record in (*replay.references, ("stop", replay.stop)):
            normalizer(*record)
    except Exception as error:
        for column in external:
            column.trouble = f"the run's references to files are not valid ({cause(error)})"
        return []
    known = {doc["uid"]: doc for name, doc in records if name == "stream_resource"}
    datums = [doc for name, doc in records if name == "stream_datum" and doc["stream_resource"] in known]
    resources: dict[str, Document] = {}
    rows: Counter[tuple[str, str]] = Counter()
    ends: dict[str, int] = {}
    for datum in datums:
        uid, stream, span = datum["stream_resource"], replay.streams[datum["descriptor"]], datum["indices"]
        if (column := replay.columns[stream].get(known[uid]["data_key"])) is None:
            continue
        resource = resources.setdefault(
            uid, {**known[uid], "stream": stream, "run_start": replay.start["uid"]}
        )
        rows[stream, resource["data_key"]] += span["stop"] - span["start"]
        if resource["mimetype"] == "application/octet-stream":
            column.trouble = "Tiled has no reader for its files"
        elif _is_one_file(resource) and span["start"] > ends.get(uid, span["start"]):
            column.trouble = "the run skips frames in the middle of its file, which Tiled cannot do"
        ends[uid] = span["stop"]
    # An interrupted acquisition leaves frames at the end of a file that belong to no event. A finished run's
    # older kind of resource is often described wrongly, and `repair` must see all of its file.
    streamed = {doc["uid"] for name, doc in replay.references if name == "stream_resource"}
    for uid, resource in resources.items():
        if _is_one_file(resource) and (uid in streamed or replay.stop["exit_status"] != "success"):
            stream, key, parameters = resource["stream"], resource["data_key"], resource["parameters"]
            per_event = parameters.get("multiplier") or (replay.columns[stream][key].key["shape"] or [1])[0]
            parameters.setdefault("slice", f":{rows[stream, key] * (per_event or 1)}")
    return [*(("stream_resource", doc) for doc in resources.values()), *(("stream_datum", d) for d in datums)]


def _is_one_file(resource: Document) -> bool:
    return resource["mimetype"] == "application/x-hdf5" and "template" not in resource["parameters"]


def repair(frames: Any) -> bool:
    """Describe external frames as their file does, if their type or shape is wrong; tell whether it was.

    Tiled's validation alone would also drop the axis of exposures that ophyd-async's detectors describe.
    """
    source, _ = validate_data_source(frames.data_sources()[0], fix_errors=True, metadata=frames.metadata)
    actual = source.structure
    described, frame = ([size for size in shape if size != 1] for shape in (frames.shape, actual.shape[1:]))
    if frames.dtype == actual.data_type.to_numpy_dtype() and (
        (
            described[len(described) - len(frame) :] == frame
            and math.prod(frames.shape) == math.prod(actual.shape)
        )
        or (frames.shape[1:] == actual.shape[1:] and frames.shape[0] < actual.shape[0])  # Tiled cuts it
    ):
        return False
    validate_structure(frames, fix_errors=True)
    return True
