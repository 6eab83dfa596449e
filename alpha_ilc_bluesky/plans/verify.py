"""Compare standard and learned tables, learning nothing."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from ..core import Learner, Ripple, standard_waveforms
from ..core.learn import as_learner
from ..core.measure import RESULT_ANGLES, Gauge, summarise
from ..motion import PiezoDriver, PositionSensor
from ..runs import ripple_record
from ..values import ramp, whole
from .schedule import Leg, read_schedule
from .stubs import emit
from .trials import Trials

# Learned tables shake the stage if they are this many times worse than the standard ones, and leave this
# share of a step.
_WORSE, _FELT = 3.0, 0.1


@dataclass(frozen=True)
class Verification:
    """The run's uid, and a `Ripple` for the standard and then the learned tables at each frequency."""

    uid: str
    ripples: tuple[Ripple, ...]


def verify_waveforms(
    driver: PiezoDriver,
    sensor: PositionSensor,
    frequencies: Sequence[float | Sequence[float]],
    learner: Learner | Mapping[str, Any] | str,
    *,
    repeats: int = 4,
    detectors: Sequence[Readable] | None = None,
    retries: int = 2,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Verification]:
    """Walk with the standard and with the learned tables at each frequency, and measure the ripple.

    The error is fitted with as many harmonics as the samples resolve, whatever the learner's basis. The mover
    goes back and forth, and the plan first prints how much room that takes. Each trial has a run-up of at
    least one step, which takes up the hysteresis of the turn.

    Parameters
    ----------
    driver
        The waveform generator.
    sensor
        The position sensor.
    frequencies
        Where to measure, in Hz. They need not have been learned.
    learner
        A learner or its JSON form. It is not changed.
    repeats
        Trials with each kind of table at each frequency; two or more.
    detectors
        Further devices to trigger with each walk and read into its event.
    retries
        How often a faulty capture is retaken before the run fails.
    timeout
        Seconds to wait for a device, beyond the walk's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the mover stays between. Without it, the mover keeps to
        the side of its start that the first frequency walks to.
    md
        Metadata for the run.

    Returns
    -------
    Verification
        The same figures are stored in the run's stream ``summary``.
    """
    judged, schedule = as_learner(learner), read_schedule(frequencies)
    gauge = Gauge(judged.actuator)
    trials = Trials("verify_waveforms", driver, sensor, gauge, detectors, retries, timeout, travel)
    legs = [Leg.on(judged.actuator, frequency, 1, turning=True) for frequency in schedule]
    return (yield from verify_legs(trials, judged, legs, whole("repeats", repeats, 2, 1000), md, say=True))


def verify_legs(
    trials: Trials, learner: Learner, legs: Sequence[Leg], repeats: int, md: Any, *, say: bool = False
) -> MsgGenerator[Verification]:
    judged, actuator, longest = copy.copy(learner), learner.actuator, max(leg.length for leg in legs)
    yield from trials.check(legs, judged)
    room = trials.shuttle(ramp(legs[0].frequency)[0], longest, longest)
    if say:
        print(room)
    judged.limits = trials.driver.drive_limits
    schedule, points = [leg.frequency for leg in legs], 2 * repeats * len(legs)
    start = trials.start(
        "verify", judged, points, md, frequencies=schedule, steps=legs[0].steps, repeats=repeats
    )

    def measure(leg: Leg, learned: bool, ceiling: float) -> MsgGenerator[Ripple]:
        tables = judged.waveforms(leg.frequency) if learned else standard_waveforms(actuator)
        applied = judged.correction(RESULT_ANGLES, leg.frequency) if learned else 0 * RESULT_ANGLES
        found = []
        for _ in range(repeats):
            found.append((yield from trials.measure(leg, tables, applied, ceiling=ceiling, learned=learned)))
        ripple = summarise(Gauge(actuator), sum(ramp(leg.frequency)) / 2, learned, found)
        yield from emit(ripple_record(ripple))
        return ripple

    def body() -> MsgGenerator[tuple[Ripple, ...]]:
        ripples: list[Ripple] = []
        for leg in legs:
            standard = yield from measure(leg, False, math.inf)
            shaking = max(_WORSE * standard.ripple, _FELT * actuator.step_length)
            ripples += [standard, (yield from measure(leg, True, shaking))]
        return tuple(ripples)

    return Verification(*(yield from trials.run(body(), start)))
