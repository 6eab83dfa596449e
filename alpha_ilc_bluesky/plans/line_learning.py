"""Learning from the lines of a fly scan, and storing each line with what it taught."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..core import CaptureError, DivergenceError
from ..core.learn import gauge_of
from ..motion import Flown
from ..runs import LEARNING, FlyLine, line_records
from ..values import TWO_PI
from .stubs import bundle, declare, emit, read, save

logger = logging.getLogger(__name__)


class LineLearning:
    """The learner that a motor had when the scan began. A fault ends ``active``, but not the scan."""

    def __init__(self, motor: Any, active: bool) -> None:
        self.learner = motor.learner
        self.active = active
        self.simulated = False
        self._motor = motor
        self._uid: str | None = None

    def check(self, frequency: float) -> MsgGenerator[None]:
        """Raise unless four steps at this frequency have enough samples to learn from."""
        rate = yield from read(self._motor.sensor.sample_rate)
        steps = np.arange(0, 4, max(abs(frequency) / rate, 1e-3))
        try:
            gauge_of(self.learner).check_angles(TWO_PI * np.sign(frequency) * steps, frequency)
        except CaptureError as fault:
            raise ValueError(
                f"the line is too fast to learn from at a sample rate of {rate:g} Hz ({fault}); "
                "lower the velocity, raise the sample rate, or pass learn=False"
            ) from None
        self.learner.limits = self._motor.driver.drive_limits

    def store(self, flown: Flown, line: FlyLine) -> MsgGenerator[FlyLine]:
        """Learn from a line and emit it. If the run ends in between, the update is undone."""
        learner, before = self.learner, self.learner.state
        try:
            line = self._update(flown, line)
            *early, last = line_records(line)
            for record in early:
                if record.stream == LEARNING:
                    self._uid = (yield from declare(LEARNING, [record])) or self._uid or learner.source
                yield from emit(record)
            yield from bundle(last.stream, [last])
        except BaseException:
            learner.state = before
            raise
        if line.state is not None:
            learner.source = self._uid
            if self.active:  # a learner that the guard sent back has not been taught here
                learner.driver, learner.simulated = self._motor.driver.name, self.simulated
        yield from save()
        return line

    def _update(self, flown: Flown, line: FlyLine) -> FlyLine:
        """Return the line with the learner's new state, or with the reason why learning stops."""
        try:
            if self._motor.learner is not self.learner:
                raise CaptureError("the motor was given another learner than the run began with")
            return replace(line, state=self.learner.state) if flown.teach(self.learner) else line
        except (CaptureError, DivergenceError) as fault:
            logger.warning("%s has stopped learning, and flies on: %s", line.motor, fault)
            self.active, state = False, self.learner.state if isinstance(fault, DivergenceError) else None
            return replace(line, state=state, reason=str(fault), cause=getattr(fault, "cause", ""))
