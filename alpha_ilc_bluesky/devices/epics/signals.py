"""PVs with uncached reads, checked alarms, and writes that are read back."""

import ctypes
import os
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from ophyd import EpicsSignal, EpicsSignalRO
from ophyd.signal import EpicsSignalBase
from ophyd.utils.epics_pvs import AlarmSeverity, AlarmStatus

from epics import ca, dbr

#: Seconds allowed for a new value to show. A gateway answers reads from the last monitor that it has had.
CACHE_LAG = 1.0

_TOO_LARGE = 72  # ECA_TOLARGE
_LEAST_ARRAY_BYTES = 16384
_HEADER_BYTES = 16

# pyepics keeps one pending read for each PV, so two threads would be given each other's answers.
_READING: dict[str, threading.Lock] = {}


class EpicsError(RuntimeError):
    """A PV is missing, late, in alarm or holds the wrong value. The message names it."""


class Reply(NamedTuple):
    """What an IOC said of a PV. ``alarm`` is the cause of an INVALID alarm, or empty."""

    pvname: str
    value: Any
    alarm: str
    timestamp: float

    def valid(self) -> Any:
        """Give the value, or raise if it cannot be trusted."""
        if self.alarm:
            raise EpicsError(
                f"{self.pvname} is in INVALID alarm ({self.alarm}); check the hardware behind it"
            )
        return self.value


class Pv(EpicsSignalBase):
    """A PV that is asked afresh at each read, and raises in INVALID alarm."""

    reply_timeout = 5.0
    remedy = "check the prefix, EPICS_CA_ADDR_LIST, and that the IOC runs"

    @property
    def capacity(self) -> int:
        """The most elements that it can hold."""
        await_connection(self)
        return int(ca.element_count(channel(self.pvname)))

    def get(self, **_: Any) -> Any:
        return self.read()[self.name]["value"]

    def read(self) -> dict[str, Any]:
        await_connection(self)
        (reply,) = ask(self)
        return {self.name: {"value": reply.valid(), "timestamp": reply.timestamp}}


class ReadOnlyPv(Pv, EpicsSignalRO):
    """A PV that the hardware writes."""


class WritablePv(Pv, EpicsSignal):
    """A PV that we write."""

    sent: Any = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, put_complete=True, **kwargs)

    def send(self, value: ArrayLike, done: threading.Event | None = None) -> None:
        """Start a put. Given ``done``, ask for put-completion and set it then."""
        callback = None if done is None else lambda **_: done.set()
        if not self.connected:
            raise disconnected(self.pvname)
        try:
            self.put(value, use_complete=done is not None, callback=callback)
        except Exception as error:
            raise EpicsError(f"could not write {self.pvname}: {error}") from error
        self.sent = value


def await_connection(*pvs: Pv) -> None:
    """Wait for the PVs to connect, or raise an error that names one. ophyd's would not."""
    deadline = time.monotonic() + pvs[0].reply_timeout
    while missing := [pv for pv in pvs if not pv.connected]:
        if time.monotonic() > deadline:
            first, others = missing[0], f" and {len(missing) - 1} more" if missing[1:] else ""
            raise EpicsError(
                f"{first.pvname}{others} did not connect within {first.reply_timeout:g} s; {first.remedy}"
            )
        time.sleep(0.01)


def disconnected(pvname: str) -> EpicsError:
    return EpicsError(f"{pvname} disconnected; check its IOC, then run again")


def channel(pvname: str) -> Any:
    """Give pyepics's channel of this name, from any thread."""
    ca.use_initial_context()
    return ca.create_channel(pvname)


def ask(*pvs: Pv, count: int | None = None) -> list[Reply]:
    """Read the PVs afresh, in order and in one round trip; of arrays at most ``count`` elements."""
    # ophyd can only read one PV at a time, which would cost a trial more than its walk.
    requests, replies = [], []
    with ExitStack() as locks:
        for name in sorted({pv.pvname for pv in pvs}):
            locks.enter_context(_READING.setdefault(name, threading.Lock()))
        try:
            for pv in pvs:
                if not pv.connected:
                    raise disconnected(pv.pvname)
                _check_size(pv, count)
                chid = channel(pv.pvname)
                ftype = ca.promote_type(chid, use_time=True)
                ca.get_with_metadata(chid, ftype=ftype, count=count, wait=False)
                requests.append((chid, ftype))
            ca.flush_io()
            for pv, (chid, ftype) in zip(pvs, requests, strict=True):
                found = ca.get_complete_with_metadata(
                    chid, ftype=ftype, count=count, timeout=pv.reply_timeout
                )
                if found is None:
                    raise TimeoutError
                invalid = found["severity"] == AlarmSeverity.INVALID
                alarm = AlarmStatus(found["status"]).name if invalid else ""
                replies.append(Reply(pv.pvname, found["value"], alarm, found["timestamp"]))
        except EpicsError:
            raise
        except Exception as error:
            raise _explained(error, pv, count) from error
    return replies


