"""Trials as they are planned, and their check against the devices before anything moves."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..core import Actuator, CaptureError, Walk, Waveforms, standard_waveforms
from ..core.drive import sample_angles, sample_times
from ..core.measure import Gauge
from ..motion import PiezoDriver, PositionSensor, longest_capture, longest_walk
from ..values import MAX_SAMPLES, MAX_SCHEDULE, Frequency, ramp

# A fit is tried at each distinct entry, or at this many of the fastest: fewer samples are what spoils one.
_FITS_TRIED = 12


@dataclass(frozen=True)
class TrialSpec:
    """A trial without its tables: one walk of a ``run_up`` and then the ``steps`` that are fitted."""

    frequency: Frequency
    steps: int = 1
    run_up: int = 0
    linger: float = 0.0

    @classmethod
    def on(
        cls, actuator: Actuator, frequency: Frequency, steps: int, *, turning: bool = False
    ) -> "TrialSpec":
        """Return the trial that this actuator needs. After a turn, a run-up also takes up the hysteresis."""
        run_up = max(actuator.run_up(frequency), int(turning))
        return cls(frequency, max(steps, actuator.fewest_steps), run_up, actuator.delay)

    @property
    def length(self) -> int:
        return self.run_up + self.steps

    def walk(self, tables: Waveforms) -> Walk:
        return Walk(tables, self.frequency, self.length, linger=self.linger)


def read_schedule(frequencies: Any) -> list[Frequency]:
    """Return each entry as a float or a ``(from, to)`` pair."""
    if not isinstance(frequencies, Iterable) or isinstance(frequencies, str | bytes | Mapping | set):
        raise ValueError(
            f"frequencies is {frequencies!r}; give a list with one entry an iteration, like [30] * 8"
        )
    entries = list(itertools.islice(frequencies, MAX_SCHEDULE + 1))
    if not entries:
        raise ValueError("frequencies is empty; give one entry an iteration, like [30] * 8")
    if len(entries) > MAX_SCHEDULE:
        raise ValueError(f"frequencies has more than {MAX_SCHEDULE} entries; split it over several runs")
    ramps = (ramp(entry, f"frequencies[{index}]") for index, entry in enumerate(entries))
    return [first if first == last else (first, last) for first, last in ramps]


def longest_trial(driver: PiezoDriver, sensor: PositionSensor, rate: float) -> float:
    """Return the seconds that a trial may last. Unlike a line's, its samples may not be averaged down."""
    return min(longest_walk(driver), longest_capture(sensor, rate), MAX_SAMPLES / rate)


def check_specs(
    specs: Iterable[TrialSpec], driver: PiezoDriver, sensor: PositionSensor, rate: float, gauge: Gauge
) -> int:
    """Raise ValueError unless every trial can be walked and fitted. Return the length to pad captures to."""
    standard = standard_waveforms(gauge.actuator)
    distinct = sorted(set(specs), key=lambda spec: -max(map(abs, ramp(spec.frequency))))
    samples = max(_samples(spec, spec.walk(standard), driver, sensor, rate) for spec in distinct)
    for spec in distinct[:_FITS_TRIED]:
        walk = spec.walk(standard)
        try:
            gauge.check_angles(sample_angles(walk, sample_times(walk, rate)), walk.ramp, run_up=spec.run_up)
        except CaptureError as fault:
            raise ValueError(
                f"frequency {walk.frequency} Hz is too high for a sample rate of {rate:g} Hz and this basis "
                f"({fault}); lower the frequency, raise the sample rate, or use a smaller basis"
            ) from None
    driver.drive_limits.check(standard, distinct[0].frequency)
    return math.ceil(1.05 * samples) + 16


def _samples(spec: TrialSpec, walk: Walk, driver: PiezoDriver, sensor: PositionSensor, rate: float) -> float:
    """Return how many samples a trial gives, or raise ValueError if it is too long."""
    what = (
        f"{spec.steps} step(s){f' and a run-up of {spec.run_up}' * bool(spec.run_up)} at {spec.frequency} Hz"
    )
    seconds = walk.duration + walk.linger
    if seconds * rate > MAX_SAMPLES:
        raise ValueError(
            f"{what} give {seconds * rate:.0f} samples at {rate:g} Hz, "
            f"past the limit of {MAX_SAMPLES}; raise the frequency, or lower steps or the sample rate"
        )
    if seconds > (longest := longest_capture(sensor, rate)):
        raise ValueError(
            f"{what} take {seconds:.3g} s, but {sensor.name} captures at most {longest:.3g} s; "
            "raise the frequency, or lower steps or the sample rate"
        )
    if spec.run_up and walk.duration > (longest := longest_walk(driver)):
        raise ValueError(
            f"{what} take {walk.duration:.3g} s, but {driver.name} plays at most {longest:.3g} s without a "
            "pause (its longest_walk); raise that or the frequency, or lower steps"
        )
    return seconds * rate
