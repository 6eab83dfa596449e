"""A stored run, read back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..core import Learner, Waveforms, load_learner
from .errors import CatalogError, explained

if TYPE_CHECKING:
    import pandas as pd

Document = dict[str, Any]
Named = tuple[str, Document]

FORMAT = 1
"""The newest stored format that this release reads."""

# Keys of a start document that Bluesky or the plan wrote. The rest is the user's.
_STANDARD = {
    *("uid", "time", "scan_id", "versions", "hints", "detectors", "motors"),
    *("plan_name", "plan_type", "plan_args", "num_points", "num_intervals"),
}

# Even a run that ended before its first trial has these columns.
_ALWAYS = {
    "ilc_iteration": int,
    "ilc_frequency": float,
    "ilc_accepted": bool,
    "ilc_reason": str,
    "ilc_rms": float,
    "ilc_rms_samples": float,
    "time": float,
}


@dataclass(frozen=True, eq=False)
class Trial:
    """The arrays of one trial. They are read-only.

    Attributes
    ----------
    time, angle, position : numpy.ndarray
        The raw capture in s, rad and m, without its padding. A NaN here is one that the sensor gave.
    error, input : numpy.ndarray
        The fitted error in m and the correction that produced it in V, at equal steps of α from 0 to 2π.
    waveforms : Waveforms
        The tables that were played.
    """

    time: NDArray[np.float64]
    angle: NDArray[np.float64]
    position: NDArray[np.float64]
    error: NDArray[np.float64]
    input: NDArray[np.float64]
    waveforms: Waveforms


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One run of `learn_waveforms`, `verify_waveforms` or `identify_actuator`. Get one from `load_run`.

    Attributes
    ----------
    start : dict
        The start document.
    stop : dict or None
        The stop document; None if the run is unfinished.
    """

    start: Document
    stop: Document | None
    _records: tuple[Named, ...]

    def __repr__(self) -> str:
        status = self.stop["exit_status"] if self.stop else "unfinished"
        return f"<Run {self.uid[:8]}: {self.kind}, {len(self._events('primary'))} trials, {status}>"

    @property
    def uid(self) -> str:
        """The uid of the start document."""
        return self.start["uid"]

    @property
    def kind(self) -> str:
        """``"learn"``, ``"verify"`` or ``"identify"``."""
        return self.start["ilc_kind"]

    @property
    def metadata(self) -> dict[str, Any]:
        """The part of the start document that the user gave, such as ``stage``."""
        return user_metadata(self.start)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The scalar columns of the primary stream and ``time`` (Unix seconds), one row a trial."""
        import pandas as pd

        if events := self._events("primary"):
            return _table(events)
        return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in _ALWAYS.items()})

    @cached_property
    def trials(self) -> tuple[Trial, ...]:
        """The arrays that go with each row of `history`, rejected trials included."""
        return tuple(_trial(event["data"]) for event in self._events("primary"))

    @cached_property
    def summary(self) -> pd.DataFrame | None:
        """The results of a verification or an identification; None if the run has none."""
        events = self._events("summary")
        return _table(events) if events else None

    @property
    def configuration(self) -> dict[str, dict[str, Any]]:
        """Each device's settings at the first trial, by the device's name."""
        descriptors = self._descriptors("primary")
        devices = descriptors[0].get("configuration", {}) if descriptors else {}
        return {name: dict(device.get("data", {})) for name, device in devices.items()}

    @property
    def learner(self) -> Learner:
        """A new learner in the state in which the run left it, however the run ended.

        Pass it to a plan to carry on. Its ``source`` is this run's uid; that of a verification's learner
        is the uid of the run that taught it.
        """
        if not self.start.get("ilc_learner_json"):
            raise CatalogError(f"Run {self.uid[:8]} ({self.kind}) holds no learner.")
        with explained(f"Cannot restore the learner of run {self.uid[:8]}"):
            learner = load_learner(self.start["ilc_learner_json"])
            events = self._events("primary")
            if events and "ilc_state" in events[-1]["data"]:
                learner.state = np.array(events[-1]["data"]["ilc_state"])
        if self.kind == "learn" or learner.source is None:
            learner.source = self.uid
        return learner

    def documents(self) -> Iterator[Named]:
        """Yield the run's ``(name, document)`` pairs, to replay into callbacks."""
        yield "start", self.start
        yield from self._records
        if self.stop is not None:
            yield "stop", self.stop

    def _descriptors(self, stream: str) -> list[Document]:
        return [doc for name, doc in self._records if name == "descriptor" and doc.get("name") == stream]

    def _events(self, stream: str) -> list[Document]:
        uids = {descriptor["uid"] for descriptor in self._descriptors(stream)}
        return [doc for name, doc in self._records if name == "event" and doc["descriptor"] in uids]


