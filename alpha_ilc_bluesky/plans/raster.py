"""Fly one line after another: the motor, the detectors, the learner and the stored events."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from bluesky.protocols import Readable, Stoppable
from bluesky.utils import FailedStatus, Msg, MsgGenerator

from ..core import Learner
from ..motion import Flown, Line, PiezoDriver, PositionSensor, in_thread, is_simulated, read_now
from ..runs import LEARNING, FlyLine, headline, line_records
from ..values import Array, flag, positive
from .flyers import Detectors
from .lane import check_inside, read_travel
from .lesson import check_lesson, judged, learn_from
from .session import Interrupted, Session
from .stubs import bundle, declare, emit, read, read_position, save

# How often one line is flown again for a late reading.
_MOST_LATE = 2


class Motor(Protocol):
    """What a fly scan uses of a `PiezoStepperMotor`, beyond Bluesky's messages."""

    name: str
    driver: PiezoDriver
    sensor: PositionSensor
    learner: Learner
    learner_warning: Readable
    limits: Any  # a pair, which may be assigned None
    flown: Flown | None

    def check_line(self, info: Line, travel: Any) -> tuple[float, float]: ...
    def to_sensor(self, position: float) -> float: ...
    def from_sensor(self, metres: float) -> float: ...
    def collect(self) -> Iterator[Any]: ...


class Raster:
    """Flies, learns from and stores one line after another.

    Attributes
    ----------
    uid
        The run's.
    simulated
        Whether the driver is a simulated one.
    """

    def __init__(
        self, detectors: Any, motor: Motor, learn: bool, trigger_info: Any, timeout: float, travel: Any
    ) -> None:
        if not hasattr(motor, "check_line"):
            raise TypeError(f"motor is {getattr(motor, 'name', motor)!r}; give a PiezoStepperMotor")
        self.motor, self._learner, self._learning = motor, motor.learner, flag("learn", learn)
        self._timeout, self._travel = positive("timeout", timeout), read_travel(travel)
        self.detectors = Detectors(detectors, trigger_info, motor)
        stoppable = [flyer for flyer in self.detectors.flyers if isinstance(flyer, Stoppable)]
        self.session = Session("fly_scan", motor.driver, [motor, *stoppable], self._travel)
        self._previous: Array = np.empty(0)
        self.simulated = False
        self.uid: str | None = None

    def begin(self) -> MsgGenerator[None]:
        """Check that the driver is free and the mover inside the travel, and note what the devices hold."""
        driver, sensor = self.motor.driver, self.motor.sensor
        self.session.axis.require_free("fly_scan")
        check_inside(self._travel, (yield from read_position(sensor)), self._learner.actuator)
        self.simulated, self._previous = yield from in_thread(lambda: (is_simulated(driver), _held(sensor)))

    def check(self, line: Line) -> MsgGenerator[float]:
        """Raise unless the line can be flown, and learned from if need be. Return its frequency."""
        motor, actuator = self.motor, self._learner.actuator
        yield from in_thread(lambda: motor.check_line(line, self._travel))
        distance = motor.to_sensor(line.end_position) - motor.to_sensor(line.start_position)
        steps = distance / actuator.step_length * actuator.sensor_sign
        if self._learning:
            check_lesson(self._learner, line, steps, (yield from read(motor.sensor.sample_rate)))
            self._learner.limits = motor.driver.drive_limits
        return steps / line.time_for_move

    def fly(self, line: Line) -> MsgGenerator[FlyLine]:
        """Fly a line, learn from it, and store it with what the detectors took."""
        flown = yield from self._fly_whole(line)
        list(self.motor.collect())  # it is stored here, so the RunEngine must not collect it at a halt
        stored = yield from self._learn_and_store(judged(flown, self._previous))
        self._previous = flown.positions if len(flown.positions) else self._previous
        yield from self.session.regain()
        yield from self.detectors.finish(self._timeout)
        yield from self.detectors.note(flown.began)
        yield from bundle("primary", [self.motor, *self.detectors.readables, headline(stored)])
        yield from save()
        return stored

    def land(self, position: float) -> MsgGenerator[None]:
        def move() -> MsgGenerator[None]:
            yield from self.session.regain()
            yield from self.session.send("set", [self.motor], position, best_effort=True)
            yield from self.session.wait("its move", None)

        while True:
            with suppress(Interrupted):
                return (yield from self.session.attempt(move()))

    def _fly_whole(self, line: Line) -> MsgGenerator[Flown]:
        """Fly a line again after a pause, or after a reading that was only late has stopped it."""
        late = 0
        while True:
            yield Msg("checkpoint")
            try:
                with suppress(Interrupted):
                    return (yield from self.session.attempt(self._fly(line)))
            except FailedStatus as failure:
                if getattr(failure.__cause__, "cause", "") != "slow" or (late := late + 1) > _MOST_LATE:
                    raise
            yield from self.detectors.finish(line.time_for_move + 2 * self._timeout, cut=True)

    def _fly(self, line: Line) -> MsgGenerator[Flown]:
        session, motor = self.session, self.motor
        yield from session.regain()
        yield from self.detectors.prepare(session, self._timeout)
        for command, arguments in (("prepare", [replace(line, learning=self._learning)]), ("kickoff", [])):
            yield from session.send(command, [motor], *arguments)
            yield from session.wait(command, None)  # the motor has its own time-outs
        yield from self.detectors.start(session)
        yield from session.send("complete", [motor])
        yield from session.wait("the line", 2 * line.time_for_move + 2 * self._timeout)
        if motor.flown is None:
            session.proceed()
            raise RuntimeError(f"{motor.name} was stopped before the end of its line")
        return motor.flown

    def _learn_and_store(self, flown: Flown) -> MsgGenerator[FlyLine]:
        """Keep the learner as the run has it, should the run end between an update and its events."""
        learner, line, before = self._learner, flown.stored, self._learner.state
        if self._learning and self.motor.learner is not learner:
            flown = replace(
                flown,
                stored=replace(line, reason="the motor was given another learner than the run began with"),
            )
        try:
            if self._learning:
                line = learn_from(learner, flown)
                self._learning = not line.reason
            *early, row = line_records(line)
            for record in early:
                if record.stream == LEARNING:
                    self.uid = (yield from declare(LEARNING, [record])) or self.uid or learner.source
                yield from emit(record)
            yield from bundle(row.stream, [row])
        except BaseException:
            learner.state = before
            raise
        if line.state is not None:
            learner.source = self.uid
        if self._learning:  # a learner that the guard sent back has not been taught here
            learner.driver, learner.simulated = self.motor.driver.name, self.simulated
        yield from save()
        return line


def _held(sensor: PositionSensor) -> Array:
    """Return the capture that a sensor still holds. One that has none may say so by raising."""
    try:
        return np.array(read_now(sensor.positions), dtype=float).ravel()
    except Exception:
        return np.empty(0)
