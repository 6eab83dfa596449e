"""A positioner that walks with learned tables."""

import asyncio
import inspect
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ophyd import Component as Cpt
from ophyd import Device, PositionerBase
from ophyd.status import MoveStatus
from ophyd.utils import LimitError

from ..core import Learner, standard_waveforms
from ..core.learn import as_learner
from ..motion import PiezoDriver, PositionSensor, begin_stop, require_pair, stop_device, value_of
from ..values import finite, interval, positive
from .approach import Approach
from .loop import device_loop, read, running_loop
from .signals import LiveSignal, MeasuredSignal

logger = logging.getLogger(__name__)


class _Status(MoveStatus):
    def _handle_failure(self) -> None:
        """Stop the motor on a time-out, but not a later move that has taken this one's place."""
        move = self.pos._move
        if move is not None and move.status is self:
            self.pos.stop()


@dataclass
class _Move:
    status: MoveStatus
    loop: asyncio.AbstractEventLoop
    task: "asyncio.Task[None] | None" = None
    stopped_well: bool | None = None


class PiezoStepperMotor(Device, PositionerBase):
    """An ophyd positioner, in m, on any driver and sensor that meet the contract.

    It walks with the learner's tables for its speed and direction, then trims the landing with the sensor.

    Parameters
    ----------
    driver, sensor
        The devices. Positions are the sensor's.
    learner
        A learner or its JSON form. Assign the attribute ``learner`` to change it.
    velocity
        In m/s; by default 30 steps a second. Also a signal.
    tolerance
        How close to land, in m. Also a signal.
    limits
        Soft limits ``(low, high)`` in m. Also an attribute.
    settle_time
        Seconds that the sensor's ``readback`` needs after a walk to show where the mover is.
    timeout
        Seconds to wait for the driver, beyond each walk's own duration.
    """

    readback = Cpt(LiveSignal, units="m", precision=10, kind="hinted")
    setpoint = Cpt(MeasuredSignal, value=0.0, units="m", precision=10)
    velocity = Cpt(MeasuredSignal, value=0.0, units="m/s", precision=9, kind="config")
    tolerance = Cpt(MeasuredSignal, value=0.0, units="m", precision=10, kind="config")
    learning_run = Cpt(LiveSignal, kind="config")

    precision = 10

    def __init__(
        self,
        driver: PiezoDriver,
        sensor: PositionSensor,
        learner: Learner | Mapping[str, Any] | str,
        *,
        name: str,
        velocity: float | None = None,
        tolerance: float = 5e-9,
        limits: tuple[float, float] | None = None,
        settle_time: float = 0.0,
        timeout: float = 10.0,
        **kwargs: Any,
    ) -> None:
        require_pair(driver, sensor)
        super().__init__(name=name, **kwargs)
        self._driver, self._sensor, self.learner = driver, sensor, as_learner(learner)
        self._move: _Move | None = None
        self._latest = math.nan
        self._driver_timeout = positive("timeout", timeout)
        self.settle_time = positive("settle_time", settle_time, or_zero=True)
        self.limits = limits
        self.velocity.put(
            30 * self.learner.actuator.step_length if velocity is None else positive("velocity", velocity)
        )
        self.tolerance.put(positive("tolerance", tolerance))
        self.readback.name = name
        self.readback.source = lambda: self.position
        self.learning_run.source = lambda: self.learner.source or ""

    @property
    def egu(self) -> str:
        return "m"

    @property
    def limits(self) -> Any:
        """The soft limits in m, infinite if there are none. Assign a pair or None."""
        return self._soft_limits

    @limits.setter
    def limits(self, limits: tuple[float, float] | None) -> None:
        self._soft_limits = (-math.inf, math.inf) if limits is None else interval("limits", limits)

    @property
    def moving(self) -> bool:
        return self._move is not None

    @property
    def position(self) -> float:
        """The sensor's reading now. On the event loop, an ophyd-async sensor can only give its last."""
        if not inspect.iscoroutinefunction(self._sensor.readback.read):
            self._latest = float(value_of(self._sensor.readback.read()))  # type: ignore[arg-type]
        elif running_loop() is None:
            fresh = asyncio.run_coroutine_threadsafe(read(self._sensor.readback), device_loop())
            self._latest = float(fresh.result(self._driver_timeout))
        return self._latest

    def read(self) -> Any:
        return self._freshly(super().read)

    def locate(self) -> Any:
        """Return the setpoint and the readback. They are the same once something else has moved the stage."""

        def location() -> dict[str, float]:
            position, setpoint = self.position, self.setpoint.get()
            there = self.moving or abs(position - setpoint) <= 2 * self.tolerance.get()
            return {"setpoint": setpoint if there else position, "readback": position}

        return self._freshly(location)

    def check_value(self, value: float) -> None:
        low, high = self.limits
        if not low <= finite(f"the target of {self.name}", value) <= high:
            raise LimitError(
                f"{self.name} cannot go to {value:.9g} m, outside its limits {low:.9g} to {high:.9g} m"
            )

    def move(
        self,
        position: float,
        wait: bool = True,
        *,
        moved_cb: Callable[..., None] | None = None,
        timeout: float | None = None,
    ) -> MoveStatus:
        """Move to a position in m. A move under way is stopped first."""
        self.check_value(position)
        actuator = self.learner.actuator
        frequency = positive(f"{self.name}.velocity", self.velocity.get()) / actuator.step_length
        self._driver.drive_limits.check(standard_waveforms(actuator), frequency)
        approach = Approach(
            self._driver,
            self._sensor,
            self.learner,
            float(position),
            frequency,
            positive(f"{self.name}.tolerance", self.tolerance.get()),
            self.limits,
            self.settle_time,
            self._driver_timeout,
            self._report,
        )
        previous = self._move
        self.stop()
        self.setpoint.put(float(position))
        move = self._move = _Move(_Status(self, position, timeout=timeout), device_loop())
        if moved_cb is not None:
            move.status.add_callback(lambda status: moved_cb(status, obj=self))
        asyncio.run_coroutine_threadsafe(self._run(move, approach, previous), move.loop)
        if wait:
            try:
                move.status.wait()
            except KeyboardInterrupt:
                self.stop()
                raise
        return move.status

    def stop(self, *, success: bool = False) -> None:
        """Stop where it is, with the mover held."""
        move = self._move
        if move is not None and move.stopped_well is None:
            move.stopped_well = success
            move.loop.call_soon_threadsafe(lambda: move.task and move.task.cancel())
            if not inspect.iscoroutinefunction(self._driver.stop):
                begin_stop(self._driver)  # at once, without waiting for the loop

    async def _run(self, move: _Move, approach: Approach, previous: _Move | None) -> None:
        error: Exception | None = None
        while previous is not None and not previous.status.done:
            await asyncio.sleep(0.001)
        try:
            self._run_subs(sub_type=self.SUB_START)
            if move.stopped_well is None:
                move.task = asyncio.create_task(approach.run())
                await move.task
        except (asyncio.CancelledError, Exception) as caught:
            error = caught if isinstance(caught, Exception) else None
            try:
                await stop_device(self._driver)
            except Exception:
                logger.exception("Could not stop %s", self._driver.name)
        if move.stopped_well is not None:
            error = None if move.stopped_well else RuntimeError(f"{self.name} was stopped")
        if self._move is move:
            self._move = None
        self._run_subs(sub_type=self.SUB_DONE)
        if not move.status.done:  # unless it has timed out
            move.status.set_exception(error) if error else move.status.set_finished()

    def _report(self, position: float) -> None:
        self._latest = position
        if self._move is not None and math.isnan(self._move.status.start_pos):
            self._move.status.start_pos = position
        self._set_position(position)

    def _freshly(self, answer: Callable[[], Any]) -> Any:
        """Return ``answer()``; or, where the sensor must be awaited first, a coroutine that does both."""
        if running_loop() is None or not inspect.iscoroutinefunction(self._sensor.readback.read):
            return answer()

        async def later() -> Any:
            self._latest = float(await read(self._sensor.readback))
            return answer()

        return later()