def user_metadata(start: Document) -> dict[str, Any]:
    """Return the keys of a start document that neither Bluesky nor the plan wrote."""
    return {key: value for key, value in start.items() if key not in _STANDARD and not key.startswith("ilc_")}


def check_format(start: Document) -> None:
    """Refuse another plan's run, and one that a later release stored."""
    uid = str(start.get("uid"))[:8]
    if "ilc_format" not in start:
        plan = start.get("plan_name", "an unnamed plan")
        raise CatalogError(f"Run {uid} comes from {plan!r}, not from an alpha-ILC plan.")
    if start["ilc_format"] not in range(1, FORMAT + 1):
        raise CatalogError(
            f"Run {uid} is stored in format {start['ilc_format']!r}, and this release reads up to {FORMAT}. "
            "Upgrade alpha-ilc-bluesky."
        )


def single_events(records: Iterable[tuple[str, Any]]) -> Iterator[Named]:
    """Pass documents through, with each page of events unpacked."""
    from event_model import unpack_event_page

    for name, doc in records:
        if name == "event_page":
            yield from (("event", dict(event)) for event in unpack_event_page(doc))
        else:
            yield name, doc


def from_documents(documents: Iterable[tuple[str, Any]]) -> Run:
    """Build a `Run` from the documents of exactly one run, whichever store they passed through."""
    start: Document = {}
    stop = None
    records: list[Named] = []
    data_keys: dict[str, Document] = {}
    for name, doc in single_events(documents):
        if name == "start":
            if start:
                raise CatalogError("These are the documents of several runs. Pass those of one.")
            start = dict(doc)
            check_format(start)
        elif not start:
            break
        elif name == "stop":
            stop = dict(doc) or None  # Tiled invents an empty stop for an unfinished run
        elif name == "event":
            keys = data_keys[doc["descriptor"]]
            data = {key: _restore(key, value, keys.get(key, {})) for key, value in doc["data"].items()}
            records.append((name, {**doc, "data": data}))
        else:
            if name == "descriptor":
                data_keys[doc["uid"]] = doc["data_keys"]
            records.append((name, dict(doc)))
    if not start:
        raise CatalogError("The documents do not begin with a start document.")
    return Run(start, stop, tuple(records))


def _restore(key: str, value: Any, description: Document) -> Any:
    """Undo a trip through JSON, which makes lists of arrays and None of NaN."""
    if description.get("dtype") == "array" and key.startswith("ilc_"):
        array = np.asarray(value, dtype=np.float64).view()
        array.flags.writeable = False
        return array
    return np.nan if value is None and description.get("dtype") == "number" else value


def _table(events: list[Document]) -> pd.DataFrame:
    import pandas as pd

    scalars = [key for key, value in events[0]["data"].items() if np.ndim(value) == 0]
    columns = {key: [event["data"].get(key) for event in events] for key in scalars}
    return pd.DataFrame({**columns, "time": [event["time"] for event in events]})


def _trial(data: Document) -> Trial:
    time, angle, position = (
        data[f"ilc_{name}"][: int(data["ilc_n_samples"])] for name in ("time", "angle", "position")
    )
    tables = (data[f"ilc_{name}"] for name in ("clamp1", "clamp2", "shear1", "shear2"))
    return Trial(time, angle, position, data["ilc_error"], data["ilc_input"], Waveforms(*tables))
