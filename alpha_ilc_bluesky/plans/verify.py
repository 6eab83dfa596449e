"""Compare standard and learned tables, learning nothing."""

import copy
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from ..core import Learner, Ripple, standard_waveforms
from ..core.learn import as_learner
from ..core.measure import (
    RESULT_ANGLES,
    Gauge,
    Measurement,
    ServiceRecord,
    response_error,
    response_probes,
    summarise,
)
from ..motion import PiezoDriver, PositionSensor
from ..runs import ripple_record
from ..values import ramp, whole
from .schedule import TrialSpec, read_schedule
from .stubs import emit, read
from .trials import Trials

# A run ends at once if the learned tables are this many times worse than the standard ones, and leave an
# error of this share of a step.
_WORSE, _LARGE_ERROR = 3.0, 0.1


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
    specs = [TrialSpec.on(judged.actuator, frequency, 1, turning=True) for frequency in schedule]
    return (
        yield from compare_tables(trials, judged, specs, whole("repeats", repeats, 2, 1000), md, say=True)
    )


def verify_specs(
    trials: Trials, learner: Learner, specs: Sequence[TrialSpec], repeats: int, md: Any
) -> MsgGenerator[Verification]:
    """End a commissioning: verify, and leave the results on the learner for later verifications to meet."""
    learner.service = ServiceRecord()
    found = yield from compare_tables(trials, learner, specs, repeats, md, extra={"ilc_commissioning": True})
    learner.service = learner.service.after(found.ripples, learner.actuator, time.time(), commissioning=True)
    return found


def compare_tables(
    trials: Trials,
    learner: Learner,
    specs: Sequence[TrialSpec],
    repeats: int,
    md: Any,
    *,
    say: bool = False,
    probe: bool = False,
    extra: Mapping[str, Any] | None = None,
) -> MsgGenerator[Verification]:
    """Make a verification run, with the ``extra`` keys in its start document.

    With ``probe``, each frequency begins with a pair of trials that measure the response. Learned tables
    hardly excite a resonance, so without them one that has moved may not show.
    """
    judged = copy.copy(learner)
    actuator = learner.actuator
    longest = max(spec.length for spec in specs)
    yield from trials.check(specs, judged)
    announcement = trials.shuttle(ramp(specs[0].frequency)[0], longest, longest)
    judged.limits, gauge = trials.driver.drive_limits, Gauge(actuator)
    rate = yield from read(trials.sensor.sample_rate)
    probes = {
        spec: response_probes(actuator, ramp(spec.frequency)[0], rate) if probe else [] for spec in specs
    }
    for each in chain(*probes.values()):
        judged.limits.check(each.waveforms(actuator), each.frequency)
    if say:
        print(announcement)
    schedule, points = (
        [spec.frequency for spec in specs],
        sum(2 * repeats + len(probes[spec]) for spec in specs),
    )
    start = trials.start(
        "verify", judged, points, md, frequencies=schedule, steps=specs[0].steps, repeats=repeats
    )
    start |= {"ilc_probes": len(probes[specs[0]]), **(extra or {})}

    def measure(spec: TrialSpec, learned: bool, ceiling: float) -> MsgGenerator[list[Measurement]]:
        tables = judged.waveforms(spec.frequency) if learned else standard_waveforms(actuator)
        applied = judged.correction(RESULT_ANGLES, spec.frequency) if learned else 0 * RESULT_ANGLES
        found = []
        for _ in range(repeats):
            found.append((yield from trials.measure(spec, tables, applied, ceiling=ceiling, learned=learned)))
        return found

    def body() -> MsgGenerator[tuple[Ripple, ...]]:
        ripples: list[Ripple] = []
        for spec in specs:
            pair, ceiling = [], math.inf
            for each in probes[spec]:
                tables = each.waveforms(actuator)
                pair.append((yield from trials.measure(spec, tables, each.applied, learned=False)))
            for learned in (False, True):
                found = yield from measure(spec, learned, ceiling)
                ripple = summarise(gauge, sum(ramp(spec.frequency)) / 2, learned, found)
                if learned and pair:
                    error, hertz = response_error(gauge, probes[spec][0], pair, found)
                    ripple = replace(ripple, response_error=error, response_error_at=hertz)
                ripples.append(ripple if trials.centre is None else replace(ripple, centre=trials.centre))
                yield from emit(ripple_record(ripples[-1]))
                ceiling = max(_WORSE * ripple.ripple, _LARGE_ERROR * actuator.step_length)
        return tuple(ripples)

    return Verification(*(yield from trials.run(body(), start)))
