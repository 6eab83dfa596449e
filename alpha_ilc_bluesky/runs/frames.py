"""Read the frames of a detector's own stream, which may be in its files."""

import math
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np

from ..values import Array
from .documents import Document, Named
from .errors import CatalogError, explained

#: The most numbers that an image may hold, which take 2 GB.
MAX_IMAGE_VALUES = 250_000_000


def check_size(channel: str, shape: Sequence[int]) -> None:
    if (count := math.prod(shape)) > MAX_IMAGE_VALUES:
        raise CatalogError(
            f"An image of {channel} would hold {count:,} values, and the limit is {MAX_IMAGE_VALUES:,}. "
            "Reduce each frame to what you need, and pass the result as frames=."
        )


def read_frames(records: Sequence[Named], descriptors: Sequence[Document], channel: str) -> Any:
    """Return a channel's value in each event of its stream, which ``descriptors`` describe."""
    uids = {descriptor["uid"] for descriptor in descriptors}
    ours = [(name, doc) for name, doc in records if doc.get("descriptor") in uids]
    if "external" not in descriptors[0]["data_keys"][channel]:
        pages = [
            doc["data"][channel] if name == "event_page" else [doc["data"][channel]] for name, doc in ours
        ]
        return np.concatenate(pages) if pages else np.empty(0)
    files = {
        doc["uid"]: doc for name, doc in records if name == "stream_resource" and doc["data_key"] == channel
    }
    if not files:
        raise CatalogError(f"The run names no file for {channel}. Read its frames, and pass them as frames=.")
    spans: dict[str, list[int]] = {}  # a stream takes each file's events in order, from its first
    for name, doc in ours:
        if name == "stream_datum" and doc["stream_resource"] in files:
            spans.setdefault(doc["stream_resource"], [doc["indices"]["start"], 0])[1] = doc["indices"]["stop"]
    shape = descriptors[0]["data_keys"][channel]["shape"]
    parts = [_from_hdf5(files[uid], a, b, shape[0] if shape else 1) for uid, (a, b) in spans.items()]
    return np.concatenate(parts) if parts else np.empty(0)


def _from_hdf5(resource: Document, start: int, stop: int, per_event: int) -> Any:
    """Read events from a file in which each is ``per_event`` consecutive frames."""
    import h5py

    where = urlparse(resource["uri"])
    if resource["mimetype"] != "application/x-hdf5" or where.scheme != "file":
        raise CatalogError(
            f"{resource['data_key']} is not in a local HDF5 file. Read its frames, and pass them as frames=."
        )
    path = url2pathname(where.path)
    with explained(f"Cannot read {resource['data_key']} from {path}"), h5py.File(path, swmr=True) as file:
        frames = file[resource["parameters"]["dataset"]][start * per_event : stop * per_event]
        return frames if per_event == 1 else frames.reshape(-1, per_event, *frames.shape[1:])


def at_pixels(channel: str, frames: Any, numbers: Array) -> Array:
    """Give each pixel the frame whose number it has, or NaN if that number is negative or NaN."""
    frames, taken = np.asarray(frames), numbers >= 0
    if taken.any() and (needed := int(numbers[taken].max()) + 1) > len(frames):
        raise CatalogError(f"The pixels need {needed} frames of {channel}, but there are {len(frames)}.")
    shape = frames.shape[2:] if frames.shape[1:2] == (1,) else frames.shape[1:]  # ophyd-async's axis of one
    check_size(channel, numbers.shape + shape)
    data = np.full(numbers.shape + shape, np.nan)
    data[taken] = frames[numbers[taken].astype(int)].reshape(-1, *shape)
    data.flags.writeable = False
    return data
