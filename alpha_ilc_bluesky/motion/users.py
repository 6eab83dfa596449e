"""The users of an axis: a job on its worker, and a plan that has claimed it."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar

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
    active
        The devices that have been commanded and are not yet at rest, the driver first.
    lock
        Held while `stop` stops them. The job cannot end meanwhile, so no stop can reach the next job's walk.
    """

    def __init__(self, user: str, background: bool, interrupt: Callable[["Job[Any]", bool], None]) -> None:
        super().__init__()
        self.user, self.background, self._interrupt = user, background, interrupt
        self.stopping: Future[bool] = Future()
        self.active: list[Any] = []
        self.lock = threading.RLock()

    def stop(self, success: bool = False) -> None:
        """Hold the mover at once, and wait a moment for the job to end with `Stopped`."""
        self._interrupt(self, success)

    def check(self) -> None:
        if self.stopping.done():
            raise Stopped(f"{self.user} was stopped", self.stopping.result())
