"""Identify, learn and verify in one plan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from bluesky.utils import MsgGenerator

from ..core import Actuator, AdaptiveILC, DivergenceError, Learner
from ..core.learn import as_actuator, gauge_of
from ..core.measure import Gauge, Probing
from ..motion import MARGIN, PiezoDriver, PositionSensor
from ..values import MAX_SCHEDULE, finite, whole
from .hysteresis import measure_hysteresis
from .identify import identify
from .learn import Learning
from .schedule import TrialSpec, longest_trial, read_schedule
from .stubs import read, read_position
from .travel import LEAST_STEPS, WIDEST, check_width, microns, read_travel
from .trials import Trials
from .verify import verify_specs

# Two steps a trial measure the step length much better than one, and long moves add its error up.
_STEPS = 2
# Long trials tell vibration from ripple, and average rough handovers. They have this many steps, if those
# fit in the travel and in this many seconds.
_MOST_STEPS, _MOST_SECONDS = 8, 2.0
_REPEATS = 4
_IDENTIFICATIONS = 3  # at most
# Probing at this share of the highest speed, or at this many Hz, covers the harmonics that are learned.
_PROBE_SHARE, _PROBE_HERTZ = 0.4, 20.0


def commission(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator | Mapping[str, Any],
    *,
    frequencies: Sequence[float] = (20, 28, 40),
    iterations: int = 6,
    retries: int = 2,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[AdaptiveILC]:
    """Identify the actuator, learn in both directions, and verify at speeds that were not learned.

    It makes three runs. If learning suspects that the stage has changed, it identifies again and starts over.
    The mover goes back and forth, and the plan first prints how much room that takes. It ends in the middle
    of the stretch that it has learned, which is its start if ``travel`` leaves room on both sides.

    Parameters
    ----------
    driver
        The waveform generator.
    sensor
        The position sensor.
    actuator
        Your best guess, or its fields as a mapping. It sets the voltages, so guess h0 high rather than low.
    frequencies
        Speeds to learn at, in Hz. Verification is halfway between them.
    iterations
        Trials at each speed, each way.
    retries
        How often a faulty capture is retaken before the run fails.
    timeout
        Seconds to wait for a device, beyond the walk's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the mover stays between. Without it, the mover keeps
        within 30 steps ahead of its start.
    md
        Metadata for the three runs.

    Returns
    -------
    AdaptiveILC
        The learner, ready for a `PiezoStepperMotor`.
    """
    guess, speeds = as_actuator(actuator), _speeds(frequencies)
    iterations = whole("iterations", iterations, 1, MAX_SCHEDULE // (2 * len(speeds)))
    whole_job = Trials("commission", driver, sensor, Gauge(guess), None, retries, timeout, travel)
    yield from whole_job.check([TrialSpec.on(guess, speed, _STEPS, turning=True) for speed in speeds])
    check_width("commission", read_travel(travel), LEAST_STEPS, guess)
    start, width = (yield from read_position(sensor)), WIDEST * guess.step_length
    if travel is None:
        print(f"commission goes back and forth within {microns(width)}, ahead of the mover.")
    else:
        print(f"commission goes back and forth within its travel of {microns(travel[1] - travel[0])}.")

    identifications = 0
    while True:
        probing = Probing(guess, max(speeds[0], min(_PROBE_SHARE * speeds[-1], _PROBE_HERTZ)), 2)
        probes = Trials("identify_actuator", driver, sensor, probing.gauge, None, retries, timeout, travel)
        found = yield from identify(probes, probing, md)
        learner, identifications = AdaptiveILC(found.actuator), identifications + 1
        if travel is None:  # each run starts where the last one ended, so together they need a travel
            ends = start, start + found.sign * width, (yield from read_position(sensor))
            travel = min(ends), max(ends)
        options: dict[str, Any] = {"retries": retries, "timeout": timeout, "travel": travel}
        learner.hysteresis = yield from measure_hysteresis(
            driver, sensor, found.actuator, frequency=speeds[0], **options
        )
        try:
            yield from learn_and_verify(
                driver,
                sensor,
                learner,
                frequencies=speeds,
                iterations=iterations,
                near=start,
                md=md,
                **options,
            )
        except DivergenceError as error:
            if identifications == _IDENTIFICATIONS:
                raise DivergenceError(
                    f"learning failed after each of {identifications} identifications, so the stage keeps "
                    "changing, or is too far from linear; look for a loose load or cable. The last time, "
                    + str(error).partition(" Run identify_actuator")[0],
                    error.result,
                    error.cause,
                ) from error
            print("The stage may have changed, so commission identifies it again.")
        else:
            return learner


def learn_and_verify(
    driver: PiezoDriver,
    sensor: PositionSensor,
    learner: Learner,
    *,
    frequencies: Sequence[float],
    iterations: int,
    retries: int,
    timeout: float,
    travel: tuple[float, float] | None,
    md: dict[str, Any] | None,
    near: float | None = None,
) -> MsgGenerator[None]:
    """Teach a learner in both directions, verify it between those speeds, and stop where it has learned.

    The ripple changes along the travel. So every trial fits the same stretch, which is as ``near`` to a
    position (by default the mover's) as the run-ups on either side allow.
    """
    actuator, speeds = learner.actuator, _speeds(frequencies)
    learned = [sign * speed for speed in speeds for _ in range(iterations) for sign in (1, -1)]
    between = [
        math.sqrt(low * high) if high > 2 * low else (low + high) / 2 for low, high in pairwise(speeds)
    ]
    verified = [sign * speed for sign in (1, -1) for speed in between or speeds]
    here = yield from read_position(sensor)
    if travel is None:
        far = here + actuator.sensor_sign * WIDEST * actuator.step_length
        travel = min(here, far), max(here, far)

    learning = Trials("learn_waveforms", driver, sensor, gauge_of(learner), None, retries, timeout, travel)
    specs = yield from _specs(learning, learned, _MOST_SECONDS, actuator, travel)
    yield from learning.check(specs)
    longest = max(spec.length for spec in specs)
    margin = min(
        MARGIN * max(spec.run_up + spec.steps / 2 for spec in specs) * actuator.step_length,
        (travel[1] - travel[0]) / 2,
    )
    learning.centre = min(max(here if near is None else near, travel[0] + margin), travel[1] - margin)
    learning.shuttle(speeds[0], longest, longest)
    yield from Learning(learning, learner, specs, md).run()

    checking = Trials("verify_waveforms", driver, sensor, Gauge(actuator), None, retries, timeout, travel)
    checking.centre = learning.centre
    specs = yield from _specs(checking, verified, 0.0, actuator, travel)
    yield from verify_specs(checking, learner, specs, _REPEATS, md)
    yield from checking.session.during(checking.return_to_centre(speeds[0]))


def commission_reach(actuator: Actuator | Mapping[str, Any], frequencies: Any = None) -> tuple[float, float]:
    """Return how far behind and ahead of its start `commission` may take the mover with no travel, in m."""
    return 0.0, WIDEST * as_actuator(actuator).step_length


def _speeds(frequencies: Any) -> list[float]:
    return sorted({abs(finite("each of frequencies", entry)) for entry in read_schedule(frequencies)})


def _specs(
    trials: Trials, schedule: Sequence[float], seconds: float, actuator: Actuator, travel: tuple[float, float]
) -> MsgGenerator[list[TrialSpec]]:
    """Return trials that last up to so many ``seconds``, as far as the travel and the devices allow.

    The travel was announced before the run-up was known, so that is cut to fit.
    """
    # A sensor may give a few more samples than its rate implies.
    allowed = 0.95 * longest_trial(trials.driver, trials.sensor, (yield from read(trials.sensor.sample_rate)))
    wanted = {
        frequency: TrialSpec.on(actuator, frequency, _STEPS, turning=True) for frequency in set(schedule)
    }
    stride, longest = MARGIN * actuator.step_length, max(spec.length for spec in wanted.values())
    most = math.floor((travel[1] - travel[0]) / stride) - 1
    if longest > most:
        trials.warn(
            f"the stage rings for so long that trials need {microns((longest + 1) * stride)} of room. Their "
            "run-ups are cut short, which leaves more ripple; give commission a travel as wide as that"
        )
    fitted = {}
    for f, spec in wanted.items():
        spare = min(most - 2 * spec.run_up, abs(f) * (allowed - spec.linger) - spec.run_up)
        steps = max(spec.steps, math.floor(min(seconds * abs(f), _MOST_STEPS, spare)))
        fitted[f] = replace(spec, steps=steps, run_up=min(spec.run_up, most - steps))
    return [fitted[frequency] for frequency in schedule]
