"""One NI board: its tasks, its errors in plain words, and what the devices on it share."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ophyd import Component as Cpt
from ophyd import Signal

from ..pending import PendingDevice

_UNDERFLOW = "the board ran out of samples and stopped; lower the rate, or raise the driver's buffer"
_BUS_TOO_SLOW = "the board ran out of samples, as the bus did not refill its FIFO in time; lower the rate"
_REMEDIES = {
    -50103: "another task is using that part of the board; end its program, or destroy() the old device",
    -89136: "the board cannot route that signal; see Device Routes in NI MAX, or give the driver a clock_pin",
    -89137: "another task is using that pin or route; end its program, or choose another pin",
    -200220: "NI-DAQmx knows no board of that name; NI MAX, or nilsdev on Linux, lists them",
    -200290: _UNDERFLOW,
    -200016: _BUS_TOO_SLOW,
    -200018: _BUS_TOO_SLOW,
    -200621: _BUS_TOO_SLOW,
}


class NIError(RuntimeError):
    """NI-DAQmx is missing, or the board refused or failed."""


class DaqBoard:
    """The board that NI-DAQmx calls ``name``. Its tasks end with this object, or with the process."""

    def __init__(self, name: str) -> None:
        try:
            import nidaqmx
            import nidaqmx.stream_readers
            import nidaqmx.stream_writers
            import nidaqmx.system
        except ImportError:
            raise NIError('the NI devices need nidaqmx: run pip install "alpha-ilc-bluesky[ni]"') from None
        self.name = name
        self.daq = nidaqmx
        self.constants = nidaqmx.constants
        self.lock = threading.RLock()
        self._tasks: dict[int, Any] = {}
        weakref.finalize(self, _close_all, self._tasks, self.lock, nidaqmx.errors.Error)

    def terminal(self, name: str) -> str:
        """Return the full name of a terminal, such as ``PFI8`` or ``ao/SampleClock``."""
        return f"/{self.name}/{name}"

    @contextmanager
    def doing(self, what: str) -> Iterator[None]:
        """Hold the board, and turn any error of NI-DAQmx into one line that begins with ``what``."""
        errors = self.daq.errors
        try:
            with self.lock:
                yield
        except (errors.DaqNotFoundError, errors.DaqNotSupportedError):
            raise NIError(
                "NI's driver, NI-DAQmx, is not installed; "
                "on Windows or Linux, run python -m nidaqmx installdriver"
            ) from None
        except errors.DaqError as error:
            said = " ".join(str(error).split("Task Name:")[0].split("Status Code:")[0].split())
            problem = _REMEDIES.get(error.error_code, said)
            raise NIError(f"{what} on {self.name}: {problem} (NI-DAQmx error {error.error_code})") from error

    @contextmanager
    def task(self, *, keep: bool = False) -> Iterator[Any]:
        """Yield a new task. It ends with the block, unless it is to be kept and the block succeeds."""
        task = self.daq.Task()
        self._tasks[id(task)] = task
        try:
            yield task
        except BaseException:
            keep = False
            raise
        finally:
            if not keep:
                self.close(task)

    def close(self, task: Any) -> None:
        """End a task, unless it has been ended. Outputs stay as they are."""
        if self._tasks.pop(id(task), None) is not None:
            with suppress(self.daq.errors.Error):  # a failed task reports its failure once more
                task.close()


def _close_all(tasks: dict[int, Any], lock: threading.RLock, error: type[Exception]) -> None:
    with lock:
        while tasks:
            with suppress(error):
                tasks.popitem()[1].close()


class BoardDevice(PendingDevice):
    """A device on a `DaqBoard`."""

    simulated = Cpt(Signal, value=False, kind="config")

    def __init__(self, board: DaqBoard, *, name: str) -> None:
        super().__init__(name=name)
        self.board = board
        with board.doing(f"{name} cannot connect"):
            self.simulated.put(bool(board.daq.system.Device(board.name).is_simulated))
