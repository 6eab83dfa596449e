"""The timing of one walk, and the readings that are taken during it."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ..core import Walk
from .calls import begin
from .following import Excursion, FollowingError

# Seconds that a read may take, even when its answer is overdue.
_READ_TIME = 0.04


class RunningWalk:
    """A walk under way. Making one triggers the driver; it then gives ``check`` a reading at each `poll`.

    Attributes
    ----------
    ended, instant
        The driver's status, and whether the walk was over as soon as it was triggered.
    lead
        Seconds by which the walk may have begun before `started`.
    trip, tripped_at
        Why the monitor has tripped, which stops the walk, or "" if it has not; and when.
    """

    def __init__(self, driver: Any, walk: Walk, now: Callable[[], float]) -> None:
        self.walk = walk
        self._driver = driver
        self._now = now
        before = now()
        self.ended = begin(driver, "trigger")
        self._triggered, self.instant = now(), self.ended.done()
        self.lead = 0.0 if hasattr(driver, "started") else self._triggered - before
        self.check: FollowingError | Excursion | None = None
        self.trip, self.tripped_at = "", math.inf
        self._interval = min(max(0.1 / max(*map(abs, walk.ramp), 1.0), 0.004), 0.02)
        self._reading: Future[float] | None = None
        self._asked = self._waited = 0.0
        self._lasted: float | None = None

    @property
    def started(self) -> float:
        """When the walk began, by the clock; infinite while the driver says that it has not."""
        started = getattr(self._driver, "started", self._triggered)
        return math.inf if started is None else started

    @property
    def elapsed(self) -> float:
        """Seconds for which the driver has walked, as far as the clock can tell."""
        return max(self._now() - self.started, 0.0) if self._lasted is None else self._lasted

    @property
    def age(self) -> float:
        """The best estimate of the seconds since the walk began."""
        return max(self._now() - self.started, 0.0) + self.lead / 2

    def close(self) -> None:
        """Note that the outputs have come to rest."""
        self._lasted = self.elapsed

    def poll(
        self, read: Callable[[], Future[float]], wait: Callable[[list[Future[Any]], float], None], most: float
    ) -> None:
        """Wait for the next reading, but at most one interval or ``most`` seconds. It may set `trip`."""
        interval = min(self._interval, max(most, 5e-4))
        if self._reading is None:
            wait([self.ended], interval)
            if self.check is not None and not self.ended.done():
                self._asked = self.elapsed
                self._waited = 0.0
                self._reading = read()
            return
        wait([self.ended, self._reading], interval)
        if self.check is None or self.ended.done():
            return
        if self._reading.done():
            trip = self.check.take_reading(self._reading.result(), self._asked, self.elapsed)
            self._reading = None
        else:
            # Counted in polls, so that a pause of the whole process is not held against the sensor.
            self._waited += interval
            trip = self.check.overdue(self.elapsed)
            trip = trip if trip == "limit" or self._waited >= _READ_TIME else ""
        if trip:
            self.trip, self.tripped_at = trip, self.elapsed
