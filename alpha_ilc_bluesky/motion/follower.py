"""Read the sensor during one walk, on threads that do not need the RunEngine's loop."""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

from .calls import in_background, stop_now
from .pace import Pace

logger = logging.getLogger(__name__)

# Seconds that a read may take, even when its answer is overdue.
_ANSWER = 0.04


class Follower:
    """Gives `Pace` its readings until the walk has ended, and stops ``devices`` as soon as it objects.

    The first device is the driver. ``read`` returns the position as `Pace` counts it.

    Attributes
    ----------
    verdict, tripped_at
        Why it stopped the walk, or "" if it did not; and when.
    instant
        Whether the walk was over as soon as it was triggered.
    """

    def __init__(
        self, pace: Pace, read: Callable[[], float], devices: Sequence[Any], status: Future[None]
    ) -> None:
        self.pace, self._read, self._devices = pace, read, devices
        self.verdict, self.instant = "", status.done()
        self.tripped_at = math.inf
        self._triggered = time.monotonic()
        self._poll = min(max(0.1 / pace.speed, 0.004), 0.02)
        self._asked: float | None = None  # when the read that is under way began
        self._lasted: float | None = None
        self._over, self._stopping = threading.Event(), threading.Lock()
        status.add_done_callback(lambda _: self._end())
        if not self.instant:
            in_background(self._follow)
            in_background(self._guard)

    @property
    def elapsed(self) -> float:
        """Seconds for which the driver has walked, as far as the clock can tell."""
        if self._lasted is not None:
            return self._lasted
        return max(time.monotonic() - self.started, 0.0)

    @property
    def started(self) -> float:
        """When the walk began by ``time.monotonic()``; infinite while the driver says that it has not."""
        started = getattr(self._devices[0], "started", self._triggered)
        return math.inf if started is None else started

    def close(self) -> None:
        """Stop following, once any stop that it has begun is complete."""
        with self._stopping:
            self._end()

    def abandon(self) -> None:
        """Stop following, without waiting."""
        self._end()

    def _end(self) -> None:
        self._lasted = self.elapsed
        self._over.set()

    def _follow(self) -> None:
        while not self._over.wait(self._poll):
            self._asked = asked = self.elapsed
            reading = self._read()
            self._asked = None
            if not self._over.is_set() and (verdict := self.pace.take(reading, asked, self.elapsed)):
                self._trip(verdict)

    def _guard(self) -> None:
        """Stop the walk if a read is not answered in time.

        The wait is counted in turns of this loop, so that a pause of the whole process, as for a collection
        of garbage, is not held against the sensor.
        """
        asked, waited = None, 0.0
        while not self._over.wait(self._poll):
            before, asked = asked, self._asked
            waited = waited + self._poll if asked is not None and asked == before else 0.0
            verdict = self.pace.overdue(self.elapsed) if waited else ""
            if verdict == "limit" or (verdict and waited >= _ANSWER):
                self._trip(verdict)

    def _trip(self, verdict: str) -> None:
        with self._stopping:
            if self._over.is_set():
                return
            self.verdict, self.tripped_at = verdict, self.elapsed
            for device in self._devices:
                try:
                    stop_now(device)
                except Exception:  # the other device must still be stopped
                    logger.exception("Could not stop %s", device.name)
                self._end()
