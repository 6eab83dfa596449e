"""A positioner and a flyer that walks with learned tables."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from ophyd import Component as Cpt
from ophyd import DeviceStatus, PseudoPositioner, Signal
from ophyd.status import MoveStatus
from ophyd.utils import LimitError

from ..core import Learner, LearningWarning, standard_waveforms
from ..core.learn import as_learner
from ..motion import (
    DriverBusyError,
    Flown,
    Line,
    PiezoDriver,
    PositionSensor,
    Watch,
    foreign_learner,
    is_simulated,
    must_not_wait,
    require_pair,
    shared,
)
from ..runs import line_data_keys, line_records
from ..values import positive
from .approach import Approach, Unrest
from .flight import Flight
from .job import Job, Stopped
from .legs import Legs
from .ophyd_private import announce, fail_move
from .readout import Readout
from .signals import LiveSignal


class PiezoStepperMotor(Readout):
    """An ophyd positioner and a Bluesky flyer, on any driver and sensor that meet the contract.

    It walks with the learner's tables for its speed and direction, then trims the landing with the sensor.
    Every walk is held against dead reckoning, and a mismatch ends the move with `WatchError`.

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
        Seconds to wait for the driver, beyond each walk's own duration.

    Attributes
    ----------
    flown
        The line that was last prepared, once it has been flown whole; else None.
    """

    learning_run = Cpt(LiveSignal, value="", kind="config")
    learner_warning = Cpt(LiveSignal, value="", kind="config")
    capture = Cpt(Signal, value=True, kind="omitted")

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
        super().__init__(driver, sensor, egu, name=name, **kwargs)
        self._job: Job | None = None
        self._line_job: Job | None = None  # the last job that prepared or flew a line
        self._flight: Flight | None = None
        self._completed: MoveStatus | None = None
        self._uncollected: Flown | None = None
        self.flown: Flown | None = None
        self._unrest, self._warned = Unrest(), ""
        self._driver_timeout = positive("timeout", timeout)
        self.settle_time = positive("settle_time", settle_time, or_zero=True)
        self.limits = limits
        self._learner = as_learner(learner)
        self._warn_if_foreign()
        usual = 30 * self.learner.actuator.step_length * self._scale
        self.velocity.put(usual if velocity is None else positive("velocity", velocity))
        self.tolerance.put(5e-9 * self._scale if tolerance is None else positive("tolerance", tolerance))
        self.learning_run.source = lambda: self.learner.source or ""
        self.learner_warning.source = self._foreign
        if getattr(sensor, "connected", True):
            with suppress(Exception):  # a sensor that does not answer yet must not break a profile
                self._start_reckoning()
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
        return self._job is not None and not self._job.ended.is_set()

    def trust_sensor(self) -> None:
        """Take the sensor's reading as the position, after it has changed while the driver did not walk."""
        if user := shared(self.driver).user:
            raise DriverBusyError(f"{user} is using {self.driver.name}; wait for that, or stop it")
        shared(self.driver).whereabouts = None
        self.setpoint.put(self.position)
        self._start_reckoning()

    def move(
        self,
        position: float,
        wait: bool = True,
        *,
        moved_cb: Callable[..., None] | None = None,
        timeout: float | None = None,
    ) -> MoveStatus:
        """Move to a position. A move under way is stopped first."""
        self.check_value(position)
        self._warn_if_foreign()
        target, frequency, tolerance = (
            self.to_sensor(position),
            self._frequency(),
            self._metres(self.tolerance),
        )
        actuator = self.learner.actuator
        ringing = actuator.dynamics.settling_time(frequency) if actuator.dynamics else 0.0
        settle = self.settle_time + actuator.delay + max(actuator.settling_time, ringing)

        def work(legs: Legs) -> None:
            legs.watch.locate(strict=True)
            Approach(legs, target, frequency, tolerance, settle, self._unrest).run()

        status = self._start(work, float(position), [self.driver], timeout=timeout)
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

    def check_line(self, info: Any) -> tuple[float, float]:
        """Raise unless this line can be flown. Return the stretch that it needs, in the sensor's m."""
        extent = self._flight_of(info).extent
        return min(extent), max(extent)

    def prepare(self, info: Any) -> MoveStatus:
        """Go to the start of a line's run-up.

        ``info`` has ``start_position``, ``end_position`` and ``time_for_move``, as ``FlyMotorInfo`` has.
        """
        flight, frequency = self._flight_of(info), self._frequency()
        self._warn_if_foreign()
        status = self._start_line(
            flight, lambda legs: flight.get_ready(legs, frequency), self.from_sensor(flight.extent[0])
        )
        self._flight, self._completed = flight, None
        self.flown = self._uncollected = None
        return status

    def kickoff(self) -> DeviceStatus:
        """Fly the prepared line. The status is done as the mover passes the line's start."""
        if self._flight is None or self.flown is not None or self.moving:
            raise RuntimeError(f"{self.name} has no line ready; prepare one first, and wait for that")
        flight, frequency = self._flight_of(self._flight.line), self._frequency()
        under_way = DeviceStatus(self, call_stop_on_failure=False)

        def work(legs: Legs) -> None:
            self.flown = self._uncollected = flight.fly(legs, frequency, under_way.set_finished)

        self._completed = self._start_line(flight, work, self.from_sensor(flight.extent[1]))
        self._completed.add_callback(lambda status: _end(under_way, status.exception()))
        return under_way

    def complete(self) -> MoveStatus:
        """Return a status that is done when the run-out has ended and the capture is in."""
        if self._completed is None:
            raise RuntimeError(f"{self.name} is not flying; prepare a line and kick it off first")
        return self._completed

    def describe_collect(self) -> dict[str, dict[str, Any]]:
        return line_data_keys()

    def collect(self) -> Iterator[dict[str, Any]]:
        """Yield the events of the last whole line, once."""
        flown, self._uncollected = self._uncollected, None
        for record in line_records(flown.stored) if flown else ():
            data, now = {key: reading["value"] for key, reading in record.read().items()}, time.time()
            yield {"time": now, "data": data, "timestamps": dict.fromkeys(data, now)}

    def pause(self) -> None:
        """Stop a line. The RunEngine itself stops only what it has ``set``."""
        if self._line_job is not None:
            self._line_job.stop(True)

    def unstage(self) -> list[object]:
        self.pause()
        return super().unstage()

    def _frequency(self) -> float:
        actuator = self.learner.actuator
        frequency = self._metres(self.velocity) / actuator.step_length
        self.driver.drive_limits.check(standard_waveforms(actuator), frequency)
        return frequency

    def _flight_of(self, info: Any) -> Flight:
        line, offset = Line.of(info, self.capture.get()), -self.to_sensor(0.0)
        start, end = self.to_sensor(line.start_position), self.to_sensor(line.end_position)
        flight = Flight(line, start, end, self.learner.actuator, self.name, offset)
        (low, high), (first, last) = self.limits, sorted(map(self.from_sensor, flight.extent))
        if first < low or last > high:
            raise LimitError(
                f"{self.name} needs {first:.9g} to {last:.9g} {self.egu} for this line with its run-up and "
                f"run-out, outside its limits {low:.9g} to {high:.9g} {self.egu}"
            )
        flight.check(self.driver, self.sensor)
        return flight

    def _start_line(self, flight: Flight, work: Callable[[Legs], None], target: float) -> MoveStatus:
        status = self._start(
            work, target, [self.driver, self.sensor] if flight.line.capture else [self.driver]
        )
        self._line_job = self._job
        return status

    def _start(
        self, work: Callable[[Legs], None], target: float, devices: list[Any], timeout: float | None = None
    ) -> MoveStatus:
        """Claim the driver, and run ``work`` as a job that ends at ``target``."""
        if (line := self._line_job) and not line.ended.is_set() and not line.stopping:
            raise DriverBusyError(f"{self.name} is flying a line; wait for that, or stop it")
        limits = self.to_sensor(self.limits[0]), self.to_sensor(self.limits[1])
        self.stop()
        job = Job(devices, f"the motor {self.name}", self._job)
        try:
            legs = Legs(
                job, self.driver, self.sensor, self.learner, limits, self._driver_timeout, self._report
            )
            self._job = job
            status = MoveStatus(self, target, timeout=timeout, call_stop_on_failure=False)
        except BaseException:
            job.end()
            raise
        status.add_callback(lambda _: job.stop(False))  # on a time-out

        def watched() -> None:
            try:
                work(legs)
            finally:
                legs.watch.close()

        def finish(error: Exception | None) -> None:
            if error is not None or job.stopping:
                self.refresh()
            if error and not isinstance(error, Stopped) and isinstance(self.parent, PseudoPositioner):
                self.log.error("%s failed: %s", self.name, error)
                fail_move(self.parent)
            announce(self, self.SUB_DONE)
            _end(status, error)

        self.setpoint.put(target)
        announce(self, self.SUB_START)
        job.start(watched, finish)
        return status

    def _resting_band(self) -> float:
        vibration = 4 * self._unrest.scatter * self._scale if self._unrest.when > 0 else 0.0
        return max(super()._resting_band(), vibration)

    def _start_reckoning(self) -> None:
        """Note where the mover is, so that the first move can tell whether the reading has jumped since."""
        state = shared(self.driver)
        if not must_not_wait(self.sensor.readback, self.driver.angle):
            is_simulated(self.driver)
            if state.user is None and state.whereabouts is None:
                Watch(self.driver, self.sensor, self.learner.actuator).glance()

    def _foreign(self) -> str:
        if shared(self.driver).simulated is None and not getattr(self.driver, "connected", True):
            return ""
        return foreign_learner(self.learner, self.driver)

    def _warn_if_foreign(self) -> None:
        if (message := self._foreign()) and message != self._warned:
            self._warned = message
            warnings.warn(f"{self.name}: {message}", LearningWarning, stacklevel=3)


def _end(status: DeviceStatus, error: Exception | None) -> None:
    if status.done:  # it has timed out, or the line's start has been passed
        return
    status.set_finished() if error is None else status.set_exception(error)
