"""The detectors of a fly scan: those that fly beside the motor, and those that are read once a line."""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from bluesky.protocols import Flyable, Locatable, Preparable, Readable, Triggerable
from bluesky.utils import FailedStatus, Msg, MsgGenerator

from ..motion import Line
from ..values import positive
from .flyer import Flyer
from .pending import Pending
from .session import Session
from .stubs import call
from .triggering import COMPARE, PULSES, SOFTWARE, TRIGGERS, Abilities, disarm, is_standard, trigger_named

logger = logging.getLogger(__name__)

# Seconds without a new frame, after which a stopped detector is taken to have written all that it has.
_DRAINED = 0.1


class Detectors:
    """Gives each detector its role, and takes the flyers through a line.

    A flyable device is flown, unless it is a motor and ``trigger_info`` does not name it. With ``fill``, each
    flyer is prepared for a line's pixels; without, only those that have a ``trigger_info`` are prepared.
    """

    name = "the detectors"

    def __init__(
        self, detectors: Any, trigger_info: Any, motor: Any, timeout: float, fill: bool = False
    ) -> None:
        if not isinstance(detectors, Sequence) or not all(
            isinstance(d, Flyable | Readable) for d in detectors
        ):
            raise TypeError(f"detectors is {detectors!r}; give a list of flyable or readable devices")
        given = [detector for detector in dict.fromkeys(detectors) if detector is not motor]
        named = trigger_info if isinstance(trigger_info, Mapping) else {}
        flown = [d for d in given if isinstance(d, Flyable) and (d.name in named or not _is_motor(d))]
        preparable = [device.name for device in flown if isinstance(device, Preparable)]
        if named is not trigger_info:
            named = dict.fromkeys(preparable, trigger_info)
        allowed = {device.name for device in flown if named.get(device.name) is None}.union(preparable)
        if unknown := [name for name in named if name not in allowed]:
            raise ValueError(
                f"trigger_info names {unknown[0]!r}, but the detectors that take one are {preparable}"
            )
        self.names = [detector.name for detector in given]
        self.flyers = [Flyer(device, named.get(device.name)) for device in flown]
        self.readables = [detector for detector in given if detector not in flown]
        # Staging would undo a prepare that the user has made.
        self.staged = [d for d in given if fill or d.name not in preparable or named.get(d.name) is not None]
        self.fill, self.timeout = fill, positive("timeout", timeout)

    def assign(self, session: Session, triggers: Any, line: Line, makes_pulses: bool) -> MsgGenerator[None]:
        """Decide how each flyer is triggered, where ``triggers`` does not say, and check its trigger_info."""
        names = [flyer.name for flyer in self.flyers]
        if not isinstance(triggers, Mapping):
            triggers = {} if triggers is None else {f.name: triggers for f in self.flyers if f.collects}
        if unknown := [name for name in triggers if name not in names]:
            raise ValueError(f"triggers names {unknown[0]!r}, but the flyers are {names}")
        wired = COMPARE if any(map(self._makes_triggers, self.flyers)) else PULSES if makes_pulses else None
        for flyer in self.flyers:
            if session.live:
                flyer.abilities = yield from call(partial(Abilities.of, flyer.device))
            flyer.trigger = triggers.get(flyer.name) or self._usual_trigger(flyer, line, wired)
            if flyer.trigger not in TRIGGERS:
                raise ValueError(f"the trigger of {flyer.name} is {flyer.trigger!r}; choose from {TRIGGERS}")
            if flyer.trigger == PULSES and not makes_pulses:
                raise ValueError(f"{flyer.name} is to take pulses, but the motor's driver makes none")
            flyer.prepared = flyer.info_for(line, self.fill)
            if flyer.prepared is None and self.fill and is_standard(flyer.device, "StandardFlyable"):
                raise ValueError(f"{flyer.name} must be prepared; give it a trigger_info")

    def _makes_triggers(self, flyer: Flyer) -> bool:
        return not flyer.collects and (self.fill or is_standard(flyer.device, "StandardFlyable"))

    def _usual_trigger(self, flyer: Flyer, line: Line, wired: str | None) -> str:
        if self._makes_triggers(flyer):
            return COMPARE
        info = flyer.info(line) if callable(flyer.info) else flyer.info
        if named := trigger_named(info):
            return SOFTWARE if named == "INTERNAL" else wired or COMPARE
        return wired if wired and self.fill and flyer.abilities.triggers != {"INTERNAL"} else SOFTWARE

    def pulse_width(self) -> float | None:
        """Return the livetime of a detector that exposes for as long as a pulse is high, if there is one."""
        infos = [flyer.prepared for flyer in self.flyers if flyer.trigger == PULSES]
        return next(
            (info.livetime or None for info in infos if trigger_named(info) == "EXTERNAL_LEVEL"), None
        )

    def prepare(self, session: Session, line: Line, *, at_rest: bool) -> MsgGenerator[None]:
        """Prepare the flyers that start by software, or with the motor ``at_rest`` those that this arms."""
        flyers = [flyer for flyer in self.flyers if (flyer.trigger != SOFTWARE) == at_rest]
        for flyer in flyers:
            flyer.prepared, flyer.kicked_off = flyer.info_for(line, self.fill), math.nan
            if flyer.prepared is not None:
                session.proceed()
                flyer.started = True
                yield from session.send("prepare", [flyer.device], flyer.prepared)
        if flyers:
            yield from session.wait("prepare", self.timeout)
        for flyer in flyers if session.live else ():
            yield from flyer.declare()

    def arm(self, session: Session) -> MsgGenerator[None]:
        """Kick off the flyers that wait for triggers, and then any that make the triggers."""
        for collects in (True, False):
            if flyers := [f for f in self.flyers if f.trigger != SOFTWARE and f.collects == collects]:
                for flyer in flyers:
                    yield from flyer.kickoff(session)
                yield from session.wait("kickoff", self.timeout)

    def start(self, session: Session) -> MsgGenerator[None]:
        """Kick off the other flyers and trigger the readables, as the line starts. The caller waits."""
        for flyer in self.flyers:
            if flyer.trigger == SOFTWARE:
                yield from flyer.kickoff(session)
        yield from session.send("trigger", [d for d in self.readables if isinstance(d, Triggerable)])

    def finish(self, session: Session) -> MsgGenerator[list[str]]:
        """Complete and collect the flyers after a whole line. Name those that ran out of time."""
        completing = Pending("complete")
        for flyer in self.flyers:
            yield from completing.send(flyer.device)
        if late := (yield from completing.wait(self.timeout)):
            yield from call(self._stop_all)
        for flyer in self.flyers:
            yield from flyer.collect(session)
        return [device.name for device in late]

    def abandon(self, session: Session, duration: float) -> MsgGenerator[None]:
        """End a line that was cut short, and collect its frames, so that later ones keep their numbers."""
        started, completing = [flyer for flyer in self.flyers if flyer.started], Pending("complete")
        for flyer in started:
            if flyer.trigger != SOFTWARE and is_standard(flyer.device, "StandardDetector"):
                yield from _drain(flyer)
            elif is_standard(flyer.device, "StandardFlyable"):
                yield from completing.send(flyer.device, command="stage")
            elif not math.isnan(flyer.kicked_off):
                with suppress(FailedStatus, RuntimeError):
                    yield from completing.send(flyer.device)
        if late := (yield from completing.excuse(duration + 2 * self.timeout)):
            raise TimeoutError(
                f"{late[0].name} did not complete after a line that was cut short; give it a stop method"
            )
        for flyer in started:
            yield from flyer.collect(session)

    def stop_all(self) -> MsgGenerator[None]:
        """Stop every flyer that was started, because the scan has failed."""
        if any(flyer.started for flyer in self.flyers):
            yield from call(self._stop_all)
        for flyer in self.flyers:
            flyer.started = False

    async def stop(self, success: bool = False) -> None:
        """Stop the flyers with the line. A camera on its own clock runs on, to leave no partial event."""
        await self._stop_all(
            [f for f in self.flyers if f.trigger == SOFTWARE and is_standard(f.device, "StandardDetector")]
        )

    async def _stop_all(self, spared: Sequence[Flyer] = ()) -> list[Flyer]:
        flyers = [flyer for flyer in self.flyers if flyer.started and flyer not in spared]
        for flyer in sorted(flyers, key=lambda flyer: flyer.collects):  # what makes triggers comes first
            try:
                await disarm(flyer.device)
            except Exception:  # the others must still be stopped, and the first error kept
                logger.exception("Could not stop %s", flyer.name)
        return flyers


def _is_motor(device: Any) -> bool:
    return isinstance(device, Readable) and (isinstance(device, Locatable) or "position" in dir(device))


def _drain(flyer: Flyer) -> MsgGenerator[None]:
    """Wait until a stopped detector writes no more frames."""
    written = -1
    while flyer.keys and written != (written := (yield from flyer.index())):
        yield Msg("sleep", None, _DRAINED)
