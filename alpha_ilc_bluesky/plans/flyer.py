"""One flyer beside the motor: its stream, when it was armed, and the frames that it took on a line."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from bluesky.protocols import Collectable, EventPageCollectable
from bluesky.utils import Msg, MsgGenerator

from ..runs import FLYERS, FlyLine, Record
from .session import Session
from .stubs import call, declare
from .triggering import SOFTWARE, Abilities, as_given, for_pixels


@dataclass(eq=False)
class Flyer:
    """A flyable device in a scan. Its frames are the events of its stream, or of the first of its streams.

    Attributes
    ----------
    info
        The user's ``trigger_info`` for it: None, a value, or a function of the line.
    keys
        The data keys of its stream, once it has been prepared.
    prepared
        What it was prepared with for this line.
    started, kicked_off, armed
        Whether it may be acquiring; and the Unix times at which its kickoff was sent, and was done.
    first_frame, frames, values
        The number of this line's first frame, how many it has, and their scalars.
    """

    device: Any
    info: Any
    trigger: str = SOFTWARE
    abilities: Abilities = field(default_factory=Abilities)
    keys: dict[str, Any] = field(default_factory=dict)
    prepared: Any = None
    started: bool = False
    kicked_off: float = math.nan
    armed: float = math.nan
    first_frame: int = 0
    frames: int = 0
    values: dict[str, Any] = field(default_factory=dict)
    _stream: dict[str, str] = field(default_factory=dict)  # the arguments to collect

    @property
    def name(self) -> str:
        return self.device.name

    @property
    def collects(self) -> bool:
        return isinstance(self.device, Collectable)

    @property
    def scalars(self) -> dict[str, Any]:
        """The keys whose values are single numbers in the events themselves."""
        numeric = ("number", "integer", "boolean")
        return {
            key: about
            for key, about in self.keys.items()
            if about["dtype"] in numeric and not about["shape"] and "external" not in about
        }

    def info_for(self, line: Any, fill: bool) -> Any:
        """Return what to prepare it with, or None. With ``fill``, that is one frame for each pixel."""
        info = self.info(line) if callable(self.info) else self.info
        if not fill or not hasattr(self.device, "prepare"):
            return as_given(self.device, info)
        dwell = line.time_for_move / line.pixels
        return for_pixels(self.device, info, self.trigger, self.abilities, line.pixels, dwell)

    def declare(self) -> MsgGenerator[None]:
        """Give it a stream under its own name, unless it names its streams itself."""
        if not self.collects:
            return
        try:
            keys = yield from call(self.device.describe_collect)
        except RuntimeError as error:
            raise ValueError(
                f"{self.name} cannot say what it will collect ({error}); if it must be prepared, "
                "pass trigger_info=TriggerInfo(number_of_events=..., livetime=...)"
            ) from error
        if all(isinstance(about.get("dtype"), str) for about in keys.values()):
            self.keys, self._stream = keys, {"name": self.name}
            is_new = yield from declare(self.name, [self.device], collect=True)
            if is_new:
                self.first_frame = self.frames = 0
        else:
            self.keys = next(iter(keys.values()))
        self.first_frame, self.frames, self.values = self.first_frame + self.frames, 0, {}
        if hasattr(self.device, "get_index"):
            self.first_frame = yield from self.index()

    def index(self) -> MsgGenerator[int]:
        return int((yield from call(self.device.get_index)))

    def kickoff(self, session: Session) -> MsgGenerator[None]:
        session.proceed()
        self.started, self.kicked_off, self.armed = True, time.time(), math.nan
        if status := (yield from session.send("kickoff", [self.device])):
            status.add_callback(lambda _: setattr(self, "armed", time.time()))

    def collect(self, session: Session) -> MsgGenerator[None]:
        """Emit what it has taken since its kickoff, and count that."""
        self.started, kicked_off = False, not math.isnan(self.kicked_off)
        if not (self.collects and kicked_off):
            return
        payload, pauses = None, -1
        while payload is None and pauses != session.pauses:  # a pause may swallow the message
            pauses = session.pauses
            payload = yield Msg("collect", self.device, **self._stream)
        if self.keys and hasattr(self.device, "get_index"):
            self.frames = (yield from self.index()) - self.first_frame
            return
        pages = [item["data"] for item in payload or () if item["data"].keys() <= self.keys.keys()]
        if isinstance(self.device, EventPageCollectable):
            self.frames = sum(len(next(iter(page.values()), ())) for page in pages)
        else:
            self.frames = len(pages)
        self.values = {key: np.hstack([[], *(page[key] for page in pages)]) for key in self.scalars}

    def timing(self, line: FlyLine) -> tuple[float, float]:
        """Return how many seconds after the line's start it began, and by how much that may be off.

        All that is known is that it began between the sending of its kickoff and the end of it.
        """
        start = line.began + line.window[0]
        if self.trigger != SOFTWARE:
            return max(self.armed - start, 0.0), 0.0
        return max((self.kicked_off + self.armed) / 2 - start, 0.0), (self.armed - self.kicked_off) / 2

    def record(self, line: FlyLine, pixels: int) -> Record:
        """Return its event for a line. ``pixels`` is 0 unless it should have taken a frame for each."""
        late, uncertainty = self.timing(line)
        expected = pixels or getattr(self.prepared, "number_of_events", 0)
        faults = []
        if self.collects and expected and self.frames != expected:
            faults.append(f"took {self.frames} frames for {expected} {'pixels' if pixels else 'events'}")
        if late > (line.window[1] - line.window[0]) / max(expected or self.frames, 1) / 2:
            faults.append(f"was armed {late * 1e3:.1f} ms after the line's start")
        values = {
            key: getattr(self, key) for key in ("trigger", "kicked_off", "armed", "first_frame", "frames")
        }
        values |= {"late": late, "time_uncertainty": uncertainty}
        values["exposure"] = float(getattr(self.prepared, "livetime", 0.0) or math.nan)
        values["reason"] = f"{self.name} {' and '.join(faults)}" if faults else ""
        return Record(FLYERS, {"began": line.began, "detector": self.name, **values})
