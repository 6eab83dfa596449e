"""One flyer beside the motor: what triggers it, when it was armed, and the frames that it took on a line."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
from bluesky.protocols import Collectable, EventPageCollectable, Preparable, Stoppable
from bluesky.utils import FailedStatus, Msg, MsgGenerator

from ..motion import Line, stop_device
from ..runs import FLYERS, FlyLine, Record
from ..values import Array
from .pending import Pending
from .session import Session
from .stubs import call, declare
from .triggering import COMPARE, SOFTWARE, TRIGGERS, as_given, for_pixels, is_standard, trigger_named

# Seconds without a new frame, after which a stopped detector is taken to have written all that it has.
_DRAINED = 0.1


class Flyer:
    """A flyable device in a scan. Its frames are the events of its stream, or of the first of its streams.

    Attributes
    ----------
    keys
        The data keys of that stream, once it has been prepared.
    prepared
        What it was prepared with for this line.
    started, kicked_off, armed
        Whether it may be acquiring; and the Unix times at which its kickoff was sent, and was done.
    first_frame, frames
        The number of this line's first frame, and how many it has.
    """

    def __init__(self, device: Any, info: Any, in_grid: bool) -> None:
        self.device = device
        self.name = device.name
        self._info = info
        self._in_grid = in_grid
        self._detector, self._flyable = (
            is_standard(device, x) for x in ("StandardDetector", "StandardFlyable")
        )
        self.collects = isinstance(device, Collectable)
        self.makes_triggers = not self.collects and (in_grid or self._flyable)
        self.trigger = SOFTWARE
        self.started = False
        self.kicked_off = math.nan
        self.armed = math.nan
        self.first_frame = self.frames = 0
        self.keys: dict[str, Any] = {}
        self.prepared: Any = None
        self._modes, self._deadtime = {"INTERNAL", "EXTERNAL_EDGE"}, 0.0  # as ophyd-async names them
        self._line: Line
        self._stream: dict[str, str] = {}  # the arguments to collect
        self._collected: list[dict[str, Any]] = []

    @property
    def runs_on(self) -> bool:
        """Whether it is a detector of ophyd-async on its own clock."""
        return self._detector and self.trigger == SOFTWARE

    @property
    def scalars(self) -> dict[str, Any]:
        """The keys whose values are single numbers in the events themselves."""
        numbers = {key: x for key, x in self.keys.items() if x["dtype"] in ("number", "integer", "boolean")}
        return {
            key: about for key, about in numbers.items() if not about["shape"] and "external" not in about
        }

    def values(self, key: str, count: int) -> Array:
        """Return a scalar's first ``count`` values on this line, with NaN for those that are missing."""
        return np.hstack([*(data[key] for data in self._collected), np.full(count, np.nan)])[:count]

    def choose_trigger(
        self, session: Session, given: Any, wiring: str | None, line: Line
    ) -> MsgGenerator[None]:
        """Take the ``given`` trigger, or what its trigger_info and the ``wiring`` suggest. Check both."""
        if self._detector and session.live:
            modes, deadtime = yield from call(self.device.get_trigger_deadtime)
            self._modes, self._deadtime = {mode.name for mode in modes}, deadtime or 0.0
        if given is not None:
            if given not in TRIGGERS:
                raise ValueError(f"the trigger of {self.name} is {given!r}; choose from {TRIGGERS}")
            self.trigger = given
        elif self.makes_triggers:
            self.trigger = COMPARE
        elif mode := trigger_named(self._info(line) if callable(self._info) else self._info):
            self.trigger = SOFTWARE if mode == "INTERNAL" else wiring or COMPARE
        elif wiring and self._in_grid and self._modes != {"INTERNAL"}:
            self.trigger = wiring
        self._choose_info(line)
        if self.prepared is None and self._in_grid and self._flyable:
            raise ValueError(f"{self.name} must be prepared; give it a trigger_info")

    def prepare(self, session: Session, line: Line) -> MsgGenerator[None]:
        self._choose_info(line)
        if self.prepared is not None:
            session.proceed()
            self.started = True
            yield from session.send("prepare", [self.device], self.prepared)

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
        self.first_frame, self.frames = self.first_frame + self.frames, 0
        if all(isinstance(about.get("dtype"), str) for about in keys.values()):
            self.keys, self._stream = keys, {"name": self.name}
            if (yield from declare(self.name, [self.device], collect=True)):  # this is a new run
                self.first_frame = 0
        else:
            self.keys = next(iter(keys.values()))
        if hasattr(self.device, "get_index"):
            self.first_frame = yield from self._index()

    def kickoff(self, session: Session) -> MsgGenerator[None]:
        session.proceed()
        self.started, self.kicked_off = True, time.time()
        if status := (yield from session.send("kickoff", [self.device])):
            status.add_callback(lambda _: setattr(self, "armed", time.time()))

    def collect(self, session: Session) -> MsgGenerator[None]:
        """Emit what it has taken since its kickoff, and count that."""
        self.started = False
        payload = None
        pauses = -1
        if not self.collects or math.isnan(self.kicked_off):
            return
        while payload is None and pauses != session.pauses:  # a pause may swallow the message
            pauses = session.pauses
            payload = yield Msg("collect", self.device, **self._stream)
        self._collected = [item["data"] for item in payload or () if item["data"].keys() <= self.keys.keys()]
        if self.keys and hasattr(self.device, "get_index"):
            self.frames = (yield from self._index()) - self.first_frame
        elif isinstance(self.device, EventPageCollectable):
            self.frames = sum(len(next(iter(page.values()), ())) for page in self._collected)
        else:
            self.frames = len(self._collected)

    async def stop(self) -> None:
        if self._detector:
            # Its one public stop is unstage, after which it opens its file anew, perhaps over earlier rows.
            if self.device._acquire_logic:
                await self.device._acquire_logic.ensure_stopped()
        elif self._flyable:
            await self.device.unstage()
        elif isinstance(self.device, Stoppable):
            await stop_device(self.device)

    def recover(self, timeout: float) -> MsgGenerator[None]:
        """After `stop`, wait until it has no more frames to come and can be prepared again."""
        pending, written = Pending(), -1
        with suppress(FailedStatus, RuntimeError):  # a flyer may well fail for having been stopped
            if self._flyable:
                yield from pending.send("stage", self.device)
            elif self._detector and not self.runs_on:
                while self.keys and written != (written := (yield from self._index())):
                    yield Msg("sleep", None, _DRAINED)
            elif not math.isnan(self.kicked_off):
                yield from pending.send("complete", self.device)
            if not (yield from pending.wait(self._line.time_for_move + 2 * timeout)):
                return
            raise TimeoutError(
                f"{self.name} did not complete after a line was cut short; give it a stop method"
            )

    def timing(self, line: FlyLine) -> tuple[float, float]:
        """Return how many seconds after the line's start it began, and by how much that may be off.

        All that is known is that it began between the sending of its kickoff and the end of it.
        """
        start = line.began + line.window[0]
        if self.trigger != SOFTWARE:
            return max(self.armed - start, 0.0), 0.0
        return max((self.kicked_off + self.armed) / 2 - start, 0.0), (self.armed - self.kicked_off) / 2

    def record(self, line: FlyLine) -> Record:
        """Return its event for a line. It is late if that moves its frames by more than half of one."""
        (late, uncertainty), faults = self.timing(line), []
        expected = self._line.pixels if self._in_grid else getattr(self.prepared, "number_of_events", 0)
        if self.keys and expected and self.frames != expected:
            faults.append(
                f"took {self.frames} frames for {expected} {'pixels' if self._in_grid else 'events'}"
            )
        if late > self._line.time_for_move / max(expected or self.frames, 1) / 2:
            faults.append(f"was armed {late * 1e3:.1f} ms after the line's start")
        values = {
            key: getattr(self, key) for key in ("trigger", "kicked_off", "armed", "first_frame", "frames")
        }
        values |= {"late": late, "time_uncertainty": uncertainty}
        values["exposure"] = float(getattr(self.prepared, "livetime", 0.0) or math.nan)
        values["reason"] = f"{self.name} {' and '.join(faults)}" if faults else ""
        return Record(FLYERS, {"began": line.began, "detector": self.name, **values})

    def _choose_info(self, line: Line) -> None:
        info = self._info(line) if callable(self._info) else self._info
        fills = self._detector or (info is None and self.collects and isinstance(self.device, Preparable))
        if self._in_grid and fills:
            info = for_pixels(self.device, info, line, self.trigger, self._modes, self._deadtime)
        self.prepared = as_given(self.device, info)
        self._line = line
        self.kicked_off = math.nan

    def _index(self) -> MsgGenerator[int]:
        return int((yield from call(self.device.get_index)))
