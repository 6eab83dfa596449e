"""The progress of a whole fly scan, for the RunEngine's progress bar."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from ophyd.status import Status

T = TypeVar("T")


class Progress:
    """Triggered beside each line, it gives a status whose ``watch`` reports on the whole scan.

    The RunEngine shows a bar only for the statuses that it is waiting for, so each line needs one.
    """

    parent = None

    def __init__(self, name: str) -> None:
        self.name = name
        self.lines = 0
        self.flown = 0
        self._began: float | None = None
        self._line: tuple[Any, float] = None, 1.0

    def count(self, lines: Sequence[T]) -> Iterator[T]:
        """Yield a scan's lines, and count those that have been flown."""
        self.lines, self._began = len(lines), None
        for index, line in enumerate(lines):
            self.flown = index
            yield line

    def follow(self, status: Any, duration: float) -> list["Progress"]:
        """Note the motor's status for a line of so many seconds. Return what to trigger beside it."""
        self._line = status, duration
        return [self] if self.lines else []

    def trigger(self) -> Status:
        line, duration = self._line
        flown = self.flown
        started = time.monotonic()
        began = self._began = self._began or started

        def report(watcher: Callable[..., None]) -> None:
            now = time.monotonic()
            current = flown + min((now - started) / duration, 1.0)
            period = (started - began) / flown if flown else duration  # seconds a line, turns included
            times = {"time_elapsed": now - began, "time_remaining": (self.lines - current) * period}
            counts = {"current": current, "initial": 0, "target": self.lines, "unit": "line", "precision": 1}
            watcher(name=self.name, fraction=1 - current / self.lines, **counts, **times)

        return _Following(line, report)


class _Following(Status):
    """Ends with a line's status, and reports whenever that does. A failure is left to that status."""

    def __init__(self, line: Any, report: Callable[[Callable[..., None]], None]) -> None:
        super().__init__()
        self._line, self._report = line, report
        line.add_callback(lambda _: self.set_finished())

    def watch(self, func: Callable[..., None]) -> None:
        self._report(func)
        self._line.watch(lambda **_: self._report(func))
