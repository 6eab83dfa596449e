"""The motors that step between the rows of a grid, and where they were during each."""

import asyncio
import time
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from bluesky.protocols import Checkable, Locatable, Movable, Readable, Stoppable
from bluesky.utils import FailedStatus, MsgGenerator, get_hinted_fields, maybe_await

from ..core.lines import straight_line
from ..motion import stop_device
from ..values import Array
from .pending import Pending
from .session import Session
from .stubs import ask, call


def require_motor(motor: Any) -> Any:
    if not (isinstance(motor, Movable) and isinstance(motor, Readable)):
        raise TypeError(f"the axis {getattr(motor, 'name', motor)!r} is no motor; give the motor itself")
    return motor


class LastRead:
    """Stands for a motor in an event that is made after it has moved on."""

    def __init__(self, motor: Any) -> None:
        self.reading: dict[str, Any] = {}
        self.parent = None
        for member in ("name", "hints", "describe", "describe_configuration", "read_configuration"):
            if hasattr(motor, member):
                setattr(self, member, getattr(motor, member))

    def read(self) -> dict[str, Any]:
        return self.reading


class SlowAxes:
    """Any Bluesky motors. A move may start as one row ends, and is waited for before the next."""

    def __init__(self, motors: Sequence[Any], session: Session) -> None:
        self.motors, self._session = list(motors), session
        self.as_last_read = [LastRead(motor) for motor in motors]
        self.units = {motor.name: "" for motor in motors}
        self._keys: dict[Any, str] = {}
        self._moves, self._pauses = Pending(), 0
        self._asked: dict[Any, float] = {}
        self._statuses: dict[Any, Any] = {}
        self._wanted: dict[Any, float] = {}
        self._readings: list[list[float]] = []

    def describe(self) -> MsgGenerator[None]:
        """Find each motor's position among its readings, and its units."""
        for motor in self.motors:
            keys = yield from call(motor.describe)
            key = next(key for key in (motor.name, *get_hinted_fields(motor), *keys) if key in keys)
            if keys[key]["dtype"] not in ("number", "integer") or keys[key]["shape"]:
                raise TypeError(f"the slow axis {motor.name} reads {key}, which is not one number")
            self._keys[motor] = key
            self.units[motor.name] = str(keys[key].get("units") or getattr(motor, "egu", ""))

    def check(self, motor: Any, positions: Sequence[float]) -> MsgGenerator[None]:
        """Raise unless a motor that knows its limits can go to these positions."""

        async def check() -> None:
            for position in positions:
                await maybe_await(motor.check_value(position))

        if isinstance(motor, Checkable):
            yield from call(check)

    def start(self, positions: Mapping[Any, float]) -> MsgGenerator[None]:
        """Move the motors that are not there or on their way. After a pause, that may be any of them."""
        if self._pauses != self._session.pauses:
            self._pauses = self._session.pauses
            self._asked = {}
            self._moves = Pending()
            for motor, status in self._statuses.items():
                # A move that the pause only delayed would fail its status if another took its place.
                if status and not status.done and isinstance(motor, Stoppable):
                    yield from call(partial(stop_device, motor))
        if moves := {motor: to for motor, to in positions.items() if self._asked.get(motor) != to}:
            yield from self._moves.wait()  # a row that is retaken may have sent them on to the next
        for motor, position in moves.items():
            self._statuses[motor] = yield from self._moves.send("set", motor, position)
            self._asked[motor] = position

    def arrive(self, positions: Mapping[Any, float]) -> MsgGenerator[None]:
        yield from self.start(positions)
        yield from self._moves.wait()
        self._session.proceed()
        self._moves, self._readings = Pending(), []
        for motor in self._keys:  # a preprocessor may have changed the target
            target = getattr(self._statuses[motor], "target", None)
            if not isinstance(target, Real) and isinstance(motor, Locatable):
                target = (yield from ask("locate", motor))["setpoint"]
            self._wanted[motor] = float(target if isinstance(target, Real) else positions[motor])

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Name the motor whose move has failed, among those that are under way by then."""
        try:
            yield
        except FailedStatus:
            with self._moves.naming():
                raise

    def read(self) -> MsgGenerator[None]:
        if self._keys:
            for motor, last in zip(self.motors, self.as_last_read, strict=True):
                last.reading = yield from ask("read", motor)
            self._note(ChainMap(*(last.reading for last in self.as_last_read)))

    @contextmanager
    def sampling(self, interval: float) -> Iterator[None]:
        """Read the motors every ``interval`` seconds, while the plan waits for a line."""

        async def sample() -> None:
            while True:
                await asyncio.sleep(interval)
                self._note(ChainMap(*[await maybe_await(motor.read()) for motor in self.motors]))

        task = asyncio.ensure_future(sample()) if self._keys else None  # a dry run has no keys, and no loop
        try:
            yield
        finally:
            if task:
                task.cancel()

    def _note(self, reading: Mapping[str, Any]) -> None:
        self._readings.append([time.time(), *(reading[key]["value"] for key in self._keys.values())])

    def positions(self, times: Array) -> dict[str, tuple[Array, Array]]:
        """Return each motor's wanted and measured position at these Unix times within the last row.

        A straight line through the row's readings follows creep and drift, and averages the noise.
        """
        if not self._keys:
            return {}
        when, *columns = np.array(self._readings, dtype=float).T
        times = np.clip(times, when[0], when[-1])
        return {
            motor.name: (np.full(len(times), self._wanted[motor]), straight_line(when, readings)(times))
            for motor, readings in zip(self._keys, columns, strict=True)
        }
