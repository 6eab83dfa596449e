"""A round: what one recording shows at one speed, and the tables that were played for it."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..core import Actuator, Waveforms, standard_waveforms
from ..core.measure import check_travel
from ..runs import RawCapture
from ..values import TWO_PI, Array, Complex
from .gait import AngleFrame, angle_from_voltages, resampled, shear_input
from .reading import Recording
from .steps import FEWEST_FOR_TABLES, Average, averages

# h0 is a guess, but a gain further from it than this factor is a wrong unit or a wrong column.
_GAIN_RANGE = 4.0


@dataclass(frozen=True, eq=False)
class Round:
    """What one file shows at one speed. Angles are those of `AngleFrame`, in which the groups hand over at 0.

    Attributes
    ----------
    name
        The file's name.
    frequency
        In Hz; positive if the shear that holds the mover rises.
    steps, rejected
        How many steady steps were used, and how many were left out for a gap, a spike or a jump.
    step_length
        In m.
    repeating, not_repeating
        RMS in m of the ripple about a straight line that all steps share, and of what differs between them.
    gain
        The step length over the shears' stroke, in m/V.
    travel
        The lowest and the highest position of those steps, in m.
    tables, origin
        What was played; and how that is known: ``"voltages"``, ``"played"`` or ``"standard"``.
    """

    name: str
    frequency: float
    steps: int
    rejected: int
    step_length: float
    repeating: float
    not_repeating: float
    gain: float
    travel: tuple[float, float]
    tables: Waveforms
    origin: str
    sensor_sign: int = field(repr=False)
    frame: AngleFrame = field(repr=False)  # of the controller's tables
    error: Complex = field(repr=False)  # the harmonics of slope·α − position, in m
    variance: Array = field(repr=False)
    excerpt: RawCapture = field(repr=False)

    @property
    def rms(self) -> float:
        """RMS in m of the repeating error over one step, that of the step length included."""
        return math.hypot(self.repeating, self.error[0].real / math.sqrt(12))


def rounds_in(name: str, recording: Recording, played: Waveforms | None, actuator: Actuator) -> list[Round]:
    """Return a round for each speed. The ``played`` tables, if given, take the place of the voltages."""
    if recording.angle is not None:
        # This is np.unwrap, in much less memory.
        turns = np.cumsum(np.rint(np.diff(recording.angle, prepend=recording.angle[0]) / TWO_PI))
        angle = recording.angle - TWO_PI * turns
    else:
        assert recording.volts is not None
        angle = angle_from_voltages(recording.time, recording.volts, actuator)
    found = averages(recording, angle, actuator.table_size)
    return [_round(name, recording, average, played, actuator) for average in found]


def _round(
    name: str, recording: Recording, average: Average, played: Waveforms | None, actuator: Actuator
) -> Round:
    standard = standard_waveforms(actuator)
    if played:
        tables, origin = resampled(played, standard.angles), "played"
    elif average.tables:
        tables, origin = average.tables, "voltages"
    elif recording.volts is None:
        tables, origin = standard, "standard"
    else:
        raise ValueError(
            f"at {average.frequency:.4g} Hz it has under {FEWEST_FOR_TABLES} samples a step, too few to tell "
            "the tables from the voltages; walk more slowly, or give the tables with --played"
        )
    theirs = AngleFrame.of(tables, actuator)
    # The frame of the samples' angle. Recorded voltages tell it best; an angle worked out from them is ours.
    if average.tables:
        logged = AngleFrame.of(average.tables, actuator)
    else:
        logged = AngleFrame() if recording.angle is None else theirs
    tables = theirs.to_ours(tables)

    harmonics = average.harmonics * np.exp(1j * np.arange(len(average.harmonics)) * logged.origin)
    if logged.sign < 0:
        harmonics = np.append(-harmonics[0], harmonics[1:].conj())
    sensor_sign, length = (1 if harmonics[0].real > 0 else -1), abs(harmonics[0].real)
    stroke = shear_input(tables, actuator)[-1]
    check_travel(length, actuator.h0 * stroke, _GAIN_RANGE)
    error = -sensor_sign * harmonics
    error[0] += actuator.step_length

    resolved = np.isfinite(average.variance[1:])
    power = np.sum(np.abs(error[1:]) ** 2 - average.variance[1:], where=resolved) / 2
    frequency = logged.sign * average.frequency
    return Round(
        name,
        frequency,
        average.steps,
        average.rejected,
        length,
        math.sqrt(max(power, 0.0)),
        average.not_repeating,
        length / stroke,
        average.travel,
        tables,
        origin,
        sensor_sign,
        theirs if played or recording.angle is not None else AngleFrame(),
        error,
        average.variance,
        _whole_steps(average.excerpt, logged, np.sign(frequency)),
    )


def _whole_steps(excerpt: RawCapture, frame: AngleFrame, direction: float) -> RawCapture:
    """Cut an excerpt to whole steps of our angle, which then counts from 0."""
    times, angles, positions = excerpt
    steps = direction * frame.sign * (angles - frame.origin) / TWO_PI
    first, end = np.ceil(steps[0] - 0.02), np.floor(steps[-1] + 0.02)
    kept = (steps >= first) & (steps < end)
    return RawCapture(times[kept] - times[0], direction * TWO_PI * (steps[kept] - first), positions[kept])
