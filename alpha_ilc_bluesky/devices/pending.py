"""A device that does one job at a time."""

from ophyd import Device, DeviceStatus

from ..motion import Axis


class PendingDevice(Device):
    """A device with at most one pending status. A subclass's ``stop`` must end it."""

    def __init__(self, *, name: str) -> None:
        super().__init__(name=name)
        self._pending: DeviceStatus | None = None
        self._found_pending: DeviceStatus | None = None

    def stage(self) -> list[object]:
        self._found_pending = self._pending
        return super().stage()

    def unstage(self) -> list[object]:
        """Stop, unless the job in hand is someone else's: an axis's, or one begun before staging."""
        earlier = self._pending is not None and self._pending is self._found_pending
        if not earlier and not Axis.has_job(self):
            self.stop(success=True)
        return super().unstage()

    def _begin(self) -> DeviceStatus:
        self._pending = DeviceStatus(self, call_stop_on_failure=False)
        return self._pending

    def _end(self, problem: Exception | None = None) -> None:
        status, self._pending = self._pending, None
        if status is not None:
            status.set_exception(problem) if problem else status.set_finished()
