"""Use ophyd and ophyd-async devices from a thread. The latter are called on the RunEngine's loop."""

import asyncio
import inspect
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, TypeVar

from bluesky.run_engine import get_bluesky_event_loop, in_bluesky_event_loop
from bluesky.utils import Msg, MsgGenerator, maybe_await

from .worker import Worker

logger = logging.getLogger(__name__)

T = TypeVar("T")

# Threads that `in_background` has done with. Waking one is much quicker than starting one.
_idle: list[Worker] = []


def is_async(device: Any, method: str = "read") -> bool:
    """Tell whether a method needs the loop. One that is no coroutine may, if the device's ``read`` is one."""
    return _is_coroutine(getattr(device, method, None)) or _is_coroutine(getattr(device, "read", None))


def _is_coroutine(method: Any) -> bool:
    if inspect.ismethod(method):  # only a class's functions are cached, since they keep no device alive
        return _is_async_def(method.__func__)
    return _is_async_def.__wrapped__(method)


@lru_cache(maxsize=256)
def _is_async_def(function: Any) -> bool:
    return inspect.iscoroutinefunction(inspect.unwrap(function))


def must_not_wait(*devices: Any, method: str = "read") -> bool:
    """Tell whether waiting here for a method of these devices would block the very loop that runs it."""
    return in_bluesky_event_loop() and any(is_async(device, method) for device in devices)


def value_of(reading: Any) -> Any:
    """Return the value in a signal's reading."""
    return next(iter(reading.values()))["value"]


def read_now(signal: Any) -> Any:
    if must_not_wait(signal):
        raise RuntimeError(f"{signal.name} cannot be awaited from here; read it in a thread, or by a message")
    return value_of(call_now(signal.read))


def call_now(method: Callable[[], Any]) -> Any:
    """Return the result of a device's method, plain or asynchronous."""
    result = method()
    return _on_loop(result).result() if inspect.isawaitable(result) else result


def begin(device: Any, method: str, *args: Any) -> Future[None]:
    """Call a device's ``prepare`` or ``trigger``, wait until it has been called, and return its status."""

    def call() -> Future[None]:
        return as_future(getattr(device, method)(*args))

    async def call_on_loop() -> Future[None]:
        return call()

    return _on_loop(call_on_loop()).result() if is_async(device, method) else call()


def as_future(status: Any) -> Future[None]:
    future: Future[None] = Future()

    def finish(_: Any) -> None:
        if status.success:
            future.set_result(None)
        elif isinstance(error := status.exception(), Exception):
            future.set_exception(error)
        else:
            future.set_exception(RuntimeError(f"{status!r} failed, or was cancelled"))

    if status.done:  # ophyd is slow to add a callback
        finish(status)
    else:
        status.add_callback(finish)
    return future


def begin_stop(device: Any) -> Any:
    """Call a device's ``stop``, telling it that nothing failed if it asks."""
    return device.stop(
        **({"success": True} if "success" in inspect.signature(device.stop).parameters else {})
    )


async def stop_device(device: Any) -> None:
    await maybe_await(begin_stop(device))


def stop_now(device: Any) -> None:
    result = stop_device(device) if is_async(device, "stop") else begin_stop(device)
    if inspect.isawaitable(result):
        stopped = _on_loop(result)
        if not in_bluesky_event_loop():
            stopped.result()


def stop_all(devices: Sequence[Any]) -> None:
    for device in devices:
        try:
            stop_now(device)
        except Exception:  # the other devices must still be stopped, and the first error kept
            logger.exception("Could not stop %s", device.name)


def in_background(work: Callable[[], T]) -> Future[T]:
    """Start ``work`` on a thread of its own, which does not keep Python from exiting."""
    try:
        while not (worker := _idle.pop()).thread.is_alive():  # a forked process has none of the threads
            pass
    except IndexError:
        worker = Worker("alpha-ilc")
    future = worker.submit(work)
    worker.submit(lambda: _idle.append(worker))
    return future


def in_thread(work: Callable[[], T]) -> MsgGenerator[T]:
    """Plan stub: return ``work()``, which may block. It runs once, off the RunEngine's loop, pause or not."""
    future = in_background(work)
    while True:  # one message however quick the work is, so that a plan's messages are always the same
        yield Msg("wait_for", None, [lambda: until_done(future)])
        if future.done():
            return future.result()


async def until_done(*futures: Future[Any], timeout: float | None = None) -> None:
    """Wait on the loop for the first of these futures, and leave its result or its error in it."""
    loop, done = asyncio.get_running_loop(), asyncio.Event()
    for future in futures:
        future.add_done_callback(lambda _: loop.call_soon_threadsafe(done.set))
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            await done.wait()


def engine_task() -> asyncio.Task[Any] | None:
    """Return the task in which a RunEngine runs its plan, if the caller is in it. It ends with the plan."""
    task = asyncio.current_task() if in_bluesky_event_loop() else None
    return task if task and getattr(task.get_coro(), "__qualname__", "").startswith("RunEngine.") else None


def _on_loop(awaitable: Any) -> Future[Any]:
    loop = get_bluesky_event_loop()
    usable = loop is not None and loop.is_running()
    return asyncio.run_coroutine_threadsafe(maybe_await(awaitable), loop if usable else _own_loop())


@cache
def _own_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    in_background(loop.run_forever)
    return loop
