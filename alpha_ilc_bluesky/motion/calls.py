"""Use ophyd and ophyd-async devices from a thread. The latter are called on the RunEngine's loop."""

import asyncio
import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any, TypeVar

from bluesky.run_engine import get_bluesky_event_loop, in_bluesky_event_loop
from bluesky.utils import Msg, MsgGenerator, maybe_await

T = TypeVar("T")


def is_async(method: Callable[..., Any]) -> bool:
    return inspect.iscoroutinefunction(inspect.unwrap(method))


def must_not_wait(*methods: Callable[..., Any]) -> bool:
    """Tell whether waiting here for one of these methods would block the very loop that runs it."""
    return in_bluesky_event_loop() and any(map(is_async, methods))


def value_of(reading: Any) -> Any:
    """Return the value in a signal's reading."""
    return next(iter(reading.values()))["value"]


def read_now(signal: Any) -> Any:
    if must_not_wait(signal.read):
        raise RuntimeError(f"{signal.name} cannot be awaited from here; read it in a thread, or by a message")
    reading = signal.read()
    return value_of(_on_loop(reading).result() if inspect.isawaitable(reading) else reading)


def begin(method: Callable[..., Any], *args: Any) -> Future[None]:
    """Call a device's ``prepare`` or ``trigger``, and return its status as a future."""

    async def awaited() -> None:
        await method(*args)

    return _on_loop(awaited()) if is_async(method) else as_future(method(*args))


def as_future(status: Any) -> Future[None]:
    future: Future[None] = Future()

    def finish(_: Any) -> None:
        if status.success:
            future.set_result(None)
        else:
            future.set_exception(status.exception() or RuntimeError(f"{status!r} failed"))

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
    if inspect.isawaitable(result := begin_stop(device)):
        stopped = _on_loop(result)
        if not in_bluesky_event_loop():
            stopped.result()


def in_background(work: Callable[[], T]) -> Future[T]:
    """Start ``work`` on a thread that does not keep Python from exiting."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="alpha-ilc", daemon=True).start()
    return future


def in_thread(work: Callable[[], T]) -> MsgGenerator[T]:
    """Plan stub: return ``work()``, which may block. It runs once, off the RunEngine's loop, pause or not."""
    future = in_background(work)

    async def ended() -> None:
        await asyncio.gather(asyncio.wrap_future(future), return_exceptions=True)

    while not future.done():
        yield Msg("wait_for", None, [ended])
    return future.result()


def _on_loop(awaitable: Any) -> Future[Any]:
    loop = get_bluesky_event_loop()
    usable = loop is not None and loop.is_running()
    return asyncio.run_coroutine_threadsafe(maybe_await(awaitable), loop if usable else _own_loop())


@cache
def _own_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    in_background(loop.run_forever)
    return loop
