"""A positioner that walks with learned tables."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from bluesky.utils import FailedStatus
from ophyd import Component as Cpt
from ophyd import DeviceStatus, PseudoPositioner, Signal
from ophyd.status import MoveStatus
from ophyd.utils import InvalidState

from ..core import Learner, LearningWarning, standard_waveforms
from ..core.learn import as_learner
from ..motion import (
    Approach,
    Axis,
    Job,
    PiezoDriver,
    PositionNoise,
    PositionSensor,
    Setup,
    Stopped,
    foreign_learner,
    in_background,
    is_simulated,
    must_not_wait,
    require_pair,
)
from ..values import positive
from .hold import Hold
from .ophyd_private import announce, fail_move
from .park import Parked
from .readout import Readout
from .signals import MeasuredSignal, ReportedSignal

T = TypeVar("T")


class Positioner(Readout):
    """The part of a `PiezoStepperMotor` that moves to positions. That class documents the arguments."""

    learning_run = Cpt(ReportedSignal, value="", kind="config")
    learner_warning = Cpt(ReportedSignal, value="", kind="config")
    hold = Cpt(Hold, value=False, kind="config")
    hold_range = Cpt(MeasuredSignal, value=0.0, kind="omitted")
    hold_fault = Cpt(Signal, value="", kind="omitted")
    parked = Cpt(Parked, value=False, kind="omitted")

    def __init__(
        self,
        driver: PiezoDriver,
        sensor: PositionSensor,
        learner: Learner | Mapping[str, Any] | str,
        *,
        name: str,
        egu: str = "m",
        velocity: float | None = None,
        tolerance: float | None = None,
        limits: tuple[float, float] | None = None,
        settle_time: float = 0.0,
        timeout: float = 10.0,
        **kwargs: Any,
    ) -> None:
        require_pair(driver, sensor)
        self._job: Job[Any] | None = None
        super().__init__(driver, sensor, egu, name=name, **kwargs)
        self._noise, self._warned = PositionNoise(), ""
        self._driver_timeout = positive("timeout", timeout)
        self.settle_time, self.limits = settle_time, limits
        self._learner = as_learner(learner)
        self._warn_if_foreign()
        usual = 30 * self.learner.actuator.step_length * self._scale
        self.velocity.put(usual if velocity is None else positive("velocity", velocity))
        self.tolerance.put(5e-9 * self._scale if tolerance is None else positive("tolerance", tolerance))
        self.hold_range.put(2e-6 * self._scale)
        self.hold_range.measure_in(egu, self.precision)
        self.learning_run.source = lambda: self.learner.source or ""
        self.learner_warning.source = self._foreign
        if getattr(sensor, "connected", True) and Axis.of(self.driver).history.position is None:
            with suppress(Exception):  # a sensor that does not answer yet must not break a profile
                self._start_reckoning(background=True)
        self.refresh()

    @property
    def learner(self) -> Learner:
        return self._learner

    @learner.setter
    def learner(self, learner: Any) -> None:
        self._learner, self._warned = as_learner(learner), ""
        self._warn_if_foreign()

    @property
    def moving(self) -> bool:
        return self._job is not None and not self._job.done()

    def trust_sensor(self) -> None:
        """Take the sensor's reading as the position, after it has changed while the driver did not walk."""
        self._start_reckoning(background=False)
        self.setpoint.show(self.position)

    def submit(
        self, work: Callable[[Axis], T], *, background: bool = False, parked_ok: bool = False
    ) -> Job[T]:
        """Run ``work`` on the axis, with this motor's sensor, actuator and limits. See `Axis.submit`."""
        axis, user = Axis.of(self.driver), f"the motor {self.name}"
        return axis.submit(user, self._setup(), work, background=background, parked_ok=parked_ok)

    def set(
        self,
        new_position: float,
        *,
        wait: bool = False,
        best_effort: bool = False,
        deferred: bool = False,
        **options: Any,
    ) -> MoveStatus:
        """Start a `move`. With ``best_effort``, it succeeds even if trims cannot reach the ``tolerance``.

        A ``deferred`` one is only checked: the line that follows makes the move. That lets preprocessors and
        simulators, which know only ``set`` messages, see where a fly scan goes.
        """
        if best_effort:
            return self._move(new_position, wait, best_effort=True, **options)
        if not deferred:
            return self.move(new_position, wait=wait, **options)
        self.check_value(new_position)
        status = MoveStatus(self, float(new_position))
        status.set_finished()
        return status

    def move(
        self,
        position: float,
        wait: bool = True,
        *,
        moved_cb: Callable[..., None] | None = None,
        timeout: float | None = None,
    ) -> MoveStatus:
        """Move to a position. A move under way is stopped first."""
        return self._move(position, wait, moved_cb=moved_cb, timeout=timeout)

    def _move(
        self,
        position: float,
        wait: bool,
        *,
        best_effort: bool = False,
        moved_cb: Any = None,
        timeout: Any = None,
    ) -> MoveStatus:
        self.check_value(position)
        self._warn_if_foreign()
        learner = self.learner
        target = self.to_sensor(position)
        frequency = self._frequency()
        tolerance, settle = self._metres(self.tolerance), self.settle_time

        def work(axis: Axis) -> None:
            axis.locate(strict=True)
            Approach(axis, learner, target, frequency, tolerance, settle, self._noise, best_effort).run()

        status = self._start(work, float(position), self.timeout if timeout is None else timeout)
        if moved_cb is not None:
            status.add_callback(lambda _: moved_cb(status, obj=self))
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

    def destroy(self) -> None:
        self.hold.put(False)
        self.stop()
        super().destroy()

    def _setup(self) -> Setup:
        limits = self.to_sensor(self.limits[0]), self.to_sensor(self.limits[1])
        return Setup(self.sensor, self.learner.actuator, limits, self._driver_timeout, steady=True)

    def _frequency(self) -> float:
        actuator = self.learner.actuator
        frequency = self._metres(self.velocity) / actuator.step_length
        self.driver.drive_limits.check(standard_waveforms(actuator), frequency)
        return frequency

    def _start(self, work: Callable[[Axis], None], target: float, timeout: float | None) -> MoveStatus:
        """Run ``work`` as a job that ends at ``target``."""

        def located(axis: Axis) -> float:
            work(axis)
            return axis.position

        self.stop()
        status = MoveStatus(self, target, timeout=timeout, call_stop_on_failure=False)
        try:
            job = self._job = self.submit(located)
        except Exception as error:
            status.set_exception(error)
            raise
        status.add_callback(lambda _: job.stop())  # on a time-out
        self.setpoint.show(target)
        announce(self, self.SUB_START)
        self._keep_polling()
        # Callbacks may block or start another move, so they do not run on the axis's worker.
        job.add_done_callback(lambda _: in_background(lambda: self._finish(status, job)))
        return status

    def _finish(self, status: MoveStatus, job: Job[float]) -> None:
        error = job.exception()
        self.refresh() if error else self._report(job.result())
        if isinstance(error, FailedStatus) and error.__cause__:  # ophyd's users expect the device's own error
            error.__cause__.add_note(str(error))
            error = error.__cause__
        if error and not isinstance(error, Stopped) and isinstance(self.parent, PseudoPositioner):
            self.log.error("%s failed: %s", self.name, error)
            fail_move(self.parent)
        announce(self, self.SUB_DONE)
        end_status(status, None if isinstance(error, Stopped) and error.success else error)

    def _resting_band(self) -> float:
        vibration = 4 * self._noise.scatter * self._scale if self._noise.when > 0 else 0.0
        return max(super()._resting_band(), vibration)

    def _start_reckoning(self, background: bool) -> None:
        """Note where the mover is, so that the next move can tell whether the reading has jumped since."""
        job = self.submit(lambda axis: axis.monitor.trust_sensor(), background=background, parked_ok=True)
        if not must_not_wait(self.sensor.readback, self.driver.angle):
            is_simulated(self.driver)
            job.result()

    def _foreign(self) -> str:
        if Axis.of(self.driver).simulated is None and not getattr(self.driver, "connected", True):
            return ""
        return foreign_learner(self.learner, self.driver)

    def _warn_if_foreign(self) -> None:
        if (message := self._foreign()) and message != self._warned:
            self._warned = message
            warnings.warn(f"{self.name}: {message}", LearningWarning, stacklevel=3)


def end_status(status: DeviceStatus, error: BaseException | None) -> None:
    if not status.done:
        with suppress(InvalidState):  # it has just timed out
            status.set_finished() if error is None else status.set_exception(error)
