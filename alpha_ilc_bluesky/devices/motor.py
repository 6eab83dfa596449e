"""A positioner that walks with learned tables."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ophyd import Component as Cpt
from ophyd import Device, PositionerBase
from ophyd.status import MoveStatus
from ophyd.utils import LimitError

from ..core import Learner, standard_waveforms
from ..core.learn import as_learner
from ..motion import PiezoDriver, PositionSensor, must_not_wait, read_now, require_pair
from ..values import finite, interval, positive
from .approach import Approach
from .job import Job
from .ophyd_private import announce
from .signals import LiveSignal, MeasuredSignal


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
    learning_run = Cpt(LiveSignal, value="", kind="config")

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
        self._job: Job | None = None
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
        self.setpoint.put(self.position)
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
        return self._job is not None and not self._job.ended.is_set()

    @property
    def position(self) -> float:
        """The sensor's reading now. On the event loop, an ophyd-async sensor can only give its last."""
        if not must_not_wait(self._sensor.readback.read):
            self._latest = float(read_now(self._sensor.readback))
        return self._latest

    def locate(self) -> dict[str, float]:
        """Return the setpoint and the readback. They are the same once something else has moved the stage."""
        position, setpoint = self.position, self.setpoint.get()
        there = self.moving or abs(position - setpoint) <= 2 * self.tolerance.get()
        return {"setpoint": setpoint if there else position, "readback": position}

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
        tolerance = positive(f"{self.name}.tolerance", self.tolerance.get())
        self.stop()
        job = self._job = Job(self._driver, f"the motor {self.name}", self._job)
        approach = Approach(
            job,
            self._driver,
            self._sensor,
            self.learner,
            float(position),
            frequency,
            tolerance,
            self.limits,
            self.settle_time,
            self._driver_timeout,
            self._report,
        )
        self.setpoint.put(float(position))
        status = MoveStatus(self, position, timeout=timeout, call_stop_on_failure=False)
        status.add_callback(lambda _: job.stop(False))  # on a time-out
        if moved_cb is not None:
            status.add_callback(lambda _: moved_cb(status, obj=self))

        def finish(error: Exception | None) -> None:
            announce(self, self.SUB_DONE)
            status.set_exception(error) if error else status.set_finished()

        announce(self, self.SUB_START)
        job.start(approach.run, finish)
        if wait:
            try:
                status.wait()
            except KeyboardInterrupt:
                self.stop()
                raise
        return status

    def stop(self, *, success: bool = False) -> None:
        """Stop where it is, with the mover held."""
        if self._job is not None:
            self._job.stop(success)

    def _report(self, position: float) -> None:
        self._latest = position
        announce(self, self.SUB_READBACK, value=position)
