"""Have the RunEngine stop devices that it would otherwise leave running."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from ..motion import stop_device

logger = logging.getLogger(__name__)


class Brake:
    """Stops a driver and a sensor whenever the RunEngine is interrupted.

    On a pause, a suspension, an abort or a halt, the RunEngine stops what it has ``set``, but not what it has
    only triggered; and after a halt a plan can send no message. So the plan sets this object once.

    Attributes
    ----------
    pending
        Statuses of the work under way, with their devices.
    abandoned
        The statuses that were pending at the last cut.
    interruptions, cuts
        How often the RunEngine was interrupted, and how often that stopped work under way.
    forced
        Whether to stop the devices even if no pending status shows that they are at work.
    held
        Whether the last pause or suspension has not yet been resumed.
    """

    name = "ilc_brake"
    parent = None

    def __init__(self, devices: Sequence[Any]) -> None:
        self._devices = devices
        self.pending: list[tuple[Any, Any]] = []
        self.abandoned: list[Any] = []
        self.interruptions = self.cuts = 0
        self.held = self.forced = False

    @property
    def busy(self) -> bool:
        return not all(status.done for _, status in self.pending)

    def set(self, value: object) -> "_Done":
        return _Done()

    async def stop(self, success: bool = True) -> None:
        self.interruptions += 1
        if not self.forced and not self.busy:
            return
        self.cuts += 1
        self.abandoned = [status for _, status in self.pending]
        for device in self._devices:
            try:
                await stop_device(device)
            except Exception:  # the other device must still be stopped, and the first error kept
                logger.exception("Could not stop %s", device.name)

    def pause(self) -> None:
        self.held = True

    def resume(self) -> None:
        self.held = False


class _Done:
    done = success = True

    def add_callback(self, callback: Callable[[Any], None]) -> None:
        callback(self)

    def exception(self, timeout: float | None = 0.0) -> None:
        return None
