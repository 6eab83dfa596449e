"""What the EPICS devices share: a worker thread, bounded waits, stopping, and PV names."""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ophyd import Component, Device, DeviceStatus, get_cl

from ...core import Walk
from ...values import positive
from ..signals import finished
from .settings import Setting
from .signals import EpicsError, Pv, Reply, ask, await_connection, disconnected

from epics import ca


class Renamable(Component):
    """A component whose PV the device's ``pvs`` argument can replace."""

    def maybe_add_prefix(self, instance: "EpicsDevice", kw: str, suffix: Any) -> Any:
        if kw == "suffix" and self.attr in instance.pvs:
            return instance.pvs[self.attr]
        return super().maybe_add_prefix(instance, kw, suffix)


class JobStopped(RuntimeError):
    """``stop`` cut a job short."""


class EpicsDevice(Device):
    """A device whose ``prepare`` and ``trigger`` run in turn on a thread of its own.

    Attributes
    ----------
    fault
        The error with which the hardware failed the last walk; None if it did not, or was only stopped.
    """

    def __init__(
        self,
        prefix: str,
        *,
        name: str,
        settings: Mapping[str, Any],
        timeout: float,
        pvs: Mapping[str, str] | None = None,
        **kwargs: Any,
    ) -> None:
        if (layer := get_cl().name) != "pyepics":
            raise EpicsError(
                f"{name} needs ophyd's pyepics control layer, but {layer} is in use; "
                "unset OPHYD_CONTROL_LAYER, or set it to pyepics, and start Python again"
            )
        self.timeout, self.pvs = positive("timeout", timeout), dict(pvs or {})
        known = [key for key in self.component_names if isinstance(getattr(type(self), key), Renamable)]
        if unknown := sorted(set(self.pvs) - set(known)):
            raise ValueError(f"pvs has no key {unknown[0]!r}; the keys are: {', '.join(known) or 'none'}")
        # Refuse bad settings first: ophyd can crash if signals are dropped while they connect.
        for key, value in settings.items():
            Setting(name=f"{name}_{key}", **getattr(type(self), key).kwargs).check_value(value)
        super().__init__(prefix, name=name, connection_timeout=timeout, **kwargs)
        for key, value in settings.items():
            getattr(self, key).put(value)
        self._channels = [walk.item for walk in self.walk_signals() if isinstance(walk.item, Pv)]
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=name)
        self._thread: threading.Thread | None = None
        self._changed = threading.Event()
        self._stops: list[bool] = []  # of the jobs now queued: the `success` of each stop since
        self._job_stops = self._stops
        self._lost: str | None = None
        self._prepared: Walk | None = None
        self.fault: EpicsError | None = None
        self._due = False  # a prepare has been asked for, and not yet used up
        self._used = False  # since the last stop or staging
        for pv in self._channels:
            pv.reply_timeout = timeout
            pv.subscribe(self._on_connection, event_type=pv.SUB_META, run=False)

    def prepare(self, walk: Walk) -> DeviceStatus:
        """Get ready for a walk: a driver loads it and ramps to its first voltages, a sensor arms."""

        def job() -> None:
            self._prepared = self.fault = None
            self._prepare(walk)
            self._prepared = walk

        self._due = True
        return self._submit(job)

    def trigger(self) -> DeviceStatus:
        """Play the prepared walk, or wait for its capture. With none, as in a baseline, do nothing."""
        if not self._due:
            return finished(self)

        def job() -> None:
            walk, self._prepared = self._prepared, None
            if walk is not None:  # else the prepare failed, and its own status says why
                self._trigger(walk)

        self._due = False
        return self._submit(job)

    def stage(self) -> list[object]:
        """Connect, so that a wrong prefix shows before the run opens."""
        await_connection(*self._channels)
        self._used = False  # a walk already under way is not this plan's to stop
        return super().stage()

    def unstage(self) -> list[object]:
        """Stop. After an abort, the RunEngine only unstages a device that it has triggered but not set."""
        try:
            if self._used:
                self.stop(success=True)
        finally:
            unstaged = super().unstage()
        return unstaged

    def stop(self, *, success: bool = False) -> None:
        """Stop the hardware, and return once it has stopped or its IOC is known to be gone.

        Pending statuses finish well if ``success`` is true, and fail otherwise.
        """
        self._used = self._due = False
        self._stops.append(success)
        self._stops = []
        self._changed.set()
        try:
            if threading.current_thread() is self._thread:  # called back by one of our statuses
                self._halt()
            else:
                self._worker.submit(self._halt).result()
        except EpicsError as error:
            if self.connected:
                raise
            self.log.warning("%s could not be told to stop: %s", self.name, error)

    def destroy(self) -> None:
        """Disconnect, and end the worker thread."""
        self._stops.append(False)
        self._changed.set()
        self._worker.shutdown()
        super().destroy()
        ca.flush_io()

    def _prepare(self, walk: Walk) -> None:
        raise NotImplementedError

    def _trigger(self, walk: Walk) -> None:
        raise NotImplementedError

    def _halt(self) -> None:
        """Bring the hardware to rest. Runs on the worker, after any job that was cut."""
        raise NotImplementedError

    def _submit(self, job: Callable[[], None]) -> DeviceStatus:
        # After a failure ophyd would call ``stop``, which waits for the very thread that reports it.
        status, stops = DeviceStatus(self, call_stop_on_failure=False), self._stops
        self._used = True

        def run() -> None:
            self._thread, self._job_stops = threading.current_thread(), stops
            try:
                self._raise_if_stopped()
                job()
            except Exception as error:
                if isinstance(error, EpicsError):
                    self.fault = error
                if not (isinstance(error, JobStopped) and stops[0]):
                    status.set_exception(error)
                    return
            status.set_finished()

        self._worker.submit(run)
        return status

    def _raise_if_stopped(self) -> None:
        if self._job_stops:
            raise JobStopped(f"{self.name} was stopped before it had finished")

    def _wake_on(self, *pvs: Pv) -> None:
        """Let monitors end the pauses of ``_wait``. Their values, which may be stale, are not used."""
        for pv in pvs:
            pv.subscribe(lambda **_: self._changed.set(), run=False)

    def _on_connection(self, *, obj: Pv, connected: bool, **_: Any) -> None:
        if not connected:
            self._lost = obj.pvname
            self._changed.set()

    def _connect(self) -> None:
        """Wait for every PV, and count disconnections from now on."""
        await_connection(*self._channels)
        self._lost = None

    def _check_link(self, pv: Pv) -> None:
        """Raise if an IOC went away since ``_connect``. If it is back, it has forgotten the walk."""
        if lost := (self._lost if pv.connected else pv.pvname):
            raise disconnected(lost)

    def _wait(
        self,
        *pvs: Pv,
        until: Callable[..., Any],
        to: str,
        after: float = 0.0,
        stoppable: bool = True,
        count: int | None = None,
    ) -> list[Reply]:
        """Give the first fresh replies that pass ``until``. Wait at most ``after`` plus the time-out."""
        deadline = time.monotonic() + after + self.timeout
        while True:
            late = time.monotonic() > deadline
            self._changed.clear()
            if stoppable:
                self._raise_if_stopped()
            self._check_link(pvs[0])
            if until(*(replies := ask(*pvs, count=count))):
                return replies
            if late:
                raise EpicsError(f"{pvs[0].pvname} did not {to} within {after + self.timeout:.3g} s")
            self._changed.wait(0.05)
