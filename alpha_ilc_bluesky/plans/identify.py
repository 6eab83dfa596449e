"""Measure what a learner needs to know about an actuator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bluesky.utils import MsgGenerator

from ..core import Actuator, AdaptiveILC, Identification, standard_waveforms
from ..core.drive import enhanced_waveforms, table_angles
from ..core.learn import as_actuator
from ..core.measure import RESULT_ANGLES, Gauge, identify, probe
from ..motion import PiezoDriver, PositionSensor
from ..runs import identification_record
from ..values import finite, whole
from .schedule import Leg
from .stubs import emit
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
    """Measure h0 and the sensor's sign, delay and noise with a few probing steps.

    After one standard step, pairs of steps add and subtract a probe of about 1% of a step: five steps in all
    by default.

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
        Pairs of probing steps.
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
    actuator = as_actuator(actuator)
    raw, frequency = replace(actuator, delay=0.0, sensor_sign=1), finite("frequency", frequency)
    signs = [0] + [1, -1] * whole("repeats", repeats, 1, 100)
    trials, leg = (
        Trials("identify_actuator", driver, sensor, Gauge(raw), None, retries, timeout, travel),
        Leg(frequency),
    )
    yield from trials.check([leg])
    trials.shuttle(frequency, least=2, most=len(signs), known=False)
    tables = {
        sign: enhanced_waveforms(raw, sign * probe(raw, table_angles(raw.table_size))) for sign in (1, -1)
    }
    for waveforms in tables.values():
        driver.drive_limits.check(waveforms, frequency)
    tables[0] = standard_waveforms(raw)
    arguments: dict[str, Any] = {"frequencies": [frequency] * len(signs), "steps": 1, "repeats": repeats}
    start = trials.start("identify", AdaptiveILC(actuator), len(signs), md, **arguments)

    def body() -> MsgGenerator[Identification]:
        measurements = []
        for sign in signs:
            applied = sign * probe(raw, RESULT_ANGLES)
            measurements.append((yield from trials.measure(leg, tables[sign], applied, known=False)))
        found = identify(raw, frequency, signs[1:], measurements[1:])
        yield from emit(identification_record(found))
        return found

    uid, found = yield from trials.run(body(), start)
    return replace(found, uid=uid)
