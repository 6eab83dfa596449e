"""The detectors of a fly scan: those that fly beside the motor, and those read once a line."""

import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from bluesky.protocols import Collectable, Flyable, Preparable, Readable, Triggerable
from bluesky.utils import FailedStatus, Msg, MsgGenerator, short_uid

from ..runs import Record
from .session import Session
from .stubs import call, declare, emit

_POLL = 0.005


class Detectors:
    """Sorts detectors by what they can do, and takes the flyers through a line.

    Attributes
    ----------
    flyers, readables
        A detector that can both fly and be read is flown.
    staged
        Those that a scan stages. Staging would undo a ``prepare`` that the user has made.
    """

    def __init__(self, detectors: Any, trigger_info: Any, motor: Any) -> None:
        if not isinstance(detectors, Sequence) or not all(
            isinstance(d, Flyable | Readable) for d in detectors
        ):
            raise TypeError(f"detectors is {detectors!r}; give a list of flyable or readable devices")
        given = [detector for detector in dict.fromkeys(detectors) if detector is not motor]
        self.names = [detector.name for detector in given]
        self.flyers = [detector for detector in given if isinstance(detector, Flyable)]
        self.readables = [detector for detector in given if detector not in self.flyers]
        preparable = {flyer.name: flyer for flyer in self.flyers if isinstance(flyer, Preparable)}
        if not isinstance(trigger_info, Mapping):
            trigger_info = {} if trigger_info is None else dict.fromkeys(preparable, trigger_info)
        if unknown := [name for name in trigger_info if name not in preparable]:
            raise ValueError(
                f"trigger_info names {unknown[0]!r}, but the detectors that take one are {list(preparable)}"
            )
        self._prepared = [
            (preparable[name], _taken_by(preparable[name], info)) for name, info in trigger_info.items()
        ]
        self.staged = [d for d in given if d.name not in preparable or d.name in trigger_info]
        self._streams: dict[Any, dict[str, str]] = {}  # each collectable flyer's arguments to collect
        self._first: dict[Any, int] = {}
        self._flying: list[Any] = []  # those kicked off and not yet completed
        self._kicked: dict[Any, float] = {}

    def prepare(self, session: Session, timeout: float) -> MsgGenerator[None]:
        """Ready the flyers for a line, and give each a stream."""
        for device, info in self._prepared:
            yield from session.send("prepare", [device], info)
        yield from session.wait("prepare", timeout)
        for flyer in self.flyers:
            if isinstance(flyer, Collectable):
                self._streams[flyer] = yield from _stream_of(flyer)
            self._first[flyer] = (
                int((yield from call(flyer.get_index))) if hasattr(flyer, "get_index") else -1
            )

    def start(self, session: Session) -> MsgGenerator[None]:
        """Kick off the flyers, and trigger the others. The caller waits."""
        for flyer in self.flyers:
            session.proceed()
            self._flying.append(flyer)
            self._kicked[flyer] = time.time()
            yield from session.send("kickoff", [flyer])
        yield from session.send("trigger", [d for d in self.readables if isinstance(d, Triggerable)])

    def finish(self, timeout: float, *, cut: bool = False) -> MsgGenerator[None]:
        """Complete and collect the flyers. After a ``cut`` line, one that lacks frames is no error."""
        flying, self._flying, statuses = self._flying, [], {}
        group = short_uid("complete")
        excused = (FailedStatus, RuntimeError) if cut else ()
        for flyer in flying:
            with suppress(*excused):
                statuses[flyer] = yield Msg("complete", flyer, group=group)
        while late := [flyer.name for flyer, status in statuses.items() if not status.done]:
            if timeout < 0:
                raise TimeoutError(
                    f"{' and '.join(late)} did not complete after the line; check the number of frames and "
                    "the trigger, or raise the plan's timeout"
                )
            timeout -= _POLL  # counted, not timed, so that a pause uses none of it
            with suppress(*excused):
                yield Msg("sleep", None, _POLL)
        with suppress(*excused):
            yield Msg("wait", None, group=group)
        for flyer in flying:
            if flyer in self._streams:
                yield Msg("collect", flyer, return_payload=False, **self._streams[flyer])

    def note(self, began: float) -> MsgGenerator[None]:
        """Store when each flyer was kicked off for the line that ``began`` then, and its first frame."""
        for flyer in self.flyers:
            row = {
                "detector": flyer.name,
                "kicked_off": self._kicked[flyer],
                "first_frame": self._first[flyer],
            }
            yield from emit(Record("ilc_flyers", {"began": began, **row}))


def _taken_by(flyer: Any, info: Any) -> Any:
    """Make a TriggerInfo of its fields, which is all that a queue can send to a detector of ophyd-async."""
    library = sys.modules.get("ophyd_async.core")  # loaded already, if this is one of its detectors
    if library and isinstance(flyer, library.StandardDetector) and isinstance(info, Mapping):
        return library.TriggerInfo(**info)
    return info


def _stream_of(flyer: Any) -> MsgGenerator[dict[str, str]]:
    """Declare a stream under the flyer's name, unless it names its own. Return the arguments to collect."""
    try:
        keys = yield from call(flyer.describe_collect)
    except RuntimeError as error:
        raise ValueError(
            f"{flyer.name} cannot say what it will collect ({error}); if it must be prepared, "
            "pass trigger_info=TriggerInfo(number_of_events=..., livetime=...)"
        ) from error
    if not all(isinstance(key.get("dtype"), str) for key in keys.values()):
        return {}
    yield from declare(flyer.name, [flyer], collect=True)
    return {"name": flyer.name}
