"""Tell Tiled of the frames that detectors wrote to files of their own. Importing this takes seconds."""

import math
from collections import defaultdict
from typing import Any

from ..runs import cause
from .internals import RunNormalizer, validate_data_source, validate_structure
from .journal import Document, Record
from .replay import Replay


def external_files(replay: Replay) -> list[Record]:
    """Return a run's stream resources, each with its ``stream``, and their datums.

    A channel whose files Tiled cannot read gets a `Column.trouble`.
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
        for each in external:
            each.trouble = f"the run's references to files are not valid ({cause(error)})"
        return []
    known = {doc["uid"]: doc for name, doc in records if name == "stream_resource"}
    channels: dict[tuple[str, str], list[Document]] = defaultdict(list)
    for name, doc in records:
        if name == "stream_datum" and doc["stream_resource"] in known:
            channels[replay.streams[doc["descriptor"]], known[doc["stream_resource"]]["data_key"]].append(doc)
    streamed = {doc["uid"] for name, doc in replay.references if name == "stream_resource"}
    files: list[Record] = []
    for (stream, key), datums in channels.items():
        if (column := replay.columns[stream].get(key)) is None:
            continue
        uids = dict.fromkeys(datum["stream_resource"] for datum in datums)
        events = [n for datum in datums for n in range(datum["indices"]["start"], datum["indices"]["stop"])]
        events = events if len(uids) == 1 else list(range(len(events)))  # Tiled joins the files
        # The older kind of resource is often described wrongly, so `repair` sees the whole file if it may.
        is_undisturbed = replay.stop["exit_status"] == "success" and events == list(range(len(events)))
        for uid in uids:
            mimetype, parameters = known[uid]["mimetype"], known[uid]["parameters"]
            if mimetype == "application/octet-stream":
                column.trouble = "Tiled has no reader for its files"
            elif mimetype == "application/x-hdf5" and events and (uid in streamed or not is_undisturbed):
                per_event = parameters.get("multiplier") or (column.key["shape"] or [1])[0] or 1
                if "template" not in parameters:  # with which Tiled opens only the events' files
                    parameters.setdefault("slice", _frames_of(events, per_event))
            files.append(
                ("stream_resource", {**known[uid], "stream": stream, "run_start": replay.start["uid"]})
            )
        files += [("stream_datum", datum) for datum in datums]
    return files


def _frames_of(events: list[int], per_event: int) -> str | list[int]:
    """Select the events' frames in a file. A pause or an abort leaves others, which Tiled would not skip."""
    if events == list(range(events[0], events[-1] + 1)):
        return f"{events[0] * per_event}:{(events[-1] + 1) * per_event}"
    return [event * per_event + frame for event in events for frame in range(per_event)]


def repair(frames: Any) -> bool:
    """Describe external frames as their file does, if their type or shape is wrong; tell whether it was.

    Tiled's validation alone would also drop the axis of exposures that ophyd-async's detectors describe.
    """
    source, _ = validate_data_source(frames.data_sources()[0], fix_errors=True, metadata=frames.metadata)
    actual = source.structure
    described, frame = ([size for size in shape if size != 1] for shape in (frames.shape, actual.shape[1:]))
    same_size = math.prod(frames.shape) == math.prod(actual.shape)
    is_reshaped = same_size and described[len(described) - len(frame) :] == frame
    is_longer = frames.shape[1:] == actual.shape[1:] and frames.shape[0] < actual.shape[0]  # Tiled cuts it
    if frames.dtype == actual.data_type.to_numpy_dtype() and (is_reshaped or is_longer):
        return False
    validate_structure(frames, fix_errors=True)
    return True
