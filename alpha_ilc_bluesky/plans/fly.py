"""Fly scans: lines at constant speed, each captured, and learned from if you wish."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

from bluesky.protocols import Flyable, Readable
from bluesky.utils import MsgGenerator

from ..motion import Line
from ..runs import FlyLine
from ..values import MAX_SCHEDULE, finite, flag, positive, whole
from .flyers import Detectors
from .raster import Motor, Raster, ScanLine
from .triggering import PULSES


class Flying:
    """A checked fly scan, as `prepare_flying` returns it.

    Attributes
    ----------
    md
        Metadata to open the run with, so that the live plots, ``load_run`` and ``latest_learner`` read it.
    """

    def __init__(self, raster: Raster, directions: list[Line], lines: int, md: dict[str, Any]) -> None:
        self.md = md
        self._raster = raster
        self._directions = directions
        self._next = cycle(directions)
        self._lines = list(islice(cycle(map(ScanLine, directions)), lines))

    def line(self, start: float | None = None, stop: float | None = None) -> MsgGenerator[FlyLine]:
        """Stub: fly the next line in the open run, and store it. The motor stays at the end of the run-out.

        Parameters
        ----------
        start, stop
            Other ends for this line, in the motor's units. They are checked before it is flown.
        """
        if start is None and stop is None:
            line = next(self._next)
        else:
            usual = self._directions[0]
            velocity = abs(usual.end_position - usual.start_position) / usual.time_for_move
            line = replace(_line(start, stop, velocity, usual.capture), pixels=usual.pixels)
        yield from self._raster.check([line])
        return (yield from self._raster.session.during(self._raster.fly(ScanLine(line))))

    def run(self) -> MsgGenerator[str]:
        """Fly all the lines in a run of their own, end where the last one ends, and return the uid."""
        yield from self._raster.check(self._directions)
        return (yield from self._raster.run(self._lines, self.md))


def prepare_flying(
    detectors: Sequence[Readable | Flyable],
    motor: Motor,
    start: float,
    stop: float,
    velocity: float,
    *,
    lines: int = 1,
    snake: bool = False,
    learn: bool = False,
    capture: bool = True,
    trigger_info: Any = None,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Flying]:
    """Stub: check a fly scan, and return the `Flying` whose ``line`` flies one line of it.

    It opens no run, stages nothing and moves nothing. The parameters are those of `fly_scan`; list a slow
    axis among the ``detectors`` to have it read with each line.
    """
    raster = Raster("fly_scan", Detectors(detectors, trigger_info, motor, timeout), motor, learn, travel)
    ends = {"start": start, "stop": stop, "velocity": velocity, "capture": capture}
    return (yield from _checked(raster, ends, lines, snake, md, flying=False))


def fly_scan(
    detectors: Sequence[Readable | Flyable],
    motor: Motor,
    start: float,
    stop: float,
    velocity: float,
    *,
    lines: int = 1,
    snake: bool = False,
    learn: bool = False,
    capture: bool = True,
    trigger_info: Any = None,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Fly lines at constant speed, and store the capture, the position error and the ripple of each.

    The motor ends where the last line ends. A line that a pause or a suspension cuts is flown again.

    Parameters
    ----------
    detectors
        Flyable ones are kicked off for each line, and collected after it. The others, and motors, are
        triggered at its start and read after it.
    motor
        A PiezoStepperMotor.
    start
        Where the first line starts, in the motor's units. The run-up lies before it.
    stop
        Where the first line ends. The run-out lies beyond it.
    velocity
        The speed along a line, in the motor's units per second.
    lines
        How many lines to fly.
    snake
        Whether every other line goes from stop to start.
    learn
        Whether each line's capture updates the motor's learner. A fault stops the learning, not the scan.
    capture
        False flies without the sensor's capture, as a line too long for the sensor must.
    trigger_info
        What to prepare flyable detectors with before each line, such as a TriggerInfo of ophyd-async, or a
        function of the line that returns one; or a dict of those, or of their fields, by the detector's name.
    timeout
        Seconds to wait for a detector, beyond the line's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the mover stays between, besides the motor's limits.
    md
        Metadata for the run.

    Returns
    -------
    uid
        The run's.
    """
    raster = Raster("fly_scan", Detectors(detectors, trigger_info, motor, timeout), motor, learn, travel)
    ends = {"start": start, "stop": stop, "velocity": velocity, "capture": capture}
    flying = yield from _checked(raster, ends, lines, flag("snake", snake) and lines != 1, md, flying=True)
    return (yield from raster.run(flying._lines, flying.md))


def _checked(
    raster: Raster, arguments: dict[str, Any], lines: int, snake: bool, md: Any, *, flying: bool
) -> MsgGenerator[Flying]:
    count, line = whole("lines", lines, 1, MAX_SCHEDULE), _line(**arguments)
    yield from raster.begin(line)
    pulsed = [flyer.prepared for flyer in raster.detectors.flyers if flyer.trigger == PULSES]
    line = replace(line, pixels=max((getattr(info, "number_of_exposures", 0) for info in pulsed), default=0))
    line = replace(line, turns_back=flag("snake", snake))
    back = replace(line, start_position=line.end_position, end_position=line.start_position)
    directions = [line, back] if snake else [line]
    yield from raster.check(directions, flying=flying)
    plan_args = {"motor": raster.motor.name, **arguments, "lines": count, "snake": snake}
    metadata = yield from raster.metadata(plan_args, md, num_points=count, ilc_lines=count)
    return Flying(raster, directions, count, metadata)


def _line(start: Any, stop: Any, velocity: float, capture: bool) -> Line:
    distance = abs(finite("stop", stop) - finite("start", start))
    if not distance:
        raise ValueError(f"start and stop are both {start:g}; give two positions")
    return Line(start, stop, distance / positive("velocity", velocity), flag("capture", capture))
