"""Measure each shear's hysteresis and creep, for `commission`."""

import math
from functools import partial

import numpy as np
from bluesky.utils import MsgGenerator

from ..core import Actuator, CaptureError, Hysteresis, SampledWalk, standard_waveforms
from ..core.drive import ShearModel, walk_violation
from ..core.lines import fit_sweep, judged, sweep_angle, sweep_walk
from ..core.measure import Gauge
from ..motion import (
    Axis,
    Capture,
    PiezoDriver,
    PositionSensor,
    in_thread,
    longest_capture,
    longest_walk,
    plays_samples,
)
from ..values import TWO_PI
from .stubs import read
from .trials import Trials

# The mover may go this many times as far as h0 says, and a sweep starts this many steps further from a limit.
_GAIN, _CLEARANCE = 1.6, 0.5
# A sweep that the devices cannot hold is played up to this many times as fast.
_MOST_SPEED_UP = 2.0


def measure_hysteresis(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator,
    *,
    frequency: float,
    retries: int,
    timeout: float,
    travel: tuple[float, float],
) -> MsgGenerator[Hysteresis | None]:
    """Swing each shear while it alone holds the mover, and fit its model. It opens no run.

    ``actuator`` is the identified one, and the mover walks at ``frequency`` between the sweeps. The result is
    None if the driver plays only tables. A model that cannot be used comes with a warning, and its reason.
    """
    if not plays_samples(driver):
        return None
    trials = Trials("commission", driver, sensor, Gauge(actuator), None, retries, timeout, travel)
    yield from trials.check([])
    rate = yield from read(sensor.sample_rate)
    longest = min(longest_walk(driver), longest_capture(sensor, rate))

    def both() -> MsgGenerator[Hysteresis]:
        tables = standard_waveforms(actuator)
        for shear in range(2):
            angle = sweep_angle(actuator, shear)
            walk = sweep_walk(actuator, driver.drive_limits, tables, shear, angle, tables.at(angle))
            speed_up = _speed_up(walk, longest)
            if speed_up > _MOST_SPEED_UP or walk_violation(driver.drive_limits, walk.retimed(speed_up)):
                problem = f"a sweep takes {walk.duration:.2g} s, and the devices allow {longest:.2g} s"
                return Hysteresis(problem=problem)
        shears: list[ShearModel] = []
        rejected = 0
        while (shear := len(shears)) < 2:
            capture = yield from trials.perform(
                partial(_sweep, shear=shear, frequency=frequency, longest=longest)
            )
            try:
                shears.append((yield from in_thread(partial(_fit, actuator, shear, capture))))
            except CaptureError as fault:
                if (rejected := rejected + 1) > retries:
                    return Hysteresis(problem=f"{rejected} sweep(s) were rejected, the last because {fault}")
        return judged(shears)

    found = yield from trials.session.during(both())
    trials.warn(found.problem and f"lines and moves will do without a hysteresis model: {found.problem}")
    return found


def _sweep(axis: Axis, shear: int, frequency: float, longest: float) -> Capture:
    """Walk to the nearest place where this shear alone holds the mover and has room, and swing it."""
    actuator, (low, high) = axis.setup.actuator, axis.setup.limits
    tables, step = standard_waveforms(actuator), actuator.sensor_sign * actuator.step_length
    needed = _GAIN * actuator.h0 * np.abs(tables.tables[2 + shear]).max() + _CLEARANCE * abs(step)
    choices = math.remainder((sweep_angle(actuator, shear) - axis.angle()) / TWO_PI, 1) + np.arange(-4, 5)
    goals = axis.position + step * choices
    shortfalls = np.maximum(needed - np.minimum(goals - low, high - goals), 0.0)
    steps = float(choices[np.lexsort((np.abs(choices), shortfalls))[0]])
    left = abs(steps)
    while left > 1e-3:
        left -= axis.run(axis.plan(tables, math.copysign(frequency, steps), left)).walk.steps
    outputs = axis.outputs()
    outputs = tables.at(axis.angle()) if outputs is None else outputs
    walk = sweep_walk(actuator, axis.driver.drive_limits, tables, shear, axis.angle(), outputs)
    walk = walk.retimed(_speed_up(walk, longest))
    return axis.run(walk, capture=True, within=_GAIN * actuator.slope * np.abs(walk.travel(walk.times)).max())


def _speed_up(walk: SampledWalk, longest: float) -> float:
    """Return how many times as fast a sweep must be played to be over in ``longest`` seconds."""
    return max(walk.duration / max(0.99 * longest - walk.linger, 1e-9), 1.0)


def _fit(actuator: Actuator, shear: int, capture: Capture) -> ShearModel:
    if capture.fault:
        raise capture.fault
    assert isinstance(capture.walk, SampledWalk)
    return fit_sweep(actuator, shear, capture.walk, capture.times, capture.positions)
