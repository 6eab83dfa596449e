"""The loop over lines that every fly plan shares: the motor, the detectors, the learner and the events."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from ..core import CaptureError, DivergenceError, Learner
from ..core.learn import gauge_of
from ..motion import Axis, Flown, Line, in_thread, is_simulated
from ..runs import LEARNING, FlyLine, headline, line_records, start_document
from ..values import TWO_PI, flag
from .flyers import Detectors
from .lane import check_inside, read_travel
from .progress import Progress
from .session import Session
from .stubs import as_run, bundle, declare, emit, lineage, read, read_position, save

logger = logging.getLogger(__name__)

#: A `PiezoStepperMotor`, which plans may not import.
Motor = Any


@dataclass(frozen=True)
class PlannedLine:
    """A line of a scan. In a grid it has a ``row``, and the ``slow`` motors' positions."""

    line: Line
    row: int = -1
    rehearsal: bool = False
    slow: Mapping[Any, float] = field(default_factory=dict)


def shift_of(motor: Motor, position: float) -> MsgGenerator[float]:
    """Return what a preprocessor adds to the motor's positions. It sees only ``set``, so send one first."""
    status = yield Msg("set", motor, position, deferred=True)
    return 0.0 if status is None else status.target - position


def _check_sampling(learner: Learner, frequency: float, rate: float) -> None:
    """Raise unless four steps at this frequency have enough samples to learn from."""
    angles = TWO_PI * frequency * np.arange(0, 4 / abs(frequency), max(1 / rate, 1e-3 / abs(frequency)))
    try:
        gauge_of(learner).check_angles(angles, frequency)
    except CaptureError as fault:
        raise ValueError(
            f"the line is too fast to learn from at a sample rate of {rate:g} Hz ({fault}); "
            "lower the velocity, raise the sample rate, or pass learn=False"
        ) from None


