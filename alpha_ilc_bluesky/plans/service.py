"""Check a stage that is in service, and commission it again only as far as it needs."""

import copy
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from ..core import Actuator, AdaptiveILC, DivergenceError, Health, Learner
from ..core.learn import as_learner
from ..core.measure import Gauge, assess
from ..motion import MARGIN, PiezoDriver, PositionSensor
from ..values import finite, positive, ramp
from .commissioning import commission, learn_and_verify
from .schedule import TrialSpec, read_schedule
from .stubs import read_position
from .travel import WIDEST, microns, read_travel
from .trials import Trials
from .verify import compare_tables

_REPEATS = 3
# Steps that a trial fits. In one alone, the step length cannot be told well from the ripple.
_STEPS = 2
# Trials at each speed and in each direction, to make up for each cause.
_ITERATIONS = {"step length": 4, "ripple": 6}


def verify_stage(
    driver: PiezoDriver,
    sensor: PositionSensor,
    learner: Learner | Mapping[str, Any] | str,
    *,
    frequencies: Sequence[float] | None = None,
    max_step_error: float = 0.01,
    max_ripple: float | None = None,
    retries: int = 2,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Health]:
    """Check that a stage walks as it did when it was commissioned, and print whether it passes.

    It measures the step length, the ripple about a straight line and the response, and learns nothing. A
    stepper's ripple depends on place, so a mover within 30 steps of where it was commissioned is checked
    there. It ends within a step of where it began. A stage that fails does not fail the plan.

    Parameters
    ----------
    driver
        The waveform generator.
    sensor
        The position sensor.
    learner
        The stage's learner or its JSON form. Its ``service`` record takes the time and the gain.
    frequencies
        Where to measure, in Hz. By default, the highest speed that the commissioning verified, both ways.
    max_step_error
        The share by which the step length may differ from the commissioning's.
    max_ripple
        The most ripple to pass, in m RMS. By default, twice the commissioning's.
    retries
        How often a faulty capture is retaken before the run fails.
    timeout
        Seconds to wait for a device, beyond the walk's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the mover stays between.
    md
        Metadata for the run.

    Returns
    -------
    Health
        With ``passed``, the ``cause`` of a failure, and the figures.
    """
    judged = as_learner(learner)
    actuator, service = judged.actuator, judged.service
    if not judged.updates:
        raise ValueError(
            "the learner has learned nothing, so there is nothing to verify; commission the stage"
        )
    limits = {"max_step_error": positive("max_step_error", max_step_error)}
    limits |= {} if max_ripple is None else {"max_ripple": positive("max_ripple", max_ripple)}
    if frequencies is None and not (frequencies := _fastest(judged)):
        raise ValueError("the learner has never been verified, so give the frequencies to verify it at")
    schedule = read_schedule(frequencies)
    specs = [
        TrialSpec.on(actuator, finite("each of frequencies", entry), _STEPS, turning=True)
        for entry in schedule
    ]
    trials = Trials("verify_stage", driver, sensor, Gauge(actuator), None, retries, timeout, travel)

    (low, high), start = read_travel(travel), (yield from read_position(sensor))
    near = abs(service.position - start) < WIDEST * actuator.step_length and low < service.position < high
    trials.centre = service.position if near else start
    reach = abs(trials.centre - start) + MARGIN * max(spec.length for spec in specs) * actuator.step_length
    print(f"verify_stage goes back and forth within {microns(reach)} of the mover, and then returns.")
    extra = {"ilc_limits": limits}
    found = yield from compare_tables(trials, judged, specs, _REPEATS, md, probe=True, extra=extra)
    trials.centre, speed = start, ramp(specs[0].frequency)[0]
    trials.shuttle(speed, 1, 1)
    yield from trials.session.during(trials.return_to_centre(speed))
    health = assess(found.ripples, actuator, service, **limits)
    judged.service = service.after(found.ripples, actuator, time.time())
    print(f"{'Simulated. ' * trials.simulated}{health}")
    return health


def commission_if_needed(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator | Mapping[str, Any],
    learner: Learner | Mapping[str, Any] | str | None,
    *,
    frequencies: Sequence[float] | None = None,
    max_step_error: float = 0.01,
    max_ripple: float | None = None,
    retries: int = 2,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Learner]:
    """Verify a stage, and do only as much of a commissioning as the result calls for.

    A stage that passes keeps its learner. One whose step length or ripple has changed learns on, without
    being identified again. It is commissioned afresh if that does not bring it within the limits, if a
    resonance has moved, or if there is no learner. The other parameters are those of `commission` and
    `verify_stage`.

    Parameters
    ----------
    actuator
        Your best guess, for a whole commissioning.
    learner
        The stage's present learner, if any. What it has learned is not changed.
    frequencies
        Speeds to learn at, in Hz. By default they span the learner's, or else are 20, 28 and 40.

    Returns
    -------
    Learner
        The one to use from here on.

    Raises
    ------
    RuntimeError
        The stage fails because of vibration, which no commissioning removes.
    """
    shared: dict[str, Any] = {"retries": retries, "timeout": timeout, "travel": travel, "md": md}
    limits: dict[str, Any] = {"max_step_error": max_step_error, "max_ripple": max_ripple}
    present = None if learner is None else as_learner(learner)
    frequencies = _speeds_of(present) if frequencies is None else frequencies
    read_schedule(frequencies)
    try:
        if present is None or not present.updates or not _fastest(present):
            print("The stage has no learned tables to verify.")
        elif (health := (yield from verify_stage(driver, sensor, present, **limits, **shared))).passed:
            print("The stage needs no commissioning.")
            return present
        elif health.cause == "vibration":
            raise RuntimeError(f"the stage fails, and commissioning would not help. {health.advice}")
        elif health.cause in _ITERATIONS and isinstance(present, AdaptiveILC):
            print("Learning again, with the actuator as it was identified.")
            taught, iterations = copy.copy(present), _ITERATIONS[health.cause]
            yield from learn_and_verify(
                driver, sensor, taught, frequencies=frequencies, iterations=iterations, **shared
            )
            print(health := assess(taught.service.ripples, taught.actuator, present.service, **limits))
            if health.passed:
                return taught
    except DivergenceError as error:
        print(f"The stage has changed: {error}")
    print("Commissioning afresh.")
    return (yield from commission(driver, sensor, actuator, frequencies=frequencies, **shared))


def _learned_range(learner: Learner | None) -> list[float]:
    """Return the lowest and the highest frequency learned in each direction, if the learner keeps them."""
    if not isinstance(learner, AdaptiveILC):
        return []
    return [f for f in map(learner.nearest_learned, (1e-6, 1e6, -1e-6, -1e6)) if learner.covers(f)]


def _fastest(learner: Learner) -> list[float]:
    """Return the highest speed each way at which the learner was verified, or else has learned."""
    known = [ripple.frequency for ripple in learner.service.ripples] or _learned_range(learner)
    return [sign * speed for sign in (1, -1) if (speed := max((sign * f for f in known), default=0)) > 0]


def _speeds_of(learner: Learner | None) -> list[float]:
    """Return up to six speeds that span the learner's, a factor of about 1.5 apart."""
    speeds = np.abs(_learned_range(learner) or [20, 40])
    count = min(math.ceil(math.log(speeds.max() / speeds.min(), 1.5)) + 1, 6)
    between = [float(f"{speed:.2g}") for speed in np.geomspace(speeds.min(), speeds.max(), count)[1:-1]]
    return sorted({float(speeds.min()), *between, float(speeds.max())})
