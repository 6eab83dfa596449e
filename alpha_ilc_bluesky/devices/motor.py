"""The motor that users make: a positioner that also flies lines."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

from ophyd import Component as Cpt
from ophyd import DeviceStatus, Signal
from ophyd.status import MoveStatus
from ophyd.utils import LimitError

from ..core.lines import LineCorrector, Trajectory, teaching
from ..motion import (
    ANYWHERE,
    Axis,
    DriverBusyError,
    Flight,
    Flown,
    Job,
    Line,
    engine_task,
    in_background,
    plays_samples,
)
from ..runs import FlyLine, line_data_keys, line_records
from .health import HealthSignals
from .positioner import Positioner, end_status
from .signals import finished


class PiezoStepperMotor(Positioner):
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

    capture = Cpt(Signal, value=True, kind="omitted")
    health = Cpt(HealthSignals, "", kind="omitted")

    flown: Flown | None = None
    _line: Line | None = None
    _prepared: Job[Any] | None = None  # the job that prepared it
    _line_job: Job[Any] | None = None  # the last job that prepared or flew a line
    _completed: MoveStatus | None = None
    _collected = False
    _was_at_start = False  # whether `prepare` found the mover there, and so needed no job
    _described_in: object = None  # the RunEngine's task in which `describe_collect` was last called
    _engine_task: Any = None  # the one that started the last line

    @property
    def line_ready(self) -> bool:
        """Whether the last job prepared a line, so that the mover goes to its run-up or waits there."""
        job = self._job
        return job is not None and job is self._prepared and not (job.done() and job.exception())

    def check_line(self, info: Any, travel: tuple[float, float] | None = None) -> tuple[float, float]:
        """Raise unless this line can be flown. Return the range that it needs; both in the sensor's m."""
        return self._flight_of(info, travel).path.extent

    def prepare(self, info: Any) -> DeviceStatus:
        """Go to the start of a line's run-up.

        ``info`` has ``start_position``, ``end_position`` and ``time_for_move``, as ``FlyMotorInfo`` has.
        """
        flight, frequency = self._flight_of(info), self._frequency()
        self._warn_if_foreign()
        # After a turn the mover is there already, and the kickoff makes all the checks before it moves.
        position = Axis.of(self.driver).latest
        self._was_at_start = bool(self.flown) and not self.moving and flight.is_at_start(position)
        if self._was_at_start:
            status = finished(self)
        else:
            get_ready = partial(flight.get_ready, frequency=frequency)
            status = self._start_line(get_ready, flight.path.rest, self.timeout)
        self._line = flight.line
        self._completed = None
        self.flown = None
        self._prepared = self._job
        return status

    def kickoff(self) -> DeviceStatus:
        """Fly the prepared line. The status is done as the mover passes the line's start."""
        if self._line is None or self.flown is not None or self.moving:
            raise RuntimeError(f"{self.name} has no line ready; prepare one first, and wait for that")
        flight, frequency = self._flight_of(self._line), self._frequency()
        self.health.before_line(flight.line)
        under_way = DeviceStatus(self, call_stop_on_failure=False)
        passed_start = threading.Event()
        vibrates = self._metres(self.tolerance) / 2.5 < self._noise.scatter < math.inf

        def at_start() -> None:
            passed_start.set()
            in_background(under_way.set_finished)  # the status's callbacks must not hold up the monitor

        def at_end(line: MoveStatus) -> None:
            if not passed_start.is_set():
                end_status(under_way, line.exception())

        def work(axis: Axis) -> None:
            flight.get_ready(axis, frequency, warn=self._was_at_start)
            self._collected, self.flown = False, flight.fly(axis, vibrates, at_start)
            self.health.after_line(self.flown)

        self._completed = self._start_line(work, flight.last_position, None)
        self._completed.add_callback(at_end)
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

    @cached_property
    def _corrector(self) -> LineCorrector:
        return LineCorrector(Axis.of(self.driver).played.feedforward)

    def _flight_of(self, info: Any, travel: tuple[float, float] | None = None) -> Flight:
        line, offset = Line.of(info, self.capture.get()), -self.to_sensor(0.0)
        start, end = self.to_sensor(line.start_position), self.to_sensor(line.end_position)
        path = Trajectory(
            self.learner.actuator,
            start,
            end,
            line.time_for_move,
            sampled=plays_samples(self.driver),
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
        if (line := self._line_job) and not line.done() and not line.stopping.done():
            raise DriverBusyError(f"{self.name} is flying a line; wait for that, or stop it")
        return super()._start(work, target, timeout)


def _event(data: dict[str, Any], when: float) -> dict[str, Any]:
    return {"time": when, "data": data, "timestamps": dict.fromkeys(data, when)}
