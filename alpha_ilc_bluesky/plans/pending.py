"""Commands that outlast a pause: a detector's readout, and the slow axis's move between two lines."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from bluesky.utils import FailedStatus, Msg, MsgGenerator, short_uid


def until_done(statuses: Sequence[Any], timeout: float | None) -> MsgGenerator[bool]:
    """Wait for statuses, and tell whether all are done. A pause starts the ``timeout`` afresh."""
    expired = False

    async def wait() -> None:
        nonlocal expired
        loop, changed = asyncio.get_running_loop(), asyncio.Event()
        for status in statuses:
            status.add_callback(lambda _: loop.call_soon_threadsafe(changed.set))
        try:
            async with asyncio.timeout(timeout):
                while not _done(statuses):
                    await changed.wait()
                    changed.clear()
        except TimeoutError:
            expired = True

    while not (expired or _done(statuses)):
        yield Msg("wait_for", None, [wait])
    return _done(statuses)


def _done(statuses: Sequence[Any]) -> bool:
    return all(status is None or status.done for status in statuses)  # a dry run has none


class Pending:
    """Commands to several devices, by default all the same one. Its errors name the device."""

    def __init__(self, command: str) -> None:
        self._command, self._group = command, short_uid(command)
        self._sent: list[tuple[Any, Any]] = []

    def send(self, device: Any, *args: Any, command: str = "") -> MsgGenerator[Any]:
        with self.naming(device):
            status = yield Msg(command or self._command, device, *args, group=self._group)
        self._sent.append((device, status))
        return status

    def wait(self, timeout: float | None = None) -> MsgGenerator[list[Any]]:
        """Wait for all that was sent. Return the devices that were not done in time."""
        with self.naming():
            if (yield from until_done([status for _, status in self._sent], timeout)):
                yield Msg("wait", None, group=self._group)
        return [device for device, status in self._sent if not _done([status])]

    def excuse(self, timeout: float) -> MsgGenerator[list[Any]]:
        """Wait likewise, for statuses that may fail because their devices were stopped."""
        for _ in self._sent:
            with suppress(FailedStatus):
                return (yield from self.wait(timeout))
        return []

    @contextmanager
    def naming(self, sent_to: Any = None) -> Iterator[None]:
        """Name the device whose status failed. One that fails at once is thrown into the plan, not sent."""
        try:
            yield
        except FailedStatus as failure:
            failed = (
                device for device, status in self._sent if status and status.done and not status.success
            )
            if (device := next(failed, sent_to)) is None:
                raise
            raise FailedStatus(f"{device.name} failed: {failure.__cause__}") from failure.__cause__
