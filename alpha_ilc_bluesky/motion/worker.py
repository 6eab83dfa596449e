"""The two things that an axis needs of the operating system: threads and time."""

import queue
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

T = TypeVar("T")


class Clock:
    """Real time. A test gives an axis a clock that it drives itself."""

    def now(self) -> float:
        return time.monotonic()

    def wait(self, futures: Sequence[Future[Any]], seconds: float) -> None:
        """Return when one of the futures is done, or after so many seconds."""
        wait(futures, seconds, FIRST_COMPLETED)


class Worker:
    """One thread that runs functions in turn. It starts with the first, and ends with this object.

    Python would wait at its exit for a `ThreadPoolExecutor` to finish a move; it does not wait for this.
    """

    def __init__(self, name: str) -> None:
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.thread = threading.Thread(target=_serve, args=[self._queue], name=name, daemon=True)
        weakref.finalize(self, self._queue.put, None).atexit = False

    def submit(self, work: Callable[[], T], future: Future[T] | None = None) -> Future[T]:
        """Queue ``work``, and return the future of its result. Callers must not overlap."""
        future = Future() if future is None else future
        future.set_running_or_notify_cancel()
        if self.thread.ident is None:
            self.thread.start()
        self._queue.put((work, future))
        return future


def resolve(work: Callable[[], T], future: Future[T]) -> None:
    """Run ``work``, and give ``future`` its result or its error."""
    try:
        result = work()
    except BaseException as error:
        future.set_exception(error)
    else:
        future.set_result(result)


def _serve(tasks: queue.SimpleQueue[Any]) -> None:
    while (task := tasks.get()) is not None:
        resolve(*task)
        del task  # an idle thread must not keep its axis alive
