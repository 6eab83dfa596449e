"""Fly scans: lines at constant speed, each captured, and learned from if you wish."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

from bluesky.protocols import Flyable, Readable
from bluesky.utils import MsgGenerator

from ..motion import Line
from ..runs import FlyLine, start_document
from ..values import MAX_SCHEDULE, finite, flag, positive, whole
from .raster import Motor, Raster
from .stubs import as_run, read


class Flying:
    """A checked fly scan, as `prepare_flying` returns it.

    Attributes
    ----------
    md
        Metadata to open the run with, so that the live plots, ``load_run`` and ``latest_learner`` read it.
    """

    def __init__(
        self, raster: Raster, ways: list[Line], velocity: float, lines: int, md: dict[str, Any]
    ) -> None:
        self.md = md
        self._raster, self._ways, self._velocity, self._lines = raster, ways, velocity, lines
        self._next = cycle(ways)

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
            line = _line(start, stop, self._velocity, self._ways[0].capture)
            yield from self._raster.check(line)
        return (yield from self._raster.session.during(self._raster.fly(line)))

    def run(self) -> MsgGenerator[str]:
        """Fly all the lines in a run of their own, end where the last one ends, and return the uid."""
        raster = self._raster

        def body() -> MsgGenerator[None]:
            for index in range(self._lines):
                yield from raster.fly(line := self._ways[index % len(self._ways)])
            yield from raster.land(line.end_position)

        run = as_run(body(), [raster.motor, *raster.detectors.staged], self.md)
        return (yield from raster.session.during(run))[0]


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
    raster = Raster(detectors, motor, learn, trigger_info, timeout, travel)
    count, ways = whole("lines", lines, 1, MAX_SCHEDULE), [_line(start, stop, velocity, capture)]
    if flag("snake", snake):
        ways.append(_line(stop, start, velocity, capture))
    yield from raster.begin()
    frequencies = []
    for line in ways:
        frequencies.append((yield from raster.check(line)))
    plan_args = {"detectors": raster.detectors.names, "motor": motor.name, "start": start, "stop": stop}
    plan_args |= {"velocity": velocity, "lines": count, "snake": snake, "learn": learn, "capture": capture}
    metadata = start_document(
        "fly",
        "fly_scan",
        plan_args | {"frequencies": frequencies, "timeout": timeout, "travel": travel},
        motor.learner,
        frequencies,
        md,
        detectors=raster.detectors.names,
        num_points=count,
        driver=motor.driver.name,
        simulated=raster.simulated,
        warnings=[(yield from read(motor.learner_warning))],
        motors=[motor.name],
        learns=learn,
    )
    return Flying(raster, ways, velocity, count, metadata)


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
    """Fly lines at constant speed, and store the sensor's capture, the ripple and the speed of each.

    The motor ends where the last line ends. A line that a pause or a suspension cuts is flown again.

    Parameters
    ----------
    detectors
        Flyable ones are kicked off at each line's start, and collected after it. The others are triggered
        at its start, and read after it.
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
        What to prepare flyable detectors with before each line, such as a TriggerInfo of ophyd-async; or a
        dict of those, or of their fields, by the detector's name.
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
    options: dict[str, Any] = {"lines": lines, "snake": flag("snake", snake) and lines != 1, "learn": learn}
    options |= {"capture": capture, "trigger_info": trigger_info, "timeout": timeout, "travel": travel}
    flying = yield from prepare_flying(detectors, motor, start, stop, velocity, **options, md=md)
    return (yield from flying.run())


def _line(start: Any, stop: Any, velocity: float, capture: bool) -> Line:
    distance = abs(finite("stop", stop) - finite("start", start))
    if not distance:
        raise ValueError(f"start and stop are both {start:g}; give two positions")
    return Line(start, stop, distance / positive("velocity", velocity), flag("capture", capture))
