"""A run, as its documents tell it."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from event_model import unpack_event_page

from ..core import Actuator, Identification, Learner, Ripple, load_learner
from ..core.drive import Response
from ..core.learn import as_actuator, encode
from ..values import Array, ramp, set_fields
from .documents import Document, RunDocuments, restored
from .errors import CatalogError, explained
from .frames import at_pixels, check_size, read_frames
from .image import PIXELS, Image, PixelArrays, frame_key, wanted_key
from .line import CAPTURE, FLYERS, LEARNING, LINES, FlyLine, read_line, with_capture
from .summary import read_identification, read_ripple
from .trial import Trial, read_trial, without_arrays

#: How many of a run's first errors are drawn, to show it converging.
EARLY = 3

KINDS = ("learn", "verify", "identify", "fly")

#: The reason in the stop document of a run that ``RE.stop()`` cut short, which Bluesky calls a success.
STOPPED_SHORT = "stopped before the end"


@dataclass(frozen=True, eq=False, repr=False)
class Run(RunDocuments):
    """One run of learning, verification, identification or fly lines. Get one from `load_run`.

    Attributes
    ----------
    start : dict
        The start document.
    stop : dict or None
        The stop document; None if the run is unfinished.
    simulated : bool
        Whether the run was made on the simulator.
    """

    simulated: bool = False
    # One thread may read while another adds: lists only grow, and the rest is replaced whole.
    early: tuple[Trial, ...] = ()
    latest: Trial | None = None
    ripples: list[Ripple] = field(default_factory=list)
    found: Identification | None = None
    _whole: bool = True  # otherwise only the early and the latest trials keep their arrays
    _trials: list[Trial] = field(default_factory=list)
    _lines: list[FlyLine] = field(default_factory=list)
    _last_lines: dict[bool, FlyLine] = field(default_factory=dict)
    _blocks: dict[tuple[str, float], dict[int, Document]] = field(default_factory=dict)
    _state: Array | None = None
    _detector_notes: list[tuple[float, str]] = field(default_factory=list)  # by the time that a line began

    def __post_init__(self) -> None:
        set_fields(
            self, start=dict(self.start), simulated=any(map(self.start.get, ("ilc_simulated", "simulated")))
        )

    def __repr__(self) -> str:
        count = f"{len(self._lines)} lines" if self.kind == "fly" else f"{len(self._trials)} trials"
        return f"<Run {self.uid[:8]}: {self.kind}, {count}, {self.status}>"

    @property
    def kind(self) -> Any:
        """``"learn"``, ``"verify"``, ``"identify"`` or ``"fly"``; None for another plan's run."""
        return self.start.get("ilc_kind") if "ilc_format" in self.start else None

    @property
    def status(self) -> str:
        """``"success"``, ``"stopped"`` (before its end), ``"abort"``, ``"fail"`` or ``"unfinished"``."""
        if self.stop is None:
            return "unfinished"
        return (
            "stopped" if self.stop["exit_status"] == "success" and self._short() else self.stop["exit_status"]
        )

    @property
    def stopped_short(self) -> bool:
        return self.status == "stopped"

    @property
    def driver(self) -> str | None:
        """The name of the driver."""
        return self.start.get("ilc_driver") or self._plan_args.get("driver")

    @property
    def warnings(self) -> list[str]:
        """What the plan warned of when it began, such as a learner that was taught elsewhere."""
        return list(self.start.get("ilc_warnings", ()))

    @property
    def learns(self) -> bool:
        """Whether the run set out to teach its learner."""
        return self.kind == "learn" or bool(self.start.get("ilc_learns"))

    @property
    def taught(self) -> bool:
        """Whether it did."""
        return bool(self.accepted) if self.kind == "learn" else any(line.taught for line in self._lines)

    @property
    def settings(self) -> dict[str, Any]:
        """The learner's settings at the start, as JSON."""
        return self.start["ilc_learner"]

    @property
    def schedule(self) -> list[tuple[float, float]]:
        """The distinct frequencies and ramps that were planned, in rising order."""
        try:
            return sorted(set(map(ramp, self._plan_args["frequencies"])), key=sum)
        except (KeyError, TypeError, ValueError):  # the user's md may replace plan_args
            return list(map(ramp, self.start["ilc_frequencies"]))

    @cached_property
    def actuator(self) -> Actuator:
        """The actuator that the run began with."""
        return as_actuator(self.settings["actuator"])

    @property
    def response(self) -> Response | None:
        """The stage's response, as the run measured it or was given it."""
        return (self.found.actuator if self.found else self.actuator).response

    @property
    def trials(self) -> tuple[Trial, ...]:
        """One `Trial` for each row of `history`, rejected ones included."""
        return tuple(self._trials)

    @property
    def accepted(self) -> list[Trial]:
        """The trials that were not rejected."""
        return [trial for trial in self.trials if trial.accepted]

    @property
    def lines(self) -> tuple[FlyLine, ...]:
        """The lines that were flown, in order."""
        return self._captured_lines if self._whole else tuple(self._lines)

    @property
    def last_lines(self) -> list[FlyLine]:
        """The last line that was captured with standard tables and the last with learned ones, if any."""
        lines = (self._with_capture(line) for _, line in sorted(self._last_lines.items()))
        return [line for line in lines if len(line.time)]

    @property
    def line_notes(self) -> dict[int, str]:
        """What went wrong in each line in which something did, by its number."""
        notes = {number: line.reason for number, line in enumerate(self._lines) if line.reason}
        if notes and self.learns:
            notes[min(notes)] = f"learning stopped: {notes[min(notes)]}"
        numbers = {line.began: number for number, line in enumerate(self._lines)}
        for began, note in self._detector_notes:
            if (number := numbers.get(began)) is not None:
                notes[number] = f"{notes[number]}; {note}" if number in notes else note
        return dict(sorted(notes.items()))

    @property
    def grid(self) -> dict[str, Any] | None:
        """The ``shape``, ``dwell`` and motors of a `fly_grid` or a `fly_spec`; None for any other run."""
        return self.start.get("ilc_grid")

    @property
    def channels(self) -> list[str]:
        """What `image` can show: first the numbers in the pixel stream, then the detectors' other data."""
        return list(self._channels())

    def image(self, channel: str | None = None, *, frames: Any = None) -> Image:
        """Return one channel of a grid, with the wanted and the measured position of each pixel.

        Parameters
        ----------
        channel
            One of `channels`; by default the first. "" gives the positions alone, with data that are NaN.
        frames
            The channel's value in each event of its detector's stream, if you have read or reduced them
            yourself. Otherwise frames that are not in the run are read from the detector's HDF5 file.
        """
        if self.grid is None:
            raise CatalogError(
                f"Run {self.uid[:8]} has no image: it comes from neither fly_grid nor fly_spec."
            )
        pixels, channels = self._pixels, self._channels()
        if not (channel := next(iter(channels), "") if channel is None else channel):
            return pixels.image("", "", pixels[""])
        if channel not in channels:
            raise CatalogError(f"Run {self.uid[:8]} has no channel {channel!r}. It has {list(channels)}.")
        detector, descriptor = channels[channel]
        about = descriptor["data_keys"][channel]
        if descriptor["name"] == PIXELS:
            if frames is not None:
                raise CatalogError(f"{channel} is stored with the pixels, so it takes no frames=.")
            return pixels.image(channel, about.get("units") or "", pixels[channel])
        if frames is None:
            check_size(channel, [*self.grid["shape"], *(size or 1 for size in about["shape"])])
            stream = [doc for doc in self._descriptors.values() if doc.get("name") == descriptor["name"]]
            frames = read_frames(self._records, stream, channel)
        data = at_pixels(channel, frames, pixels[frame_key(detector)])
        return pixels.image(channel, about.get("units") or "", data)

    @property
    def ripple_change(self) -> tuple[float, float]:
        """The raw ripple before and after in m, as `Verdict` defines them."""
        if worst := self.worst_pair:
            return worst[0].ripple, worst[1].ripple
        ripples = [trial.rms_samples for trial in self.accepted if self.kind == "learn"]
        ripples = ripples or [line.ripple for line in self._lines if line.sound] or [math.nan]
        return ripples[0], ripples[-1]

    @property
    def worst_pair(self) -> tuple[Ripple, Ripple] | None:
        """A verification's results for standard and learned tables, where the learned ones do worst."""
        pairs = zip(self.ripples[::2], self.ripples[1::2], strict=False)
        return max(pairs, key=lambda pair: pair[1].ripple, default=None)

    @property
    def learner(self) -> Learner:
        """A new learner in the state in which the run left it, however the run ended.

        Pass it to a plan to carry on. Its ``source`` is this run's uid; that of a verification's learner
        is the uid of the run that taught it. An identification's is untaught, and has the actuator found.
        """
        if not self.start.get("ilc_learner_json"):
            raise CatalogError(f"Run {self.uid[:8]} ({self.kind}) holds no learner.")
        with explained(f"Cannot restore the learner of run {self.uid[:8]}"):
            description = json.loads(self.start["ilc_learner_json"])
            if self.found and self.start["ilc_format"] > 1:
                description |= {"actuator": encode(self.found.actuator), "state": None}
            learner = load_learner(description)
            if self._state is not None:
                learner.state = np.array(self._state)
        if self.kind == "learn" or self._state is not None or learner.source is None:
            learner.source = self.uid
        if self.taught:
            learner.driver, learner.simulated = self.driver, self.simulated
        elif learner.driver is None and not self.learns:  # its origin is unknown, or is this identification
            learner.simulated |= self.simulated
        return learner

    def add(self, name: str, doc: Document) -> None:
        """Take in the run's next document. Pages are unpacked, except those with an event a pixel."""
        if name == "stop":
            set_fields(self, stop=dict(doc) or None)  # Tiled invents an empty stop for an unfinished run
            return
        stream = self._descriptors.get(doc.get("descriptor", ""), {}).get("name", "")
        if self.grid and name in ("event", "event_page") and not stream.startswith("ilc_"):
            if stream == PIXELS:
                self._pixels.add(doc["data"])
        elif name == "event_page":
            for event in unpack_event_page(doc):  # type: ignore[arg-type]
                self.add("event", dict(event))
            return
        elif name == "descriptor":
            self._descriptors[doc["uid"]] = doc
            devices = [device.get("data", {}) for device in doc.get("configuration", {}).values()]
            if any(data[key] for data in devices for key in data if key.endswith("_simulated")):
                set_fields(self, simulated=True)
        elif name == "event" and (self.kind or stream in (LINES, CAPTURE, LEARNING, FLYERS)):
            keys = self._descriptors[doc["descriptor"]]["data_keys"]
            data = {key: restored(key, value, keys.get(key, {})) for key, value in doc["data"].items()}
            doc = {**doc, "data": data}
            if ours := {key[4:]: value for key, value in data.items() if key.startswith("ilc_")}:
                self._add_event(stream, ours)
        if self._whole:
            self._records.append((name, dict(doc)))

    @property
    def _plan_args(self) -> Document:
        arguments = self.start.get("plan_args")  # the user's md may replace it with anything
        return arguments if isinstance(arguments, dict) else {}

    @cached_property
    def _pixels(self) -> PixelArrays:
        return PixelArrays(self.start["ilc_grid"])

    def _channels(self) -> dict[str, tuple[str, Document]]:
        """Return each channel's detector, unless it is in the pixel stream, and its descriptor."""
        descriptors = list(self._descriptors.values())
        pixels = next((doc for doc in descriptors if doc.get("name") == PIXELS), None)
        if pixels is None or not self.grid:
            return {}
        hinted = [key for hints in pixels.get("hints", {}).values() for key in hints.get("fields", ())]
        motors = [motor["name"] for motor in (self.grid["fast"], *self.grid["slow"])]
        positions = {*motors, *map(wanted_key, motors)}
        keys = [key for key in pixels["data_keys"] if key not in positions and not key.startswith("ilc_")]
        channels = dict.fromkeys(hinted + keys, ("", pixels))
        for detector in self.grid["triggers"]:
            own = next((doc for doc in descriptors if detector in doc.get("object_keys", ())), None)
            if own and frame_key(detector) in pixels["data_keys"]:
                others = [key for key in own["data_keys"] if key not in pixels["data_keys"]]
                others.sort(key=lambda key: len(own["data_keys"][key]["shape"]))  # scalars first
                channels |= dict.fromkeys(others, (detector, own))
        return channels

    @cached_property
    def _captured_lines(self) -> tuple[FlyLine, ...]:
        return tuple(map(self._with_capture, self._lines))

    def _with_capture(self, line: FlyLine) -> FlyLine:
        blocks = self._blocks.get((line.motor, line.began))
        return with_capture(line, blocks) if blocks else line

    def _short(self) -> bool:
        if self.start.get("ilc_format") != 1:
            return (self.stop or {}).get("reason") == STOPPED_SHORT
        # Format 1 tells only by its count. A user's own learning plan has no target_rms, and no set length.
        trials, target = self.accepted, self._plan_args.get("target_rms", math.inf if self.learns else None)
        reached = trials and target is not None and trials[-1].rms <= target
        return not reached and len(trials) < self.start.get("num_points", 0)

    def _add_event(self, stream: str | None, values: Document) -> None:
        if "state" in values:
            set_fields(self, _state=values["state"])
        if stream == "primary" and "accepted" in values:
            self._add_trial(read_trial(values))
        elif stream == LINES:
            self._add_line(read_line(values))
        elif stream == FLYERS and values.get("reason"):
            self._detector_notes.append((values["began"], values["reason"]))
        elif stream == CAPTURE:
            line = values["line_motor"], values["line_began"]
            self._blocks.setdefault(line, {})[values["block"]] = values
        elif stream == "summary" and self.kind == "verify":
            self.ripples.append(read_ripple(values))
        elif stream == "summary" and self.kind == "identify":
            set_fields(self, found=read_identification(values, self.actuator, self.uid))

    def _add_trial(self, trial: Trial) -> None:
        self._trials.append(trial if self._whole else without_arrays(trial))
        if trial.accepted and trial.learned is False:
            set_fields(self, early=(trial,))
        elif trial.accepted:
            if self.kind != "verify" and self.latest is not None and len(self.early) < EARLY:
                set_fields(self, early=(*self.early, self.latest))
            set_fields(self, latest=trial)

    def _add_line(self, line: FlyLine) -> None:
        self._lines.append(line)
        if line.sound:
            set_fields(self, _last_lines={**self._last_lines, line.learned: self._with_capture(line)})
        if not self._whole:
            self._blocks.clear()
