"""Measure what a learner needs to know about an actuator."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bluesky.utils import MsgGenerator

from ..core import Actuator, AdaptiveILC, Identification
from ..core.learn import as_actuator
from ..core.measure import Probing
from ..motion import PiezoDriver, PositionSensor
from ..runs import identification_record
from ..values import finite, ramp, whole
from .schedule import TrialSpec, longest_trial
from .stubs import emit, read
from .trials import Trials


def identify_actuator(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator | Mapping[str, Any],
    *,
    frequency: float = 20.0,
    repeats: int = 2,
    retries: int = 2,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Identification]:
    """Measure h0, the stage's response, and the sensor's sign, delay and noise.

    Pairs of trials add and subtract a probe, which starts at under a nanometre a harmonic. A stage that shows
    no resonance takes six steps in all by default. One that does, or whose sensor is too noisy to tell, takes
    eight longer trials, back and forth, at down to 55% of ``frequency``.

    Parameters
    ----------
    driver
        The waveform generator.
    sensor
        The position sensor.
    actuator
        Your best guess, or its fields as a mapping. It sets the voltages, so guess h0 high rather than low.
    frequency
        Drive frequency in Hz; negative probes backward. Delays up to a quarter of a step can be measured.
    repeats
        Pairs of trials to take, two at least. A stage with resonances takes twice as many more.
    retries
        How often a faulty capture is retaken before the run fails.
    timeout
        Seconds to wait for a device, beyond the walk's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the mover stays between. Without it, the mover keeps to
        the side of its start that ``frequency`` walks to.
    md
        Metadata for the run.

    Returns
    -------
    Identification
        Its ``actuator`` is ready for a learner. The figures are also stored in the run's stream ``summary``.
    """
    actuator, frequency = as_actuator(actuator), ramp(finite("frequency", frequency))[0]
    probing = Probing(actuator, frequency, whole("repeats", repeats, 1, 100))
    trials = Trials("identify_actuator", driver, sensor, probing.gauge, None, retries, timeout, travel)
    return (yield from identify(trials, probing, md, say=True))


def identify(trials: Trials, probing: Probing, md: Any, *, say: bool = False) -> MsgGenerator[Identification]:
    driver, sensor, actuator, frequency = trials.driver, trials.sensor, probing.actuator, probing.frequency
    yield from trials.check([TrialSpec(frequency)])
    rate = yield from read(sensor.sample_rate)
    # Whether the stage has mass is not known yet, so keep room for its longer trials, as far as devices go.
    longest = math.floor(min(probing.longest, longest_trial(driver, sensor, rate)) * abs(frequency))
    yield from trials.check([TrialSpec(frequency), TrialSpec(frequency, 1, max(longest - 1, 0))])
    announcement = trials.shuttle(frequency, least=3, most=max(longest, 5), known=False)
    for strong in probing.strongest(rate):
        driver.drive_limits.check(strong.waveforms(actuator), frequency)
    if say:
        print(announcement)
    start = trials.start(
        "identify",
        AdaptiveILC(actuator),
        probing.fewest_trials,
        md,
        frequencies=[frequency] * probing.fewest_trials,
        steps=1,
        repeats=probing.repeats,
    )

    def body() -> MsgGenerator[Identification]:
        while probe := probing.next(rate, trials.most_steps):
            spec, tables = TrialSpec(probe.frequency, probe.steps, probe.run_up), probe.waveforms(actuator)
            probing.add(probe, (yield from trials.measure(spec, tables, probe.applied, known=False)))
        found = probing.result()
        yield from emit(identification_record(found))
        return found

    uid, found = yield from trials.run(body(), start)
    return replace(found, uid=uid)
