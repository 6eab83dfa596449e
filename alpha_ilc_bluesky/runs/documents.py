"""The documents of one run, and what any Bluesky run can tell from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .image import ROWS
from .start import user_metadata

if TYPE_CHECKING:
    import pandas as pd

Document = dict[str, Any]
Named = tuple[str, Document]

_SCALARS = {"boolean": bool, "integer": int, "number": float, "string": str}

# Even a run that ended before its first trial has these columns.
_ALWAYS = {"ilc_iteration": int, "ilc_frequency": float, "ilc_accepted": bool, "ilc_reason": str}
_ALWAYS |= {"ilc_rms": float, "ilc_rms_samples": float, "time": float}


@dataclass(frozen=True, eq=False, repr=False)
class RunDocuments:
    """The base of `Run`. ``_records`` are the documents between the start and the stop."""

    start: Document
    stop: Document | None = None
    _records: list[Named] = field(default_factory=list)
    _originals: list[Named] | None = None
    _descriptors: dict[str, Document] = field(default_factory=dict)

    @property
    def uid(self) -> str:
        """The uid of the start document."""
        return self.start["uid"]

    @property
    def metadata(self) -> dict[str, Any]:
        """The part of the start document that the user gave, such as ``stage``."""
        return user_metadata(self.start)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The scalar columns of the primary stream and ``time`` (Unix seconds), one row an event."""
        import pandas as pd

        if events := self._events("primary"):
            return _table(events)
        return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in _ALWAYS.items()})

    @cached_property
    def summary(self) -> pd.DataFrame | None:
        """The results of a verification or an identification; None if the run has none."""
        events = self._events("summary")
        return _table(events) if events else None

    @property
    def configuration(self) -> dict[str, dict[str, Any]]:
        """Each device's settings when it was first read, by the device's name."""
        stream = ROWS if "ilc_grid" in self.start else "primary"
        primary = (doc for doc in self._descriptors.values() if doc.get("name") == stream)
        devices: Document = next((doc.get("configuration", {}) for doc in primary), {})
        return {name: dict(device.get("data", {})) for name, device in devices.items()}

    def documents(self) -> Iterator[Named]:
        """Yield the run's ``(name, document)`` pairs, to replay into callbacks."""
        records = [("start", self.start), *self._records, *([("stop", self.stop)] if self.stop else [])]
        yield from self._originals or records

    def owns(self, name: str, doc: Document) -> bool:
        if name in ("event", "event_page", "stream_datum"):
            return doc["descriptor"] in self._descriptors
        return doc.get("run_start") == self.uid

    def _events(self, stream: str) -> list[Named]:
        """Return a stream's events and pages of events."""
        events = (named for named in self._records if named[0] in ("event", "event_page"))
        return [named for named in events if self._descriptors[named[1]["descriptor"]].get("name") == stream]


def restored(key: str, value: Any, description: Document) -> Any:
    """Undo a trip through JSON, which makes lists of arrays and None of NaN."""
    dtype = description.get("dtype")
    if value is None:
        return np.nan if dtype == "number" else None
    if not key.startswith("ilc_"):
        return value
    if dtype in _SCALARS:
        return _SCALARS[dtype](value)
    array = np.asarray(value, dtype=np.float64).view()
    array.flags.writeable = False
    return array


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0


def _table(records: list[Named]) -> pd.DataFrame:
    import pandas as pd

    events = [doc for _, doc in records]
    if any(name == "event_page" for name, _ in records):  # the pixels of a grid, which are all scalars
        arrays = {key: np.hstack([doc["data"][key] for doc in events]) for key in events[0]["data"]}
        return pd.DataFrame({**arrays, "time": np.hstack([doc["time"] for doc in events])})
    scalars = [key for key, value in events[0]["data"].items() if _is_scalar(value)]
    columns = {key: [event["data"].get(key) for event in events] for key in scalars}
    return pd.DataFrame({**columns, "time": [event["time"] for event in events]})
