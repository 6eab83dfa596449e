"""Fly one line after another: the motor, the detectors, the learner and the stored events."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from bluesky.protocols import Readable, Stoppable
from bluesky.utils import Msg, MsgGenerator

from ..core import Learner
from ..motion import Claim, Flown, Line, PiezoDriver, PositionSensor, in_thread, is_simulated
from ..runs import LEARNING, FlyLine, line_records
from ..values import flag, positive
from .flyers import Detectors
from .lane import ANYWHERE, check_inside, read_travel
from .lesson import check_lesson, judged, learn_from
from .session import Interrupted, Session
from .stubs import bundle, declare, emit, read, read_position, save


class Motor(Protocol):
    """What a fly scan uses of a `PiezoStepperMotor`, beyond Bluesky's messages."""

    name: str
    driver: PiezoDriver
    sensor: PositionSensor
    learner: Learner
    learner_warning: Readable
    limits: tuple[float, float]
    flown: Flown | None

    def check_line(self, info: Line) -> tuple[float, float]: ...
    def to_sensor(self, position: float) -> float: ...
    def from_sensor(self, metres: float) -> float: ...
    def collect(self) -> Iterator[Any]: ...


class Raster:
    """Flies, learns from and stores one line after another."""

    def __init__(
        self,
        user: str,
        detectors: Any,
        motor: Motor,
        learn: bool,
        trigger_info: Any,
        timeout: float,
        travel: Any,
    ) -> None:
        if not hasattr(motor, "check_line"):
            raise TypeError(f"motor is {getattr(motor, 'name', motor)!r}; give a PiezoStepperMotor")
        self._user, self._motor, self._learning = user, motor, flag("learn", learn)
        self._timeout, self._travel = positive("timeout", timeout), read_travel(travel)
        self.detectors = Detectors(detectors, trigger_info, motor)
        self.session = Session(user, [motor, *(d for d in self.detectors.flyers if isinstance(d, Stoppable))])
        self.simulated = False

    def check(self, lines: Sequence[Line]) -> MsgGenerator[list[float]]:
        """Raise unless the lines can be flown, and learned from if need be. Return their frequencies."""
        motor, actuator = self._motor, self._motor.learner.actuator
        Claim(motor.driver, self._user).release()
        check_inside(self._travel, (yield from read_position(motor.sensor)), actuator)
        with self._within_travel():
            yield from in_thread(lambda: [motor.check_line(line) for line in lines])
        self.simulated = yield from in_thread(lambda: is_simulated(motor.driver))
        frequencies = []
        for line in lines:
            distance = motor.to_sensor(line.end_position) - motor.to_sensor(line.start_position)
            steps = distance / actuator.step_length * actuator.sensor_sign
            frequencies.append(steps / line.time_for_move)
            if self._learning:
                check_lesson(motor.learner, line, steps, (yield from read(motor.sensor.sample_rate)))
        if self._learning:
            motor.learner.limits = motor.driver.drive_limits
        return frequencies

    def fly(self, line: Line, uid: str | None) -> MsgGenerator[FlyLine]:
        """Fly a line until it is whole, and store it. ``uid`` is the run's, if it is known."""
        previous = self._motor.flown
        while True:
            yield Msg("checkpoint")
            try:
                with self._within_travel():
                    flown = yield from self.session.attempt(self._fly(line))
                break
            except Interrupted:
                yield from self.detectors.finish(line.time_for_move + 2 * self._timeout, cut=True)
        list(self._motor.collect())  # it is stored here, so the RunEngine must not collect it at a halt
        yield from self.detectors.finish(self._timeout)
        yield from self.detectors.note(flown.began)
        yield from bundle("primary", [self._motor, *self.detectors.readables])
        yield from save()
        return (yield from self._learn_and_store(judged(flown, previous), uid))

    def land(self, position: float) -> MsgGenerator[None]:
        def move() -> MsgGenerator[None]:
            yield from self.session.regain()
            yield from self.session.send("set", [self._motor], position)
            yield from self.session.wait("its move", None)

        while True:
            with suppress(Interrupted), self._within_travel():
                return (yield from self.session.attempt(move()))

    def _fly(self, line: Line) -> MsgGenerator[Flown]:
        session, motor = self.session, self._motor
        yield from session.regain()
        yield from self.detectors.prepare(session, self._timeout)
        for command, arguments in (("prepare", [line]), ("kickoff", [])):
            yield from session.send(command, [motor], *arguments)
            yield from session.wait(command, None)  # the motor has its own time-outs
        yield from self.detectors.start(session)
        yield from session.send("complete", [motor])
        yield from session.wait("the line", 2 * line.time_for_move + 2 * self._timeout)
        if motor.flown is None:
            session.proceed()
            raise RuntimeError(f"{motor.name} was stopped before the end of its line")
        return motor.flown

    def _learn_and_store(self, flown: Flown, uid: str | None) -> MsgGenerator[FlyLine]:
        """Keep the learner as the run has it, should the run end between an update and its events."""
        learner, line = self._motor.learner, flown.stored
        before = learner.state
        try:
            if self._learning:
                line = learn_from(learner, flown)
                self._learning = not line.reason
            *early, row = line_records(line)
            for record in early:
                if record.stream == LEARNING and uid is None:
                    uid = (yield from declare(LEARNING, [record])) or learner.source
                yield from emit(record)
            yield from bundle(row.stream, [row])
        except BaseException:
            learner.state = before
            raise
        if line.state is not None:
            learner.source, learner.driver, learner.simulated = uid, self._motor.driver.name, self.simulated
        yield from save()
        return line

    @contextmanager
    def _within_travel(self) -> Iterator[None]:
        """Narrow the motor's limits to the travel, so that its own checks and its watch hold both."""
        motor, limits = self._motor, self._motor.limits
        low, high = map(motor.from_sensor, self._travel)
        if self._travel == ANYWHERE:
            yield
            return
        motor.limits = max(low, limits[0]), min(high, limits[1])
        try:
            yield
        finally:
            motor.limits = None if limits == ANYWHERE else limits
