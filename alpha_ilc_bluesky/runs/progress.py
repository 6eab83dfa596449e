"""Fold a run's documents into the little that plots and tables need."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from event_model import unpack_event_page

from ..core import Actuator, Waveforms
from ..core.drive import CHANNELS
from ..core.learn import as_actuator
from ..values import Array

Document = Mapping[str, Any]

NM = 1e9

#: How many of a run's first errors are kept, to show it converging.
EARLY = 3


class Row(NamedTuple):
    """The scalars of one trial. ``learned`` is false only for a verification's standard tables."""

    iteration: int
    ramp: tuple[float, float]
    rms: float
    raw: float
    noise: float
    accepted: bool
    reason: str
    learned: bool
    constrained: bool


class Shape(NamedTuple):
    """The fitted error of one trial, and the tables that it played."""

    row: Row
    error: Array
    waveforms: Waveforms


class Progress:
    """One run so far: a row of scalars for each trial, and the arrays of a few. It keeps no capture.

    One thread may read while another adds: lists only grow, and the rest is replaced whole.
    """

    def __init__(self, start: Document) -> None:
        self.start = start
        self.stop: Document | None = None
        self.kind: str = start["ilc_kind"]
        self.simulated = bool(start.get("simulated"))
        self.rows: list[Row] = []
        self.summary: list[Document] = []
        self.early: tuple[Shape, ...] = ()
        self.latest: Shape | None = None
        self._streams: dict[str, str] = {}

    @cached_property
    def actuator(self) -> Actuator:
        return as_actuator(self.start["ilc_learner"]["actuator"])

    def add(self, name: str, doc: Document) -> bool:
        """Take in a document, and tell whether it belongs to this run."""
        if name == "descriptor" and doc["run_start"] == self.start["uid"]:
            self._streams[doc["uid"]] = doc.get("name", "")
            self.simulated |= any(
                key.endswith("_simulated") and bool(value)
                for device in doc.get("configuration", {}).values()
                for key, value in device.get("data", {}).items()
            )
        elif name in ("event", "event_page") and doc["descriptor"] in self._streams:
            stream = self._streams[doc["descriptor"]]
            for event in [doc] if name == "event" else unpack_event_page(doc):  # type: ignore[arg-type]
                if stream == "primary":
                    self._add_trial(event["data"])
                elif stream == "summary":
                    self.summary.append(event["data"])
        elif name == "stop" and doc.get("run_start") == self.start["uid"]:
            self.stop = doc
        else:
            return False
        return True

    def _add_trial(self, data: Document) -> None:
        # A trip through JSON makes None of NaN, and lists of arrays.
        rms, raw, noise = np.array([data[f"ilc_{key}"] for key in ("rms", "rms_samples", "noise")], float)
        row = Row(
            iteration=int(data["ilc_iteration"]),
            ramp=(float(data["ilc_frequency_start"]), float(data["ilc_frequency_end"])),
            rms=float(rms),
            raw=float(raw),
            noise=float(noise),
            accepted=bool(data["ilc_accepted"]),
            reason=str(data["ilc_reason"]),
            learned=bool(data.get("ilc_learned", True)),
            constrained=bool(data.get("ilc_constrained", False)),
        )
        self.rows.append(row)
        if not row.accepted:
            return
        tables = Waveforms(*(data[f"ilc_{channel}"] for channel in CHANNELS))
        shape = Shape(row, np.array(data["ilc_error"], float), tables)
        if not row.learned:
            self.early = (shape,)
            return
        if self.kind != "verify" and self.latest is not None and len(self.early) < EARLY:
            self.early = (*self.early, self.latest)
        self.latest = shape


class Follower:
    """Follows the newest alpha-ILC run in a stream of documents, and ignores all others."""

    def __init__(self) -> None:
        self.progress: Progress | None = None

    def __call__(self, name: str, doc: Document) -> Progress | None:
        """Take in a document. Return the run that it advanced, if any."""
        if name == "start" and "ilc_format" in doc:
            self.progress = Progress(doc)
            return self.progress
        return self.progress if self.progress is not None and self.progress.add(name, doc) else None


def hertz(ramp: tuple[float, float], arrow: str = "→") -> str:
    """Write a frequency, or the two ends of a ramp, without the unit."""
    first, last = ramp
    return f"{first:.4g}" if first == last else f"{first:.4g}{arrow}{last:.4g}"


def nanometres(metres: float) -> str:
    """Write a length in nm to three figures or as a whole number, without the unit."""
    value = metres * NM
    if not np.isfinite(value):
        return "-"
    return f"{value:.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def one_line(text: object) -> str:
    """Make text from a document safe for a terminal or a label."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
