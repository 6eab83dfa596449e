"""The detectors of a fly scan: those that fly beside the motor, and those that are read once a line."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bluesky.protocols import Flyable, Locatable, Preparable, Readable, Triggerable
from bluesky.utils import MsgGenerator

from ..motion import Line
from ..runs import FlyLine, Record
from ..values import positive
from .flyer import Flyer
from .pending import Pending
from .session import Session
from .stubs import call
from .triggering import COMPARE, PULSES, SOFTWARE, trigger_named

logger = logging.getLogger(__name__)


class Detectors:
    """Gives each detector its role, and takes the flyers through a line.

    A flyable device is flown, unless it is a motor and ``trigger_info`` does not name it. In a ``grid``, each
    flyer is prepared for the pixels; otherwise only those that have a ``trigger_info`` are prepared.
    """

    name = "the detectors"
    session: Session

    def __init__(
        self, detectors: Any, trigger_info: Any, motor: Any, timeout: float, grid: bool = False
    ) -> None:
        if not (
            isinstance(detectors, Sequence) and all(isinstance(d, Flyable | Readable) for d in detectors)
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
            raise ValueError(f"trigger_info names {unknown[0]!r}, but those that take one are {preparable}")
        self.names, self.timeout = [detector.name for detector in given], positive("timeout", timeout)
        self.flyers = [Flyer(device, named.get(device.name), grid) for device in flown]
        self.readables = [detector for detector in given if detector not in flown]
        # Staging would undo a prepare that the user has made.
        self.staged = [d for d in given if grid or d.name not in preparable or named.get(d.name) is not None]

    def choose_triggers(self, triggers: Any, line: Line, makes_pulses: bool) -> MsgGenerator[None]:
        names = [flyer.name for flyer in self.flyers]
        if not isinstance(triggers, Mapping):
            triggers = {flyer.name: triggers for flyer in self.flyers if flyer.collects}
        if unknown := [name for name in triggers if name not in names]:
            raise ValueError(f"triggers names {unknown[0]!r}, but the flyers are {names}")
        wiring = COMPARE if any(f.makes_triggers for f in self.flyers) else PULSES if makes_pulses else None
        for flyer in self.flyers:
            yield from flyer.choose_trigger(self.session, triggers.get(flyer.name), wiring, line)
            if flyer.trigger == PULSES and not makes_pulses:
                raise ValueError(f"{flyer.name} is to take pulses, but the motor's driver makes none")

    def pulse_width(self) -> float | None:
        """Return the livetime of a detector that exposes for as long as a pulse is high, if there is one."""
        infos = [flyer.prepared for flyer in self.flyers if flyer.trigger == PULSES]
        return next((x.livetime or None for x in infos if trigger_named(x) == "EXTERNAL_LEVEL"), None)

    def prepare(self, line: Line, *, wired: bool) -> MsgGenerator[None]:
        """Prepare the flyers that are ``wired`` to a trigger, or those that software starts."""
        if flyers := [flyer for flyer in self.flyers if (flyer.trigger != SOFTWARE) == wired]:
            for flyer in flyers:
                yield from flyer.prepare(self.session, line)
            yield from self.session.wait("prepare", self.timeout)
        for flyer in flyers if self.session.live else ():
            yield from flyer.declare()

    def arm(self) -> MsgGenerator[None]:
        """Kick off the flyers that wait for triggers, and then any that make the triggers."""
        for collects in (True, False):
            if flyers := [f for f in self.flyers if f.trigger != SOFTWARE and f.collects == collects]:
                for flyer in flyers:
                    yield from flyer.kickoff(self.session)
                yield from self.session.wait("kickoff", self.timeout)

    def start(self) -> MsgGenerator[None]:
        """Kick off the other flyers and trigger the readables, as the line starts. The caller waits."""
        for flyer in self.flyers:
            if flyer.trigger == SOFTWARE:
                yield from flyer.kickoff(self.session)
        yield from self.session.send("trigger", [d for d in self.readables if isinstance(d, Triggerable)])

    def finish(
        self, line: FlyLine, store: Callable[[list[Record]], MsgGenerator[None]]
    ) -> MsgGenerator[TimeoutError | None]:
        """Complete and collect the flyers. Return the error for any that ran out of time, to raise later."""
        completing, faults = Pending(), ""
        for flyer in self.flyers:
            yield from completing.send("complete", flyer.device)
        if late := (yield from completing.wait(self.timeout)):
            yield from call(self._stop)
        for flyer in self.flyers:
            yield from flyer.collect(self.session)
            yield from store([record := flyer.record(line)])
            if reason := record.data["ilc_reason"]:
                logger.warning(
                    "%s", fault := f"In row {line.row}, {reason}." if line.row >= 0 else f"{reason}."
                )
                faults += f" {fault}"
        advice = "Check the number of frames and the trigger, or raise the plan's timeout"
        return TimeoutError(f"{late} did not complete after the line.{faults} {advice}") if late else None

    def abandon(self) -> MsgGenerator[None]:
        """End a line that was cut short, and collect its frames, so that later ones keep their numbers."""
        for flyer in self.flyers:
            if flyer.started:
                yield from flyer.recover(self.timeout)
                yield from flyer.collect(self.session)

    def stop_all(self) -> MsgGenerator[None]:
        """Stop every flyer that was started, because the scan has failed."""
        if any(flyer.started for flyer in self.flyers):
            yield from call(self._stop)

    async def stop(self, success: bool = False) -> None:
        """Stop the flyers with the line. A camera on its own clock runs on, to leave no partial event."""
        await self._stop([flyer for flyer in self.flyers if flyer.runs_on])

    async def _stop(self, spared: Sequence[Flyer] = ()) -> None:
        for flyer in sorted(self.flyers, key=lambda flyer: flyer.collects):  # what makes triggers comes first
            try:
                if flyer.started and flyer not in spared:
                    await flyer.stop()
            except Exception:  # the others must still be stopped, and the first error kept
                logger.exception("Could not stop %s", flyer.name)


def _is_motor(device: Any) -> bool:
    return isinstance(device, Readable) and (isinstance(device, Locatable) or "position" in dir(device))