def _explained(error: Exception, pv: Pv, count: int | None) -> EpicsError:
    if not (pv.connected and ca.isConnected(channel(pv.pvname))):
        return disconnected(pv.pvname)
    if isinstance(error, ca.ChannelAccessGetFailure):
        if error.status == _TOO_LARGE:
            return _too_large(pv, count, "its IOC, and of any gateway on the way")
        return EpicsError(f"{pv.pvname} could not be read: {ca.message(error.status)}")
    if isinstance(error, TimeoutError | UserWarning):  # pyepics warns of a time-out
        return EpicsError(f"{pv.pvname} gave no value within {pv.reply_timeout:g} s; check its IOC")
    return EpicsError(f"{pv.pvname} could not be read: {str(error).strip()}")


def _bytes(pv: Pv, count: int | None) -> int:
    element = ctypes.sizeof(dbr.Map[ca.field_type(channel(pv.pvname))])
    return min(count or pv.capacity, pv.capacity) * element + _HEADER_BYTES


def _too_large(pv: Pv, count: int | None, whose: str) -> EpicsError:
    return EpicsError(
        f"the array of {pv.pvname} is too large for Channel Access: set EPICS_CA_MAX_ARRAY_BYTES to "
        f"{_bytes(pv, count)} or more in the environment of {whose}"
    )


def _check_size(pv: Pv, count: int | None) -> None:
    """Raise if the answer would pass this process's own limit: the library drops it without a word."""
    if count and os.environ.get("EPICS_CA_AUTO_ARRAY_BYTES", "").upper() == "NO":
        limit = os.environ.get("EPICS_CA_MAX_ARRAY_BYTES", "").strip()
        if _bytes(pv, count) > max(int(limit) if limit.isdigit() else 0, _LEAST_ARRAY_BYTES):
            raise _too_large(pv, count, "this process, and of its IOC")


def ask_until(
    test: Callable[..., Any], *pvs: Pv, count: int | None = None, seconds: float = CACHE_LAG
) -> list[Reply]:
    """Ask until the replies pass ``test``, as they should at once but for a cache. Give the last anyway."""
    began = time.monotonic()
    while not test(*(replies := ask(*pvs, count=count))) and (waited := time.monotonic() - began) < seconds:
        time.sleep(min(0.002 + waited / 2, 0.1))
    return replies


def read(*pvs: Pv) -> list[Any]:
    """Give the values of `ask`, none of which may be in INVALID alarm."""
    return [reply.valid() for reply in ask(*pvs)]


def command(values: Mapping[WritablePv, ArrayLike]) -> None:
    """Put the values together, in order, and wait until the IOC has acted on all of them."""
    done = {pv: threading.Event() for pv in values}
    started = time.monotonic()
    for pv, value in values.items():
        pv.send(value, done[pv])
    for pv, event in done.items():
        if not event.wait(max(started + pv.reply_timeout - time.monotonic(), 0.0)):
            raise EpicsError(f"a put to {pv.pvname} did not complete within {pv.reply_timeout:g} s")


def write(values: Mapping[WritablePv, ArrayLike]) -> None:
    """Make the PVs hold the values, and prove it: EPICS truncates and clamps without a word."""
    command({pv: value for pv, value in values.items() if not np.array_equal(pv.sent, value)})
    # Unless told how many, an IOC makes room for a whole array's NELM, which may be past its limit.
    count = 1 + max(np.size(value) for value in values.values())

    def wrong(*replies: Reply) -> dict[WritablePv, ArrayLike]:
        pairs = zip(values.items(), replies, strict=True)
        return {pv: value for (pv, value), reply in pairs if reply.alarm or _difference(value, reply.value)}

    # What was sent before is sent again only if it has gone, as after a restart of the IOC.
    if again := wrong(*ask(*values, count=count)):
        command(again)
        replies = ask_until(lambda *replies: not wrong(*replies), *values, count=count)
        for value, reply in zip(values.values(), replies, strict=True):
            if difference := _difference(value, reply.valid()):
                raise EpicsError(f"{reply.pvname} {difference}")


def _difference(sent: ArrayLike, found: ArrayLike) -> str:
    wanted, held = np.atleast_1d(sent), np.atleast_1d(found)
    if held.size < wanted.size:
        return f"kept {held.size} of {wanted.size} points; raise its NELM or use shorter tables"
    if held[wanted.size :].any():  # past its end, an array reads as zeros
        return f"holds more than the {wanted.size} points that were written"
    held = held[: wanted.size]
    wrong = np.flatnonzero((held != wanted) & (held != wanted.astype(np.float32)))
    if not wrong.size:
        return ""
    k = wrong[0]
    where = f" at point {k}" if wanted.size > 1 else ""
    return (
        f"holds {held[k]:.9g}{where} after {wanted[k]:.9g} was written; "
        "check its DRVL and DRVH, and that nothing else writes to it"
    )
