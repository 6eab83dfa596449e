"""A positioner and a flyer that walks with learned tables."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from bluesky.utils import FailedStatus
from ophyd import Component as Cpt
from ophyd import DeviceStatus, PseudoPositioner, Signal
from ophyd.status import MoveStatus
from ophyd.utils import InvalidState, LimitError

from ..core import Learner, LearningWarning, standard_waveforms
from ..core.learn import as_learner
from ..core.lines import LineCorrector, Trajectory, teaching
from ..motion import (
    ANYWHERE,
    Approach,
    Axis,
    DriverBusyError,
    Flight,
    Flown,
    Job,
    Line,
    PiezoDriver,
    PositionNoise,
    PositionSensor,
    Setup,
    Stopped,
    engine_task,
    foreign_learner,
    in_background,
    is_simulated,
    must_not_wait,
    require_pair,
)
from ..runs import FlyLine, line_data_keys, line_records
from ..values import positive
from .health import HealthSignals
from .hold import Hold
from .ophyd_private import announce, fail_move
from .park import Parked
from .readout import Readout
from .signals import MeasuredSignal, ReportedSignal

T = TypeVar("T")


class PiezoStepperMotor(Readout):
    """An ophyd positioner and a Bluesky flyer, on any driver and sensor that meet the contract.

    It walks with the learner's tables for its speed and direction, then trims the landing with the sensor.
    Every walk is compared with dead reckoning, and a mismatch ends the move with `WatchError`.

    Parameters
    ----------
    driver, sensor
        The devices.
    learner
        A learner or its JSON form. Assign either to the attribute ``learner`` to change it.
    egu
        The unit of positions, ``velocity``, ``tolerance`` and ``limits``: "m", "mm", "um" or "nm".
    velocity
        Per second; by default 30 steps a second. Also a signal.
    tolerance
        How close to land; by default 5 nm. Also a signal.
    limits
        Soft limits ``(low, high)``. Also an attribute.
    settle_time
        Seconds to wait after a walk, beyond the actuator's ``settling_time``, before ``readback`` is read.
    timeout
        Seconds to wait for the driver, beyond each walk's own duration. The attribute ``timeout`` is
        ophyd's: the seconds that a whole move may take, by default None.

    Attributes
    ----------
    flown
        The line that was last prepared, once it has been flown whole; else None.
    """

    learning_run = Cpt(ReportedSignal, value="", kind="config")
    learner_warning = Cpt(ReportedSignal, value="", kind="config")
    capture = Cpt(Signal, value=True, kind="omitted")
    hold = Cpt(Hold, value=False, kind="config")
    hold_range = Cpt(MeasuredSignal, value=0.0, kind="omitted")
    hold_fault = Cpt(Signal, value="", kind="omitted")
    parked = Cpt(Parked, value=False, kind="omitted")
    health = Cpt(HealthSignals, "", kind="omitted")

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
        self._line_job: Job[Any] | None = None  # the last job that prepared or flew a line
        super().__init__(driver, sensor, egu, name=name, **kwargs)
        self._line: Line | None = None
        self._completed: MoveStatus | None = None
        self.flown: Flown | None = None
        self._prepared: Job[Any] | None = None
        self._collected = False
        self._described_in: object = None
        self._engine_task: Any = None
        self._noise, self._warned = PositionNoise(), ""
        self._corrector = LineCorrector(self.axis.played.feedforward)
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
        if getattr(sensor, "connected", True) and self.axis.history.position is None:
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

    @property
    def line_ready(self) -> bool:
        """Whether the last job prepared a line, so that the mover goes to its run-up or waits there."""
        job = self._job
        return job is not None and job is self._prepared and not (job.done() and job.exception())

    def trust_sensor(self) -> None:
        """Take the sensor's reading as the position, after it has changed while the driver did not walk."""
        self._start_reckoning(background=False)
        self.setpoint.show(self.position)

    def submit(
        self, work: Callable[[Axis], T], *, background: bool = False, parked_ok: bool = False
    ) -> Job[T]:
        """Run ``work`` on the axis, with this motor's sensor, actuator and limits. See `Axis.submit`."""
        user = f"the motor {self.name}"
        return self.axis.submit(user, self._setup(), work, background=background, parked_ok=parked_ok)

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
        learner, target, frequency = self.learner, self.to_sensor(position), self._frequency()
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

    def check_line(self, info: Any, travel: tuple[float, float] | None = None) -> tuple[float, float]:
        """Raise unless this line can be flown. Return the range that it needs; both in the sensor's m."""
        return self._flight_of(info, travel).path.extent

    def prepare(self, info: Any) -> MoveStatus:
        """Go to the start of a line's run-up.

        ``info`` has ``start_position``, ``end_position`` and ``time_for_move``, as ``FlyMotorInfo`` has.
        """
        flight, frequency = self._flight_of(info), self._frequency()
        self._warn_if_foreign()
        status = self._start_line(
            lambda axis: flight.get_ready(axis, frequency), flight.path.rest, self.timeout
        )
        self._line, self._completed, self.flown, self._prepared = flight.line, None, None, self._job
        return status

    def kickoff(self) -> DeviceStatus:
        """Fly the prepared line. The status is done as the mover passes the line's start."""
        if self._line is None or self.flown is not None or self.moving:
            raise RuntimeError(f"{self.name} has no line ready; prepare one first, and wait for that")
        flight, frequency = self._flight_of(self._line), self._frequency()
        self.health.before_line(flight.line)
        under_way = DeviceStatus(self, call_stop_on_failure=False)
        passed, vibrates = [], self._metres(self.tolerance) / 2.5 < self._noise.scatter < math.inf

        def at_start() -> None:  # the status's callbacks must not hold up the monitor
            passed.append(in_background(under_way.set_finished))

        def work(axis: Axis) -> None:
            self._collected, self.flown = False, flight.fly(axis, frequency, vibrates, at_start)
            self.health.after_line(self.flown)

        self._completed = self._start_line(work, flight.last_position, None)
        self._completed.add_callback(lambda status: None if passed else _end(under_way, status.exception()))
        return under_way

    def complete(self) -> MoveStatus:
        """Return a status that is done when the run-out has ended and the capture is in."""
        if self._completed is None:
            raise RuntimeError(f"{self.name} is not flying; prepare a line and kick it off first")
        return self._completed

    def describe_collect(self) -> dict[str, dict[str, Any]]:
        self._described_in = engine_task()
        return line_data_keys()

    def collect(self) -> Iterator[dict[str, Any]]:
        """Return the events of the last whole line, once. They are made only as they are taken.

        A RunEngine that has not asked for `describe_collect` has declared a stream of what ``read`` gives, as
        ``bp.fly(stream_name=...)`` does. That stream gets the position at up to 1,000 times along the line.
        """
        collected, self._collected = self._collected, self._collected or self.flown is not None
        return iter(()) if self.flown is None or collected else self._events(self.flown.stored)

    def _events(self, line: FlyLine) -> Iterator[dict[str, Any]]:
        if engine_task() not in (None, self._described_in):
            resting = {key: reading["value"] for key, reading in self.read().items()}
            for when, wanted, measured in line.track(1000):
                moving = {self.name: measured * self._scale, self.setpoint.name: wanted * self._scale}
                yield _event({key: moving.get(key, value) for key, value in resting.items()}, when)
            return
        for record in line_records(line):
            yield _event({key: reading["value"] for key, reading in record.read().items()}, time.time())

    def pause(self) -> None:
        """Stop a line. The RunEngine itself stops only what it has ``set``."""
        if self._line_job is not None:
            self._line_job.stop(True)

    def unstage(self) -> list[object]:
        self.pause()
        self._prepared = None
        return super().unstage()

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

    def _flight_of(self, info: Any, travel: tuple[float, float] | None = None) -> Flight:
        line, offset = Line.of(info, self.capture.get()), -self.to_sensor(0.0)
        start, end = self.to_sensor(line.start_position), self.to_sensor(line.end_position)
        path = Trajectory(
            self.learner.actuator,
            start,
            end,
            line.time_for_move,
            sampled=getattr(self.driver, "plays_samples", False),
            pixels=line.pixels,
            pulse_width=line.pulse_width,
        )
        if line.learning:
            path = teaching(path, self.learner)
        flight = Flight(line, path, self.learner, self._corrector, self.name, offset)
        limits, extent = self._setup().within(travel or ANYWHERE).limits, path.extent
        if extent[0] < limits[0] or extent[1] > limits[1]:
            first, last, low, high = map(self.from_sensor, (*extent, *limits))
            raise LimitError(
                f"{self.name} needs {first:.9g} to {last:.9g} {self.egu} for this line with its run-up and "
                f"run-out, outside its limits {low:.9g} to {high:.9g} {self.egu}"
            )
        flight.check(self.driver, self.sensor)
        return flight

    def _start_line(self, work: Callable[[Axis], None], end: float, timeout: float | None) -> MoveStatus:
        """Start a job that also ends with the plan that asks for it, however that plan ends."""
        status = self._start(work, self.from_sensor(end), timeout)
        self._line_job, task = self._job, engine_task()
        if task is not None and task is not self._engine_task:
            task.add_done_callback(lambda ended: self.pause() if ended is self._engine_task else None)
        self._engine_task = task
        return status

    def _start(self, work: Callable[[Axis], None], target: float, timeout: float | None) -> MoveStatus:
        """Run ``work`` as a job that ends at ``target``."""
        if (line := self._line_job) and not line.done() and not line.stopping.done():
            raise DriverBusyError(f"{self.name} is flying a line; wait for that, or stop it")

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
        _end(status, None if isinstance(error, Stopped) and error.success else error)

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
        if self.axis.simulated is None and not getattr(self.driver, "connected", True):
            return ""
        return foreign_learner(self.learner, self.driver)

    def _warn_if_foreign(self) -> None:
        if (message := self._foreign()) and message != self._warned:
            self._warned = message
            warnings.warn(f"{self.name}: {message}", LearningWarning, stacklevel=3)


def _event(data: dict[str, Any], when: float) -> dict[str, Any]:
    return {"time": when, "data": data, "timestamps": dict.fromkeys(data, when)}


def _end(status: DeviceStatus, error: BaseException | None) -> None:
    if not status.done:
        with suppress(InvalidState):  # it has just timed out
            status.set_finished() if error is None else status.set_exception(error)
