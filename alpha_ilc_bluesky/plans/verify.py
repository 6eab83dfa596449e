"""Compare standard and learned tables, learning nothing."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from ..core import Learner, Ripple, Walk, standard_waveforms
from ..core.learn import as_learner
from ..core.measure import RESULT_ANGLES, Gauge, summarise
from ..motion import PiezoDriver, PositionSensor
from ..runs import ripple_record
from ..values import Frequency, ramp, whole
from .schedule import read_schedule
from .stubs import emit
from .trials import Trials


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
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Verification]:
    """Walk with the standard and with the learned tables at each frequency, and measure the ripple.

    The error is fitted with as many harmonics as the samples resolve, whatever the learner's basis. One
    unrecorded step comes first and after each change of direction, to take up the shears' hysteresis.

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
        Steps with each kind of table at each frequency; two or more.
    detectors
        Further devices to trigger with each walk and read into its event.
    retries
        How often a faulty capture is retaken before the run fails.
    timeout
        Seconds to wait for a device, beyond the walk's own duration.
    md
        Metadata for the run.

    Returns
    -------
    Verification
        The same figures are stored in the run's stream ``summary``.
    """
    judged, repeats = copy.copy(as_learner(learner)), whole("repeats", repeats, 2, 1000)
    actuator = judged.actuator
    gauge = Gauge(actuator)
    trials, schedule = Trials(driver, sensor, gauge, detectors, retries, timeout), read_schedule(frequencies)
    yield from trials.check(schedule, 1)
    judged.limits = driver.drive_limits
    arguments: dict[str, Any] = {"frequencies": schedule, "steps": 1, "repeats": repeats}
    start = trials.start("verify", "verify_waveforms", judged, 2 * repeats * len(schedule), md, **arguments)

    def measure(frequency: Frequency, learned: bool, lead_in: bool) -> MsgGenerator[Ripple]:
        tables = judged.waveforms(frequency) if learned else standard_waveforms(actuator)
        applied = judged.correction(RESULT_ANGLES, frequency) if learned else np.zeros_like(RESULT_ANGLES)
        walk = Walk(tables, frequency, linger=actuator.delay)
        if lead_in:
            yield from trials.capture(walk)
        measurements = []
        for _ in range(repeats):
            measurements.append((yield from trials.measure(walk, applied, learned=learned)))
        return summarise(gauge, sum(walk.ramp) / 2, learned, measurements)

    def body() -> MsgGenerator[tuple[Ripple, ...]]:
        ripples: list[Ripple] = []
        for frequency in schedule:
            for learned in (False, True):
                turning = not ripples or ripples[-1].frequency * ramp(frequency)[0] < 0
                ripples.append((yield from measure(frequency, learned, turning)))
                yield from emit(ripple_record(ripples[-1]))
        return tuple(ripples)

    return Verification(*(yield from trials.run(body(), start)))