class Raster:
    """Flies, learns from and stores one line after another."""

    def __init__(self, plan_name: str, detectors: Detectors, motor: Motor, learn: bool, travel: Any) -> None:
        if not hasattr(motor, "check_line"):
            raise TypeError(f"motor is {getattr(motor, 'name', motor)!r}; give a PiezoStepperMotor")
        self.motor, self.detectors, self._plan_name = motor, detectors, plan_name
        self._learner, self._learning = motor.learner, flag("learn", learn)
        self._travel = read_travel(travel)
        self._arguments = {
            "detectors": detectors.names,
            "learn": learn,
            "timeout": detectors.timeout,
            "travel": travel,
        }
        self.session = Session(plan_name, motor.driver, [motor, detectors], self._travel)
        self.shift, self._simulated = 0.0, False
        self._progress: Progress | None = None
        self._uid: str | None = None

    def begin(self, line: Line, triggers: Any = None) -> MsgGenerator[None]:
        """Check the devices and the detectors' settings for a scan whose lines are like this one."""
        motor, driver = self.motor, self.motor.driver
        Axis.of(driver).require_free(self._plan_name)
        if self._learning and not line.capture:
            raise ValueError("learn=True needs the sensor's capture; leave capture=True")
        if (yield from self.session.begin()):
            check_inside(self._travel, (yield from read_position(motor.sensor)), self._learner.actuator)
        self._simulated = yield from in_thread(lambda: is_simulated(driver))
        yield from self.detectors.assign(
            self.session, triggers, line, bool(getattr(driver, "makes_pulses", False))
        )

    def check(self, lines: Sequence[Line], *, flying: bool = True) -> MsgGenerator[list[float]]:
        """Raise unless the lines can be flown. Return their frequencies. ``flying``: they are next."""
        motor, actuator = self.motor, self._learner.actuator
        if flying:
            self.shift = yield from shift_of(motor, lines[0].start_position)
        distinct = [self.placed(line) for line in dict.fromkeys(lines)]
        yield from in_thread(lambda: [motor.check_line(line, self._travel) for line in distinct])
        step = (motor.from_sensor(actuator.step_length) - motor.from_sensor(0.0)) * actuator.sensor_sign
        frequencies = list(
            {(x.end_position - x.start_position) / x.time_for_move / step: 0 for x in distinct}
        )
        if self._learning and self.session.live:
            _check_sampling(self._learner, frequencies[0], (yield from read(motor.sensor.sample_rate)))
            self._learner.limits = motor.driver.drive_limits
        return frequencies

    def placed(self, line: Line) -> Line:
        """Return a line as the motor is to fly it."""
        start, end = line.start_position + self.shift, line.end_position + self.shift
        line = replace(line, start_position=start, end_position=end, learning=self._learning)
        return replace(line, pulse_width=self.detectors.pulse_width()) if line.pixels else line

    def metadata(
        self,
        plan_args: dict[str, Any],
        frequencies: list[float],
        md: Any,
        *,
        points: int,
        lines: int,
        **extra: Any,
    ) -> MsgGenerator[dict[str, Any]]:
        """Return the start document of a run with so many events in ``primary``, and so many lines."""
        motor = self.motor
        return start_document(
            "fly",
            self._plan_name,
            {**self._arguments, **plan_args, "frequencies": frequencies},
            self._learner,
            frequencies,
            md,
            detectors=self.detectors.names,
            num_points=points,
            driver=motor.driver.name,
            simulated=self._simulated,
            warnings=[(yield from read(motor.learner_warning))] if self.session.live else [],
            motors=[motor.name],
            learns=self._learning,
            extra={"ilc_lines": lines, **extra},
        )

    def run(
        self, lines: Sequence[PlannedLine], md: dict[str, Any], staged: Iterable[Any] = ()
    ) -> MsgGenerator[str]:
        """Fly the lines in a run of their own, end where the last one ends, and return the uid."""
        self._progress = progress = Progress(self._plan_name, len(lines))

        def land() -> MsgGenerator[None]:
            yield from self.session.send("set", [self.motor], lines[-1].line.end_position, best_effort=True)
            yield from self.session.wait("its move", None)

        def body() -> MsgGenerator[None]:
            for planned, following in zip_longest(lines, lines[1:]):
                yield from self.fly(planned, following)
                progress.flown += 1
            yield from self.session.repeat(land)

        run = as_run(body(), [self.motor, *staged, *self.detectors.staged], md)
        return (yield from self.session.during(run))[0]

    def fly(self, planned: PlannedLine, following: PlannedLine | None = None) -> MsgGenerator[FlyLine]:
        """Fly a line, again if a pause cuts it. Learn from it, and store it with what the detectors took."""
        detectors, duration = self.detectors, planned.line.time_for_move
        try:
            flown = yield from self.session.repeat(
                lambda: self._attempt(planned), lambda: detectors.abandon(self.session, duration)
            )
            line = replace(flown.stored if flown else FlyLine(), row=planned.row, rehearsal=planned.rehearsal)
            next(self.motor.collect(), None)  # it is stored here, so a halt must not collect it again
            yield from self._turn(line, following)
            if flown:
                line = yield from self._learn_and_store(flown, line)
            if not planned.rehearsal:
                yield from self._read_out(planned, flown, line)
        except Exception:
            yield from detectors.stop_all()
            raise
        return line

    def _attempt(self, planned: PlannedLine) -> MsgGenerator[Flown | None]:
        """Fly a line once. A dry run returns None."""
        session, motor = self.session, self.motor
        yield from self._approach(planned)
        if not planned.rehearsal:
            yield from self.detectors.arm(session)
        yield from session.send("kickoff", [motor])
        yield from session.wait("kickoff", None)
        if not planned.rehearsal:
            yield from self.detectors.start(session)
        status = yield from session.send("complete", [motor])
        if self._progress and status:
            self._progress.follow(status, planned.line.time_for_move)
            yield from session.send("trigger", [self._progress])
        yield from self._during_line(planned, status)
        if self.session.live and motor.flown is None:
            session.proceed()
            raise RuntimeError(f"{motor.name} was stopped before the end of its line")
        return motor.flown if self.session.live else None

    def _read_out(self, planned: PlannedLine, flown: Flown | None, line: FlyLine) -> MsgGenerator[None]:
        late, faults = (yield from self.detectors.finish(self.session)), []
        for flyer in self.detectors.flyers if flown else ():
            yield from emit(record := flyer.record(line, planned.line.pixels if planned.row >= 0 else 0))
            if reason := record.data["ilc_reason"]:
                faults.append(f"{f'in row {planned.row}' if planned.row >= 0 else 'on this line'}, {reason}")
                logger.warning("%s: %s", self._plan_name, faults[-1])
        yield from self._store_readings(planned, flown, line)
        if late:
            raise TimeoutError(
                f"{' and '.join(late)} did not complete after the line{''.join(f'; {x}' for x in faults)}. "
                "Check the number of frames and the trigger, or raise the plan's timeout"
            )

    # A grid overrides these four.

    def _approach(self, planned: PlannedLine) -> MsgGenerator[None]:
        """Go to the line's run-up. Preparing arms a detector for triggers, so that comes after."""
        line = self.placed(planned.line)
        if not planned.rehearsal:
            yield from self.detectors.prepare(self.session, line, at_rest=False)
        yield from self.session.send("prepare", [self.motor], line)
        yield from self.session.wait("prepare", None)  # the motor has its own time-outs
        if not planned.rehearsal:
            yield from self.detectors.prepare(self.session, line, at_rest=True)

    def _during_line(self, planned: PlannedLine, status: Any) -> MsgGenerator[None]:
        yield from self.session.wait("the line", 2 * planned.line.time_for_move + 2 * self.detectors.timeout)

    def _turn(self, line: FlyLine, following: PlannedLine | None) -> MsgGenerator[None]:
        yield from ()

    def _store_readings(self, planned: PlannedLine, flown: Flown | None, line: FlyLine) -> MsgGenerator[None]:
        yield from self._read_devices("primary", line)

    def _read_devices(self, stream: str, line: FlyLine, others: Iterable[Any] = ()) -> MsgGenerator[None]:
        listed = dict.fromkeys([self.motor, *others, *self.detectors.readables])
        devices = [device for device in listed if not any(parent in listed for parent in lineage(device)[1:])]
        yield from bundle(stream, [*devices, headline(line)])
        yield from save()

    def _learn_and_store(self, flown: Flown, line: FlyLine) -> MsgGenerator[FlyLine]:
        """Keep the learner as the run has it, should the run end between an update and its events."""
        learner, before = self._learner, self._learner.state if self._learning else None
        try:
            if self._learning:
                line = self._teach(flown, line)
                self._learning = not line.reason
            *early, last = line_records(line)
            for record in early:
                if record.stream == LEARNING:
                    self._uid = (yield from declare(LEARNING, [record])) or self._uid or learner.source
                yield from emit(record)
            yield from bundle(last.stream, [last])
        except BaseException:
            if before is not None:
                learner.state = before
            raise
        if line.state is not None:
            learner.source = self._uid
            if self._learning:  # a learner that the guard sent back has not been taught here
                learner.driver, learner.simulated = self.motor.driver.name, self._simulated
        yield from save()
        return line

    def _teach(self, flown: Flown, line: FlyLine) -> FlyLine:
        """Update the learner. Return the line with the new state, or with why learning must stop."""
        learner = self._learner
        try:
            if self.motor.learner is not learner:
                raise CaptureError("the motor was given another learner than the run began with")
            return replace(line, state=learner.state) if flown.teach(learner) else line
        except (CaptureError, DivergenceError) as fault:
            logger.warning("%s has stopped learning, and flies on: %s", line.motor, fault)
            state = learner.state if isinstance(fault, DivergenceError) else None
            return replace(line, state=state, reason=str(fault), cause=getattr(fault, "cause", ""))
