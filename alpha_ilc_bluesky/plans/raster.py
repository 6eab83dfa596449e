"""The loop over lines that every fly plan shares."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from bluesky.utils import Msg, MsgGenerator

from ..motion import Flown, Line, in_thread, is_simulated, makes_pulses
from ..runs import FlyLine, Record, headline, line_records, start_document
from ..values import flag
from .flyers import Detectors
from .line_learning import LineLearning
from .progress import Progress
from .session import Session
from .stubs import as_run, bundle, emit, lineage, read, read_position, save
from .travel import check_inside, read_travel


class Motor(Protocol):
    """A `PiezoStepperMotor`, which plans may not import."""

    def check_line(self, info: Line, travel: tuple[float, float]) -> tuple[float, float]: ...


@dataclass(frozen=True)
class ScanLine:
    """A line of a scan, and in a grid the row that it exposes or is a rehearsal for."""

    line: Line
    row: int = -1
    rehearsal: bool = False


def shift_of(motor: Motor, position: float) -> MsgGenerator[float]:
    """Return what a preprocessor adds to the motor's positions. It sees only ``set``, so send one first."""
    status = yield Msg("set", motor, position, deferred=True)
    return 0.0 if status is None else status.target - position


class Raster:
    """Flies, learns from and stores one line after another. A grid overrides the last five methods."""

    def __init__(self, plan_name: str, detectors: Detectors, motor: Any, learn: bool, travel: Any) -> None:
        if not hasattr(motor, "check_line"):
            raise TypeError(f"motor is {getattr(motor, 'name', motor)!r}; give a PiezoStepperMotor")
        self.motor = motor
        self.detectors = detectors
        self._name = plan_name
        self._travel = read_travel(travel)
        self.session = Session(plan_name, motor.driver, [motor, detectors], self._travel)
        self._learning, self._shift = LineLearning(motor, flag("learn", learn)), 0.0
        self._arguments = {"learn": learn, "timeout": detectors.timeout, "travel": travel}
        self._progress, self._unexposed = Progress(plan_name), Detectors([], None, motor, detectors.timeout)
        detectors.session = self._unexposed.session = self.session

    def begin(self, line: Line, triggers: Any = None) -> MsgGenerator[None]:
        """Check the devices and the detectors' settings, for a scan whose lines are like this one."""
        driver, learning = self.motor.driver, self._learning
        self.session.axis.require_free(self._name)
        if learning.active and not line.capture:
            raise ValueError("learn=True needs the sensor's capture; leave capture=True")
        if (yield from self.session.begin()):
            check_inside(
                self._travel, (yield from read_position(self.motor.sensor)), learning.learner.actuator
            )
        learning.simulated = yield from in_thread(lambda: is_simulated(driver))
        yield from self.detectors.choose_triggers(triggers, line, makes_pulses(driver))

    def check(self, lines: Sequence[Line], *, flying: bool = True) -> MsgGenerator[None]:
        """Raise unless the lines can be flown. ``flying`` says that they are flown next."""
        motor, actuator = self.motor, self._learning.learner.actuator
        if flying:
            self._shift = yield from shift_of(motor, lines[0].start_position)
        distinct = [self._placed(line) for line in dict.fromkeys(lines)]
        yield from in_thread(lambda: [motor.check_line(line, self._travel) for line in distinct])
        step = (motor.from_sensor(actuator.step_length) - motor.from_sensor(0.0)) * actuator.sensor_sign
        frequencies = [(x.end_position - x.start_position) / x.time_for_move / step for x in distinct[:2]]
        if self._learning.active and self.session.live:
            yield from self._learning.check(frequencies[0])
        self._arguments["frequencies"] = frequencies

    def metadata(self, arguments: dict[str, Any], md: Any, **extra: Any) -> MsgGenerator[dict[str, Any]]:
        """Return the start document. ``extra`` has ``num_points`` and ``ilc_lines``."""
        motor = self.motor
        learning = self._learning
        names = self.detectors.names
        return start_document(
            "fly",
            self._name,
            {"detectors": names, **arguments, **self._arguments},
            learning.learner,
            self._arguments["frequencies"],
            md,
            detectors=names,
            num_points=extra["num_points"],
            driver=motor.driver.name,
            simulated=learning.simulated,
            warnings=[(yield from read(motor.learner_warning))] if self.session.live else [],
            motors=[motor.name],
            learns=learning.active,
            extra=extra,
        )

    def run(self, lines: Sequence[ScanLine], md: Any, staged: Iterable[Any] = ()) -> MsgGenerator[str]:
        """Fly the lines in a run of their own, end where the last one ends, and return the uid."""

        def land() -> MsgGenerator[None]:
            yield from self.session.send("set", [self.motor], lines[-1].line.end_position, best_effort=True)
            yield from self.session.wait("its move", None)

        def body() -> MsgGenerator[None]:
            for planned in self._progress.count(lines):
                yield from self.fly(planned)
            yield from self.session.repeat(land)

        run = as_run(body(), [self.motor, *staged, *self.detectors.staged], md)
        return (yield from self.session.during(run))[0]

    def fly(self, planned: ScanLine) -> MsgGenerator[FlyLine]:
        """Fly a line, again if a pause cuts it. Learn from it, and store it with what the detectors took."""
        detectors = self._unexposed if planned.rehearsal else self.detectors
        try:
            flown = yield from self.session.repeat(
                lambda: self._attempt(planned, detectors), detectors.abandon
            )
            self.motor.collect()  # it is stored here, so a halt must not collect it again
            row = -1 if planned.rehearsal else planned.row
            line = replace(flown.stored if flown else FlyLine(), row=row, rehearsal=planned.rehearsal)
            yield from self._turn(line)
            if flown and self._learning.active:
                line = yield from self._learning.store(flown, line)
            elif flown:
                yield from self._store(line_records(line))
            timed_out = yield from detectors.finish(line, self._store)
            yield from self._store_readings(flown, line)
            if timed_out:
                raise timed_out
        except Exception:
            yield from detectors.stop_all()
            raise
        return line

    def _attempt(self, planned: ScanLine, detectors: Detectors) -> MsgGenerator[Flown | None]:
        """Fly a line once. A dry run returns None."""
        session, motor = self.session, self.motor
        yield from self._approach(planned, detectors)
        yield from detectors.arm()
        yield from session.send("kickoff", [motor])
        yield from session.wait("kickoff", None)
        yield from detectors.start()
        if status := (yield from session.send("complete", [motor])):
            yield from session.send("trigger", self._progress.follow(status, planned.line.time_for_move))
        yield from self._during_line(planned)
        if status and motor.flown is None:
            session.proceed()
            raise RuntimeError(f"{motor.name} was stopped before the end of its line")
        return status and motor.flown

    def _placed(self, line: Line) -> Line:
        """Return a line as the motor is to fly it."""
        start, end = line.start_position + self._shift, line.end_position + self._shift
        line = replace(line, start_position=start, end_position=end, learning=self._learning.active)
        return replace(line, pulse_width=self.detectors.pulse_width()) if line.pixels else line

    def _read_devices(self, stream: str, line: FlyLine, others: Iterable[Any] = ()) -> MsgGenerator[None]:
        listed = dict.fromkeys([self.motor, *others, *self.detectors.readables])
        devices = [device for device in listed if not any(parent in listed for parent in lineage(device)[1:])]
        yield from bundle(stream, [*devices, headline(line)])
        yield from save()

    def _approach(self, planned: ScanLine, detectors: Detectors) -> MsgGenerator[None]:
        """Go to the line's run-up. Preparing arms a detector for triggers, so that comes after."""
        yield from detectors.prepare(line := self._placed(planned.line), wired=False)
        yield from self.session.send("prepare", [self.motor], line)
        yield from self.session.wait("prepare", None)  # the motor has its own time-outs
        yield from detectors.prepare(line, wired=True)

    def _during_line(self, planned: ScanLine) -> MsgGenerator[None]:
        yield from self.session.wait("the line", 2 * planned.line.time_for_move + 2 * self.detectors.timeout)

    def _turn(self, line: FlyLine) -> MsgGenerator[None]:
        yield from ()

    def _store(self, records: Iterable[Record]) -> MsgGenerator[None]:
        for record in records:
            yield from emit(record)

    def _store_readings(self, flown: Flown | None, line: FlyLine) -> MsgGenerator[None]:
        yield from self._read_devices("primary", line)
