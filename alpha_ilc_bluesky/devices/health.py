"""What a site can monitor of a motor in service."""

import logging
import math
import time
from typing import Any

from ophyd import Component as Cpt
from ophyd import Device

from ..motion import Flown, Line
from .signals import ReportedSignal, ShownSignal

logger = logging.getLogger(__name__)


class HealthSignals(Device):
    """A motor's ``health``. Each signal is NaN until it is known, and is posted after every line.

    Attributes
    ----------
    line_error, line_ripple
        The RMS in m of the last captured line: about the wanted position, and about a straight line.
    gain
        The step's length at the last verification, over its length at commissioning.
    time_since_verification
        In s. Commissioning counts as a verification.
    """

    line_error = Cpt(ShownSignal, value=math.nan, units="m", precision=10)
    line_ripple = Cpt(ShownSignal, value=math.nan, units="m", precision=10)
    gain = Cpt(ReportedSignal, value=math.nan)
    time_since_verification = Cpt(ReportedSignal, value=math.nan, units="s", precision=0)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._noticed: object = None  # the learner that was last called unlearned
        self.gain.source = lambda: self.parent.learner.service.gain or math.nan
        self.time_since_verification.source = lambda: (
            time.time() - (self.parent.learner.service.verified or math.nan)
        )

    def before_line(self, line: Line) -> None:
        """Say, once for each learner, that the motor is about to fly on tables that were never learned."""
        learner = self.parent.learner
        if not (learner.updates or line.learning or learner is self._noticed):
            self._noticed = learner
            logger.warning(
                "%s flies on unlearned tables, so its lines keep their ripple; run commission, and give "
                "the motor the learner that it returns",
                self.parent.name,
            )

    def after_line(self, flown: Flown) -> None:
        if flown.line.capture:
            self.line_error.show(flown.error)
            self.line_ripple.show(flown.stored.ripple)
        for signal in (self.gain, self.time_since_verification):
            signal.show(signal.get())
