"""Who has an axis: a job on its worker thread, or a plan that has claimed it."""

import atexit
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from .calls import must_not_wait, stop_all
from .contract import PiezoDriver
from .monitor import Setup
from .worker import Worker

T = TypeVar("T")


class DriverBusyError(RuntimeError):
    """A plan or a motor is using the driver already. It carries on undisturbed."""


class Stopped(RuntimeError):
    """`Job.stop` cut the job short. ``success`` is what it was given."""

    def __init__(self, message: str, success: bool = False) -> None:
        super().__init__(message)
        self.success = success


@dataclass(eq=False)
class Claim:
    """A plan's sole use of an axis, between its jobs too.

    Attributes
    ----------
    travel
        The limits that bind a motor while this plan commands it, in the sensor's m.
    commanding, paused
        A motor may use the axis while the plan is sending it a command, and while the plan is paused.
    """

    user: str
    travel: tuple[float, float]
    commanding: bool = False
    paused: bool = False


class Job(Future[T]):
    """A function that has the axis, or is queued for it.

    Attributes
    ----------
    background
        Whether it gives way to any other user.
    stopping
        Done once `stop` has been called, with its ``success``.
    devices, active
        The driver and the sensor, and those of them that have been commanded and are not yet at rest.
    lock
        Held while `stop` stops them. The job cannot end meanwhile, so no stop can reach the next job's walk.
    """

    def __init__(
        self, user: str, background: bool, devices: list[Any], interrupt: Callable[["Job[Any]", bool], None]
    ) -> None:
        super().__init__()
        self.user = user
        self.background = background
        self.devices = devices
        self._interrupt = interrupt
        self.stopping: Future[bool] = Future()
        self.active: list[Any] = []
        self.lock = threading.RLock()

    def stop(self, success: bool = False) -> None:
        """Hold the mover at once, and wait a moment for the job to end with `Stopped`."""
        self._interrupt(self, success)

    def check(self) -> None:
        if self.stopping.done():
            raise Stopped(f"{self.user} was stopped", self.stopping.result())


class JobQueue(ABC):
    """The part of an `Axis` that any thread may call. Its worker does not need the RunEngine's loop.

    Attributes
    ----------
    parked
        Why jobs are refused, or "".
    """

    def __init__(self, driver: PiezoDriver) -> None:
        self.driver, self.parked = driver, ""
        self._worker, self._lock = Worker("alpha-ilc axis"), threading.RLock()
        self._claim: Callable[[], Claim | None] = lambda: None  # weak, in case its plan is abandoned
        self._newest: Job[Any] | None = None

    @property
    def user(self) -> str | None:
        """Who has the axis: a job in the foreground, or else a plan that is not paused."""
        with self._lock:
            if (job := self._newest) and not job.background and not job.stopping.done():
                return job.user
            return claim.user if (claim := self._claim()) and not claim.paused else None

    def require_free(self, user: str) -> None:
        """Raise unless a plan could claim the axis now."""
        self._admit(user, None, motor=False)

    def claim(self, claim: Claim) -> None:
        """Keep other users out until `release`."""
        with self._lock:
            self._admit(claim.user, None, motor=False)
            self._claim, job = weakref.ref(claim), self._newest
        if job:
            job.stop()

    def release(self, claim: Claim) -> None:
        with self._lock:
            if self._claim() is claim:
                self._claim = lambda: None

    def resume(self, claim: Claim) -> bool:
        """End a claim's pause, unless a motor is still moving. Tell whether the plan has the axis."""
        with self._lock:
            claim.paused = claim.paused and self.user is not None
            return not claim.paused

    def submit(
        self,
        user: str,
        setup: Setup,
        work: Callable[[Any], T],
        *,
        claim: Claim | None = None,
        background: bool = False,
        parked_ok: bool = False,
    ) -> Job[T]:
        """Queue ``work(axis)`` under a plan's ``claim``, or else as a motor's. Raise if the axis is taken."""
        job: Job[T] = Job(user, background, [self.driver, setup.sensor], self._interrupt)
        with self._lock:
            self._admit(user, claim, motor=claim is None and not background, parked_ok=parked_ok)
            if claim is None and (plan := self._claim()) and not plan.paused:
                setup = setup.within(plan.travel)
            previous, self._newest = self._newest, job
            self._worker.submit(lambda: self._run_job(job, setup, work), job)
        _stopped_at_exit().add(job)
        if previous:
            previous.stop()
        return job

    def _admit(self, user: str, claim: Claim | None, *, motor: bool, parked_ok: bool = False) -> None:
        if self.parked and not parked_ok:
            raise RuntimeError(self.parked)
        with self._lock:
            job, plan = self._newest, self._claim()
            other = job.user if job and not job.background and not job.stopping.done() else None
            if other is None and plan and plan is not claim:
                other = None if motor and (plan.paused or plan.commanding) else plan.user
        del plan  # a traceback must not keep the claim alive
        if other:
            raise DriverBusyError(
                f"{user} cannot use {self.driver.name}: {other} is using it; wait for that, or stop it"
            )

    def _run_job(self, job: Job[T], setup: Setup, work: Callable[[Any], T]) -> T:
        self._job = job
        try:
            job.check()
            return self._execute(setup, work)
        except Exception:
            self.halt()
            job.check()  # a driver may fail its status when it is stopped
            raise
        finally:
            with job.lock, self._lock:
                job.active = []
                self._newest = None if self._newest is job else self._newest
            del self._job

    def _interrupt(self, job: Job[Any], success: bool) -> None:
        with self._lock:
            if job.done() or job.stopping.done():
                return
            job.stopping.set_result(success)
        with job.lock:
            stop_all(job.active)
        on_worker = threading.current_thread() is self._worker.thread
        if not on_worker and not must_not_wait(*job.devices, method="stop"):
            wait([job], 1.0)

    def halt(self) -> None:
        """In a job, stop what it has under way."""
        stop_all(self._job.active)
        self._job.active = []

    @abstractmethod
    def _execute(self, setup: Setup, work: Callable[[Any], T]) -> T: ...


@cache
def _stopped_at_exit() -> weakref.WeakSet[Job[Any]]:
    """Return the jobs to stop when Python exits, lest a driver walk on with no monitor.

    It is first called once devices have connected, so the jobs are stopped before those are closed.
    """
    jobs: weakref.WeakSet[Job[Any]] = weakref.WeakSet()

    @atexit.register
    def stop_jobs() -> None:
        for job in list(jobs):
            job.stop()

    return jobs
