"""A run, read from its documents: all at once from a store, or as they come."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core import Actuator, Identification, Learner, Ripple, load_learner
from ..core.learn import as_actuator
from ..values import ramp, settle
from .errors import CatalogError, explained
from .start import check_format, user_metadata
from .trial import Trial, read_trial, without_arrays

if TYPE_CHECKING:
    import pandas as pd

Document = dict[str, Any]
Named = tuple[str, Document]

#: How many of a run's first errors are drawn, to show it converging.
EARLY = 3

_SCALARS = {"boolean": bool, "integer": int, "number": float, "string": str}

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


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One run of `learn_waveforms`, `verify_waveforms` or `identify_actuator`. Get one from `load_run`.

    Attributes
    ----------
    start : dict
        The start document.
    stop : dict or None
        The stop document; None if the run is unfinished.
    simulated : bool
        Whether the run was made on the simulator.
    """

    start: Document
    stop: Document | None = None
    simulated: bool = False
    # One thread may read while another adds: lists only grow, and the rest is replaced whole.
    early: tuple[Trial, ...] = ()
    latest: Trial | None = None
    ripples: list[Ripple] = field(default_factory=list)
    found: Identification | None = None
    _whole: bool = True  # otherwise only the early and the latest trials keep their arrays
    _trials: list[Trial] = field(default_factory=list)
    _records: list[Named] = field(default_factory=list)
    _descriptors: dict[str, Document] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_format(self.start)
        settle(self, start=dict(self.start), simulated=bool(self.start.get("simulated")))

    def __repr__(self) -> str:
        return f"<Run {self.uid[:8]}: {self.kind}, {len(self._trials)} trials, {self.status}>"

    @property
    def uid(self) -> str:
        """The uid of the start document."""
        return self.start["uid"]

    @property
    def kind(self) -> str:
        """``"learn"``, ``"verify"`` or ``"identify"``."""
        return self.start["ilc_kind"]

    @property
    def status(self) -> str:
        """``"success"``, ``"abort"``, ``"fail"`` or ``"unfinished"``."""
        return self.stop["exit_status"] if self.stop else "unfinished"

    @property
    def settings(self) -> dict[str, Any]:
        """The learner's settings at the start, as JSON."""
        return self.start["ilc_learner"]

    @property
    def schedule(self) -> list[tuple[float, float]]:
        """The distinct frequencies and ramps that were planned, in rising order."""
        try:
            return sorted(set(map(ramp, self.start["plan_args"]["frequencies"])), key=sum)
        except (KeyError, TypeError, ValueError):  # the user's md may replace plan_args
            return list(map(ramp, self.start["ilc_frequencies"]))

    @cached_property
    def actuator(self) -> Actuator:
        """The actuator that the run began with."""
        return as_actuator(self.settings["actuator"])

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

    @property
    def trials(self) -> tuple[Trial, ...]:
        """One `Trial` for each row of `history`, rejected ones included."""
        return tuple(self._trials)

    @property
    def accepted(self) -> list[Trial]:
        """The trials that were not rejected."""
        return [trial for trial in self.trials if trial.accepted]

    @cached_property
    def summary(self) -> pd.DataFrame | None:
        """The results of a verification or an identification; None if the run has none."""
        events = self._events("summary")
        return _table(events) if events else None

    @property
    def configuration(self) -> dict[str, dict[str, Any]]:
        """Each device's settings at the first trial, by the device's name."""
        primary = (doc for doc in self._descriptors.values() if doc.get("name") == "primary")
        devices = next((doc.get("configuration", {}) for doc in primary), {})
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
            if self._trials and self._trials[-1].state is not None:
                learner.state = np.array(self._trials[-1].state)
        if self.kind == "learn" or learner.source is None:
            learner.source = self.uid
        return learner

    def documents(self) -> Iterator[Named]:
        """Yield the run's ``(name, document)`` pairs, to replay into callbacks."""
        yield "start", self.start
        yield from self._records
        if self.stop is not None:
            yield "stop", self.stop

    def add(self, name: str, doc: Document) -> None:
        """Take in the run's next document; a page of events must be unpacked first."""
        if name == "stop":
            settle(self, stop=dict(doc) or None)  # Tiled invents an empty stop for an unfinished run
            return
        if name == "descriptor":
            self._descriptors[doc["uid"]] = doc
            devices = [device.get("data", {}) for device in doc.get("configuration", {}).values()]
            if any(data[key] for data in devices for key in data if key.endswith("_simulated")):
                settle(self, simulated=True)
        elif name == "event":
            descriptor = self._descriptors[doc["descriptor"]]
            keys = descriptor["data_keys"]
            data = {key: _restore(key, value, keys.get(key, {})) for key, value in doc["data"].items()}
            doc = {**doc, "data": data}
            if ours := {key[4:]: value for key, value in data.items() if key.startswith("ilc_")}:
                self._add_event(descriptor.get("name"), ours)
        if self._whole:
            self._records.append((name, dict(doc)))

    def owns(self, name: str, doc: Document) -> bool:
        if name == "event":
            return doc["descriptor"] in self._descriptors
        return doc.get("run_start") == self.uid

    def _add_event(self, stream: str | None, values: Document) -> None:
        if stream == "primary":
            self._add_trial(read_trial(values))
        elif stream == "summary" and self.kind == "verify":
            self.ripples.append(Ripple(**values))
        elif stream == "summary":
            found = replace(self.actuator, h0=values["h0"], sensor_sign=values["sign"], delay=values["delay"])
            settle(self, found=Identification(found, values["noise"], np.nan, np.nan, self.uid))

    def _add_trial(self, trial: Trial) -> None:
        self._trials.append(trial if self._whole else without_arrays(trial))
        if trial.accepted and trial.learned is False:
            settle(self, early=(trial,))
        elif trial.accepted:
            if self.kind != "verify" and self.latest is not None and len(self.early) < EARLY:
                settle(self, early=(*self.early, self.latest))
            settle(self, latest=trial)

    def _events(self, stream: str) -> list[Document]:
        events = (doc for name, doc in self._records if name == "event")
        return [doc for doc in events if self._descriptors[doc["descriptor"]].get("name") == stream]


class Follower:
    """A subscriber whose ``run`` is the newest alpha-ILC run so far, without its captures."""

    run: Run | None = None

    def __call__(self, name: str, doc: Document) -> Run | None:
        """Take in a document. Return the run that it advanced, if any."""
        if name == "start" and "ilc_format" in doc:
            self.run = Run(doc, _whole=False)
            return self.run
        if (run := self.run) is None:
            return None
        owned = [named for named in single_events([(name, doc)]) if run.owns(*named)]
        for named in owned:
            run.add(*named)
        return run if owned else None


def require_run(run: Any) -> Run:
    if not isinstance(run, Run):
        raise TypeError(f"the run is a {type(run).__name__}; give what load_run returns")
    return run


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
    named = single_events(documents)
    name, start = next(named, ("", {}))
    if name != "start":
        raise CatalogError("The documents do not begin with a start document.")
    run = Run(start)
    for name, doc in named:
        if name == "start":
            raise CatalogError("These are the documents of several runs. Pass those of one.")
        run.add(name, doc)
    return run


def _restore(key: str, value: Any, description: Document) -> Any:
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


def _table(events: list[Document]) -> pd.DataFrame:
    import pandas as pd

    scalars = [key for key, value in events[0]["data"].items() if np.ndim(value) == 0]
    columns = {key: [event["data"].get(key) for event in events] for key in scalars}
    return pd.DataFrame({**columns, "time": [event["time"] for event in events]})
