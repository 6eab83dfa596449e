"""A grid's images as a NeXus file."""

import io
import json
import re
import warnings
from collections.abc import Container
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..plots import positions_of
from ..runs import CatalogError, Image, ImageAxis, Run, one_line


def nexus_file(run: Run) -> memoryview:
    """Return the file's bytes: one NXdata for each channel, and one NXpositioner for each axis."""
    import h5py

    if run.grid is None:
        raise ValueError(f"run {run.uid[:8]} has no image for NeXus; that takes fly_grid or fly_spec")
    positions, buffer = positions_of(run), io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        entry = _entry(file, run)
        instrument, shared = _group(entry, "instrument", "NXinstrument"), {}
        for name, axis in (("slow", positions.slow), ("fast", positions.fast)):
            positioner = _group(instrument, name, "NXpositioner")
            positioner["name"] = one_line(axis.name)
            _field(positioner, "target_value", axis.wanted, axis.units)
            shared[f"{name}_measured"] = _field(positioner, "value", axis.measured, axis.units)
        detector = _group(instrument, "detector", "NXdetector")
        shared["time"] = _field(detector, "start_time", positions.time - run.start["time"], "s")
        shared["time"].attrs["start"] = _iso(run.start["time"])
        for field in shared.values():
            field.attrs["target"] = field.name  # NeXus marks a linked field with its own path
        for channel in run.channels:
            try:
                _data(entry, run.image(channel), shared)
            except CatalogError as error:
                warnings.warn(f"{channel} is left out of the NeXus file. {error}", stacklevel=3)
        if "default" not in entry.attrs:  # with no channel to show, the position error is the image
            fast = positions.fast
            _data(entry, Image("error", fast.units, fast.error, fast, positions.slow, positions.time), shared)
    return buffer.getbuffer()


def _entry(file: Any, run: Run) -> Any:
    file.attrs.update(default="entry", creator="alpha-ilc-bluesky")
    entry = _group(file, "entry", "NXentry")
    entry["title"] = one_line(f"{run.start.get('plan_name')} {run.uid[:8]}{' (simulated)' * run.simulated}")
    entry["entry_identifier"], entry["program_name"] = one_line(run.uid), "alpha-ilc-bluesky"
    entry["start_time"] = _iso(run.start["time"])
    if run.stop and "time" in run.stop:
        entry["end_time"] = _iso(run.stop["time"])
    note = _group(entry, "metadata", "NXnote")
    facts = {"status": run.status, "simulated": run.simulated, "grid": run.grid, "md": run.metadata}
    note["type"], note["data"] = "application/json", np.frombuffer(json.dumps(facts).encode(), np.uint8)
    return entry


def _data(entry: Any, image: Image, shared: dict[str, Any]) -> None:
    name = _nexus_name(image.channel, entry)
    group = _group(entry, name, "NXdata")
    entry.attrs.setdefault("default", name)
    _field(group, "data", image.data, image.units).attrs["long_name"] = one_line(image.channel)
    group.attrs.update(signal="data", axes=["slow", "fast", *["."] * (image.data.ndim - 2)])
    for dimension, (key, axis) in enumerate((("slow", image.slow), ("fast", image.fast))):
        _field(group, key, axis.centres, axis.units).attrs["long_name"] = _label(axis)
        group.attrs[f"{key}_indices"] = dimension
    for key, field in shared.items():
        group[key], group.attrs[f"{key}_indices"] = field, [0, 1]


def _group(parent: Any, name: str, nx_class: str) -> Any:
    group = parent.create_group(name, track_order=True)
    group.attrs["NX_class"] = nx_class
    return group


def _field(group: Any, name: str, values: Any, units: str) -> Any:
    field = group.create_dataset(name, data=values)
    if units:
        field.attrs["units"] = one_line(units)
    return field


def _nexus_name(text: str, taken: Container[str]) -> str:
    """Make a name of ASCII letters, digits and underscores that is not yet taken."""
    name = re.sub(r"^(?=\d)|\W", "_", text, flags=re.ASCII)
    while name in taken:
        name += "_"
    return name


def _label(axis: ImageAxis) -> str:
    return one_line(f"{axis.name} ({axis.units})" if axis.units else axis.name)


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()
