"""PVs that trust nothing: fresh reads, checked alarms, and writes that are read back."""

import threading
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from ophyd import EpicsSignal, EpicsSignalRO
from ophyd.signal import EpicsSignalBase
from ophyd.utils.epics_pvs import AlarmSeverity, AlarmStatus

from epics import ca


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

    patience = 5.0

    def get(self, **_: Any) -> Any:
        return self.read()[self.name]["value"]

    def read(self) -> dict[str, Any]:
        await_connection(self)
        (reply,) = ask(self)
        return {self.name: {"value": reply.valid(), "timestamp": reply.timestamp}}


class Readback(Pv, EpicsSignalRO):
    """A PV that the hardware writes."""


class Setpoint(Pv, EpicsSignal):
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
    deadline = time.monotonic() + pvs[0].patience
    while missing := [pv.pvname for pv in pvs if not pv.connected]:
        if time.monotonic() > deadline:
            others = f" and {len(missing) - 1} more" if missing[1:] else ""
            raise EpicsError(
                f"{missing[0]}{others} did not connect within {pvs[0].patience:g} s; "
                "check the prefix, EPICS_CA_ADDR_LIST, and that the IOC runs"
            )
        time.sleep(0.01)


def disconnected(pvname: str) -> EpicsError:
    return EpicsError(f"{pvname} disconnected; check its IOC, then run again")


def ask(*pvs: Pv, count: int | None = None) -> list[Reply]:
    """Read the PVs afresh, in order and in one round trip; of arrays at most ``count`` elements."""
    # ophyd can only read one PV at a time, which would cost a trial more than its walk.
    ca.use_initial_context()
    requests, replies = [], []
    try:
        for pv in pvs:
            if not pv.connected:
                raise ConnectionError
            channel = ca.create_channel(pv.pvname)
            options = {"ftype": ca.promote_type(channel, use_time=True), "count": count}
            ca.get_with_metadata(channel, wait=False, **options)
            requests.append((channel, options))
        ca.flush_io()
        for pv, (channel, options) in zip(pvs, requests, strict=True):
            found = ca.get_complete_with_metadata(channel, timeout=pv.patience, **options)
            if found is None:
                raise TimeoutError
            alarm = AlarmStatus(found["status"]).name if found["severity"] == AlarmSeverity.INVALID else ""
            replies.append(Reply(pv.pvname, found["value"], alarm, found["timestamp"]))
    except Exception as error:
        if not (pv.connected and ca.isConnected(ca.create_channel(pv.pvname))):
            raise disconnected(pv.pvname) from None
        raise EpicsError(f"{pv.pvname} gave no value within {pv.patience:g} s; check its IOC") from error
    return replies


def read(*pvs: Pv, count: int | None = None) -> list[Any]:
    """Give the values of `ask`, none of which may be in INVALID alarm."""
    return [reply.valid() for reply in ask(*pvs, count=count)]


def command(values: Mapping[Setpoint, ArrayLike]) -> None:
    """Put the values together, in order, and wait until the IOC has acted on all of them."""
    done = {pv: threading.Event() for pv in values}
    started = time.monotonic()
    for pv, value in values.items():
        pv.send(value, done[pv])
    for pv, event in done.items():
        if not event.wait(max(started + pv.patience - time.monotonic(), 0.0)):
            raise EpicsError(f"a put to {pv.pvname} did not complete within {pv.patience:g} s")


def write(values: Mapping[Setpoint, ArrayLike]) -> None:
    """Make the PVs hold the values, and prove it: EPICS truncates and clamps without a word."""
    command({pv: value for pv, value in values.items() if not np.array_equal(pv.sent, value)})
    # What was sent before is sent again only if it has gone, as after a restart of the IOC.
    wrong = {
        pv: value
        for (pv, value), reply in zip(values.items(), ask(*values), strict=True)
        if reply.alarm or _difference(value, reply.value)
    }
    if wrong:
        command(wrong)
        for (pv, value), found in zip(wrong.items(), read(*wrong), strict=True):
            if difference := _difference(value, found):
                raise EpicsError(f"{pv.pvname} {difference}")


def _difference(sent: ArrayLike, found: ArrayLike) -> str:
    wanted, held = np.atleast_1d(sent), np.atleast_1d(found)
    if held.size < wanted.size:
        return f"kept {held.size} of {wanted.size} points; raise its NELM or use shorter tables"
    # A gateway pads an array with zeros up to NELM.
    if held[wanted.size :].any():
        return f"holds {held.size} points after {wanted.size} were written"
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
