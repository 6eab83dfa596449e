"""Run coroutines where both ophyd and ophyd-async devices can be used: on an event loop."""

import asyncio
import inspect
import threading
from functools import cache
from typing import Any

from bluesky.run_engine import get_bluesky_event_loop

from ..motion import value_of


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def device_loop() -> asyncio.AbstractEventLoop:
    """Return this thread's loop, else the RunEngine's (ophyd-async devices are tied to it), else our own."""
    loop = running_loop() or get_bluesky_event_loop()
    return loop if loop is not None and loop.is_running() else _own_loop()


@cache
def _own_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="alpha-ilc-motor", daemon=True).start()
    return loop


async def read(signal: Any) -> Any:
    reading = signal.read()
    return value_of(await reading if inspect.isawaitable(reading) else reading)


async def finishes(status: Any, seconds: float) -> bool:
    """Wait at most this long for a status, and tell whether it finished. Raise its error if it failed."""
    if not status.done:
        loop, done = asyncio.get_running_loop(), asyncio.Event()
        status.add_callback(lambda _: loop.call_soon_threadsafe(done.set))
        try:
            await asyncio.wait_for(done.wait(), seconds)
        except TimeoutError:
            return False
    if not status.success:
        raise status.exception() or RuntimeError(f"{status!r} failed")
    return True
