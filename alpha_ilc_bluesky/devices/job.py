"""The motor's one model of concurrency: each job is a plain function, on a thread of its own."""

import atexit
import logging
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import cache
from typing import Any

from ..motion import Claim, in_background, must_not_wait, stop_now

logger = logging.getLogger(__name__)


class Stopped(RuntimeError):
    """`Job.stop` cut the job short."""


class Job:
    """Has the driver from its making until its end, and leaves it stopped if it ends early.

    The first of its ``devices`` is the driver. It takes the place of the ``previous`` job of the same motor,
    which must have been told to stop.
    """

    _claim: Claim
    ended: threading.Event

    def __init__(self, devices: Sequence[Any], user: str, previous: "Job | None") -> None:
        self._claim = Claim(devices[0], user, borrow=True, after=previous._claim if previous else None)
        self._devices, self._before = devices, previous.ended if previous else None
        self._stop: Future[bool] = Future()  # its result is the `success` that stop was given
        self._lock, self._thread = threading.Lock(), threading.current_thread()
        self.ended = threading.Event()

    def start(self, work: Callable[[], None], finish: Callable[[Exception | None], None]) -> None:
        """Run ``work``, give the driver back, and call ``finish`` with the error, if any."""
        _stopped_at_exit().add(self)
        in_background(lambda: finish(self._run(work)))

    def stop(self, success: bool) -> None:
        """Hold the mover at once, and wait a moment for the job to give the driver back."""
        with self._lock:
            if self.ended.is_set() or self._stop.done():
                return
            self._stop.set_result(success)
        self._halt()
        if self._thread is not threading.current_thread() and not must_not_wait(
            *self._devices, method="stop"
        ):
            self.ended.wait(1.0)

    @property
    def stopping(self) -> bool:
        return self._stop.done()

    def end(self) -> None:
        """Give the driver back."""
        with self._lock:
            self._claim.release()
            self.ended.set()

    def wait(self, future: Future[Any], seconds: float) -> bool:
        """Tell whether ``future`` finished in time. Raise its error, or `Stopped`."""
        wait([future, self._stop], seconds, FIRST_COMPLETED)
        if self._stop.done():
            raise Stopped(f"{self._claim.user} was stopped")
        if done := future.done():
            future.result()
        return done

    def sleep(self, seconds: float) -> None:
        self.wait(Future(), seconds)

    def _run(self, work: Callable[[], None]) -> Exception | None:
        self._thread, error = threading.current_thread(), None
        try:
            if self._before is not None:
                self._before.wait()
            self.sleep(0)
            work()
        except Exception as caught:
            error = caught
            self._halt()
        self.end()
        if error is not None and self._stop.done():  # a driver may fail its status when it is stopped
            return None if self._stop.result() else Stopped(f"{self._claim.user} was stopped")
        return error

    def _halt(self) -> None:
        for device in self._devices:
            try:
                stop_now(device)
            except Exception:  # the error that ended the job matters more
                logger.exception("Could not stop %s", device.name)


@cache
def _stopped_at_exit() -> weakref.WeakSet[Job]:
    """Return the jobs to stop when Python exits, lest a driver walk on unwatched.

    It is first called once devices have connected, so the jobs are stopped before those are closed.
    """
    jobs: weakref.WeakSet[Job] = weakref.WeakSet()

    @atexit.register
    def stop_all() -> None:
        for job in list(jobs):
            job.stop(False)

    return jobs
