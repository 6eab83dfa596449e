"""Commands that outlast a pause: a detector's readout, and the slow axis's move between two lines."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from bluesky.utils import FailedStatus, Msg, MsgGenerator, short_uid

from ..motion import as_future, until_done
from .stubs import call


def unfinished(sent: Sequence[tuple[Any, Any]]) -> str:
    """Name the devices whose status is not done. Raise for one that failed, as a RunEngine does only once."""
    for _, status in sent:
        if status and status.done and not status.success:  # a dry run has none
            raise FailedStatus(status) from status.exception()
    return " and ".join(device.name for device, status in sent if status and not status.done)


class Pending:
    """Commands that are waited for together. Their errors name the device."""

    def __init__(self) -> None:
        self._group = short_uid("pending")
        self._sent: list[tuple[Any, Any]] = []

    def send(self, command: str, device: Any, *args: Any) -> MsgGenerator[Any]:
        with self.naming(device):
            status = yield Msg(command, device, *args, group=self._group)
        self._sent.append((device, status))
        return status

    def wait(self, timeout: float | None = None) -> MsgGenerator[str]:
        """Wait for all that was sent, and name the devices that are late. A pause renews the ``timeout``."""
        with self.naming():
            for _, status in self._sent:
                if status and not status.done:
                    yield from call(partial(until_done, as_future(status), timeout=timeout))
                if status and not status.done:
                    return unfinished(self._sent)
            if self._sent:
                yield Msg("wait", None, group=self._group)
            return unfinished(self._sent)

    @contextmanager
    def naming(self, sent_to: Any = None) -> Iterator[None]:
        """Name the device whose status failed. One that fails at once is thrown into the plan, not sent."""
        try:
            yield
        except FailedStatus as failure:
            failed = (device for device, sent in self._sent if sent and sent.done and not sent.success)
            if (device := next(failed, sent_to)) is None:
                raise
            raise FailedStatus(f"{device.name} failed: {failure.__cause__}") from failure.__cause__
