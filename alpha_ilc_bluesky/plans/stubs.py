"""Reading, events and runs for a plan whose messages are never replayed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import (
    IllegalMessageSequence,
    Msg,
    MsgGenerator,
    RequestAbort,
    RequestStop,
    RunEngineControlException,
    maybe_await,
)

from ..motion import value_of
from ..runs import STOPPED_SHORT, Record
from ..values import finite

T = TypeVar("T")

NO_ENGINE = "this plan depends on what it reads, so it needs a RunEngine"
TRIES = 20


def ask(command: str, *args: Any) -> MsgGenerator[Any]:
    """Return the reply to a message. One that a pause swallowed gives nothing, and is sent again."""
    for _ in range(TRIES):
        if (reply := (yield Msg(command, *args))) is not None:
            return reply
    raise RuntimeError(NO_ENGINE)


def has_engine() -> MsgGenerator[bool]:
    """Tell a RunEngine from a simulator, which answers nothing. A pause can swallow an answer too."""
    for _ in range(3):
        if (yield Msg("rewindable", None, None)) is not None:  # only asks
            return True
    return False


def lineage(device: Any) -> list[Any]:
    """Return a device, its parent and so on. Unlike Bluesky's ``ancestry``, it needs no ``parent``."""
    parent = getattr(device, "parent", None)
    return [device] if parent is None else [device, *lineage(parent)]


def read(signal: Any) -> MsgGenerator[Any]:
    return value_of((yield from ask("read", signal)))


def read_position(sensor: Any) -> MsgGenerator[float]:
    """Return the middle one of three readings, so that an outlier does not count."""
    readings = []
    for _ in range(3):
        readings.append((yield from read(sensor.readback)))
    return finite(f"{sensor.name}.readback", np.median(readings))


def call(method: Callable[[], Any]) -> MsgGenerator[Any]:
    """Call a device's method, plain or asynchronous, for which there is no message."""
    return (yield from ask("wait_for", None, [lambda: maybe_await(method())]))[0].result()


def bundle(stream: str, readables: Sequence[Any]) -> MsgGenerator[None]:
    """Read into a new event, which `save` then emits."""
    for _ in range(TRIES):
        yield Msg("create", name=stream)
        if (yield Msg("read", *readables)) is not None or not (yield from has_engine()):
            return
        yield Msg("drop")
    raise RuntimeError(NO_ENGINE)


def save() -> MsgGenerator[None]:
    """Emit the event, even if the run is being stopped or aborted."""
    try:
        yield Msg("save")
    except RunEngineControlException:
        with suppress(IllegalMessageSequence):  # as a rule it has been saved already
            yield Msg("save")
        raise


def emit(record: Record) -> MsgGenerator[None]:
    yield from bundle(record.stream, [record])
    with record.quickly_validated():
        yield from save()


def declare(stream: str, readables: Sequence[Any], **options: Any) -> MsgGenerator[str | None]:
    """Declare a stream and return the open run's uid; or return None if this run has declared it before."""
    marker = _Marker()
    yield from bundle(stream, [marker])
    yield Msg("drop")
    while marker.descriptions:
        if declared := (yield Msg("declare_stream", None, *readables, name=stream, **options)):
            return declared[0]["run_start"]
    return None


@dataclass(frozen=True)
class _Marker:
    """Shows whether a stream is new: all markers are equal, and a run has each device described once."""

    descriptions: list[None] = field(default_factory=list, compare=False)
    name = "ilc_marker"
    parent = None

    def read(self) -> dict[str, Any]:
        return {}

    def describe(self) -> dict[str, Any]:
        self.descriptions.append(None)
        return {}


def as_run(body: MsgGenerator[T], devices: Sequence[Any], md: dict[str, Any]) -> MsgGenerator[tuple[str, T]]:
    """Stage the devices by their roots, and run ``body`` in a run. Return the uid and its result."""
    devices = list(dict.fromkeys(lineage(device)[-1] for device in devices))

    def cut_short(error: Exception) -> MsgGenerator[Any]:
        if isinstance(error, RequestStop):
            return bps.close_run("success", STOPPED_SHORT)
        if isinstance(error, RequestAbort):
            return bps.close_run("abort")
        return bps.close_run("fail", str(error))

    def inner() -> MsgGenerator[tuple[str, T]]:
        yield from bps.stage_all(*devices)
        uid = yield from bps.open_run(md)
        return uid, (yield from bpp.contingency_wrapper(body, except_plan=cut_short, else_plan=bps.close_run))

    def unstage() -> MsgGenerator[None]:  # a stub that is made and then skipped by a halt would warn
        yield from bps.unstage_all(*reversed(devices))

    return (yield from bpp.finalize_wrapper(inner(), unstage))
