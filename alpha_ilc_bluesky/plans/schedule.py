"""Check a whole schedule before anything moves."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..core import CaptureError, DriveLimits, Walk, standard_waveforms
from ..core.drive import sample_angles, sample_times
from ..core.measure import Gauge
from ..values import MAX_SAMPLES, MAX_SCHEDULE, Frequency, positive, ramp

# A fit is tried at each distinct entry, or at this many of the fastest: fewer samples are what spoils one.
_FITS_TRIED = 12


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


def check_schedule(
    schedule: Sequence[Frequency], steps: int, sample_rate: Any, gauge: Gauge, limits: DriveLimits
) -> int:
    """Raise ValueError unless every entry can be walked and fitted. Return the length to pad captures to."""
    rate = positive("the sensor's sample_rate", sample_rate)
    standard, delay = standard_waveforms(gauge.actuator), gauge.actuator.delay
    walks = [Walk(standard, frequency, steps, linger=delay) for frequency in set(schedule)]
    walks.sort(key=lambda walk: -max(map(abs, walk.ramp)))

    longest = max(walks, key=lambda walk: walk.duration)
    if (samples := (longest.duration + delay) * rate) > MAX_SAMPLES:
        raise ValueError(
            f"{steps} step(s) at {longest.frequency} Hz give {samples:.0f} samples at {rate:g} Hz, "
            f"past the limit of {MAX_SAMPLES}; raise the frequency, or lower steps or the sample rate"
        )
    for walk in walks[:_FITS_TRIED]:
        try:
            gauge.check_angles(sample_angles(walk, sample_times(walk, rate)), walk.frequency)
        except CaptureError as fault:
            raise ValueError(
                f"frequency {walk.frequency} Hz is too high for a sample rate of {rate:g} Hz and this basis "
                f"({fault}); lower the frequency, raise the sample rate, or use a smaller basis"
            ) from None
    limits.check(standard, walks[0].frequency)
    return math.ceil(1.05 * samples) + 16
