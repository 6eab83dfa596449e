"""Fly scans: lines at constant speed, each captured, and learned from if you wish."""

from collections.abc import Sequence
from typing import Any

from bluesky.protocols import Flyable, Readable
from bluesky.utils import MsgGenerator

from ..motion import Claim, Line
from ..runs import FlyLine, start_document
from ..values import MAX_SCHEDULE, finite, flag, positive, whole
from .raster import Motor, Raster
from .stubs import as_run, read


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
        dict of those by the detector's name.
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
    raster = Raster("fly_scan", detectors, motor, learn, trigger_info, timeout, travel)
    count, forth = whole("lines", lines, 1, MAX_SCHEDULE), _line(start, stop, velocity, capture)
    ways = [forth, _line(stop, start, velocity, capture)] if flag("snake", snake) and count > 1 else [forth]
    frequencies = yield from raster.check(ways)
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

    def body(uid: str) -> MsgGenerator[None]:
        for index in range(count):
            yield from raster.fly(ways[index % len(ways)], uid)
        yield from raster.land(ways[(count - 1) % len(ways)].end_position)

    with Claim(motor.driver, "fly_scan") as claim:
        claim.lend()  # to the motor; no other plan may get in between the lines
        run = as_run(body, [motor, *raster.detectors.staged], metadata)
        return (yield from raster.session.during(run))[0]


def fly_line(
    detectors: Sequence[Readable | Flyable],
    motor: Motor,
    start: float,
    stop: float,
    velocity: float,
    *,
    learn: bool = False,
    capture: bool = True,
    trigger_info: Any = None,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
) -> MsgGenerator[FlyLine]:
    """Stub: fly one line in the open run, and store it as `fly_scan` does.

    It stages nothing, and leaves the motor at the end of the run-out. The parameters are those of `fly_scan`;
    list a slow axis among the ``detectors`` to have it read with each line.

    Returns
    -------
    FlyLine
        With its ``ripple`` and ``speed``. Stop passing ``learn=True`` once a line has a ``reason``.
    """
    raster = Raster("fly_line", detectors, motor, learn, trigger_info, timeout, travel)
    line = _line(start, stop, velocity, capture)
    yield from raster.check([line])
    return (yield from raster.session.during(raster.fly(line, None)))


def _line(start: float, stop: float, velocity: float, capture: bool) -> Line:
    distance = abs(finite("stop", stop) - finite("start", start))
    if not distance:
        raise ValueError(f"start and stop are both {start:g}; give two positions")
    return Line(start, stop, distance / positive("velocity", velocity), flag("capture", capture))
