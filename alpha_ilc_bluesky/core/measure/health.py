"""Compare a verification with the one that ended the stage's commissioning."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ...values import TWO_PI, positive
from ..drive import Actuator
from .gauge import MOST_HARMONICS, Gauge, Measurement
from .probe import Pair, Probe
from .ripple import Ripple

#: The step length may differ from the commissioning's by this share.
MAX_STEP_ERROR = 0.01
#: The ripple may be this many times the commissioning's.
RIPPLE_FACTOR = 2.0
#: The response may differ from the actuator's by this share. Past it, learning would diverge.
MAX_RESPONSE_ERROR = 1.0

# A probe changes the speed by this share, RMS, and no harmonic of it is more than this share of a step.
_PROBE_SPEED, _PROBE_SIZE = 0.3, 1e-3
# Hysteresis makes a probe's products fall on the lowest harmonics, where they would pass for a response.
_LOWEST_ORDER = 3.0

# Verifications that are within this many steps of each other cover the same travel.
_SAME_PLACE = 2

_ADVICE = {
    "": "",
    "step length": "The gain has changed. Learn again: commission --if-needed does only that.",
    "ripple": "The ripple has changed. Learn again: commission --if-needed does only that.",
    "resonance": "A resonance has moved. Look for a changed load or a loose part, and commission again.",
    "vibration": "The extra ripple does not repeat from step to step, so no learning can remove it. Look "
    "for vibration or an unsteady sensor.",
}


@dataclass(frozen=True)
class ServiceRecord:
    """What a learner remembers of its verifications.

    Attributes
    ----------
    commissioned, verified
        The Unix times of the commissioning's verification and of the latest one; None if there was none.
    gain
        The step length at the latest verification, divided by the commissioning's.
    ripples
        What the commissioning's verification measured with the learned tables.
    """

    commissioned: float | None = None
    verified: float | None = None
    gain: float | None = None
    ripples: tuple[Ripple, ...] = ()

    def after(
        self, ripples: Sequence[Ripple], actuator: Actuator, time: float, *, commissioning: bool = False
    ) -> "ServiceRecord":
        """Return the record with a verification in it. Without a commissioning, the first to pass serves."""
        health = assess(ripples, actuator, self)
        if commissioning or (health.passed and not self.ripples):
            return ServiceRecord(time, time, 1.0, tuple(_figures(each) for each in ripples if each.learned))
        return replace(self, verified=time, gain=health.gain)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any] | None) -> "ServiceRecord":
        try:
            record = cls(**(data or {}))
            return replace(record, ripples=tuple(Ripple(**row) for row in (data or {}).get("ripples", ())))
        except TypeError as error:
            raise ValueError(f"the learner's service record is malformed: {error}") from error

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON, which has no NaN."""
        rows = [asdict(ripple).items() for ripple in self.ripples]
        return asdict(self) | {"ripples": [{k: v for k, v in row if not math.isnan(v)} for row in rows]}

    @property
    def position(self) -> float:
        """Where the commissioning was verified, in the sensor's m; NaN if that is not known."""
        return self.ripples[0].centre if self.ripples else math.nan

    def nearest(self, frequency: float) -> Ripple | None:
        """Return what the commissioning measured at the nearest speed in the same direction."""
        same_way = [ripple for ripple in self.ripples if ripple.frequency * frequency > 0]
        return min(same_way, key=lambda ripple: abs(math.log(ripple.frequency / frequency)), default=None)

    def step_length(self, frequency: float) -> float | None:
        """Return the commissioning's step length in m, at the nearest speed in the same direction."""
        return ripple.step_length if (ripple := self.nearest(frequency)) else None


@dataclass(frozen=True)
class Health:
    """Whether a stage walks as it did when it was commissioned. ``str`` gives it in words.

    Each figure is that of the frequency at which it is worst.

    Attributes
    ----------
    cause
        Empty if the stage passes. Otherwise ``"step length"``, ``"ripple"``, ``"resonance"`` or
        ``"vibration"``.
    gain
        The step length, divided by the commissioning's; by the wanted one if there was no commissioning.
    ripple, commissioned_ripple, ripple_limit
        RMS about a straight line in m: as measured, at the commissioning (NaN without one), and at most.
    response_error
        By what share the response differs from the actuator's; NaN if it was not probed.
    summary
        The figures and their limits, in sentences.
    """

    cause: str
    gain: float
    ripple: float
    commissioned_ripple: float
    ripple_limit: float
    response_error: float
    summary: str

    @property
    def passed(self) -> bool:
        return not self.cause

    @property
    def advice(self) -> str:
        return _ADVICE[self.cause]

    def __str__(self) -> str:
        outcome = "PASS." if self.passed else f"FAIL: {self.cause}."
        return f"{outcome} {self.summary} {self.advice}".strip()


def assess(
    ripples: Sequence[Ripple],
    actuator: Actuator,
    service: ServiceRecord | None = None,
    *,
    max_step_error: float = MAX_STEP_ERROR,
    max_ripple: float | None = None,
) -> Health:
    """Judge a verification's results for the learned tables.

    The ripple's limit is ``max_ripple``, or else `RIPPLE_FACTOR` times the commissioning's. With neither, it
    is that many times the part that does not repeat, which is what learning would leave.

    One fault can pass several limits, and the cause is then the one that explains the others. A moved
    resonance changes the ripple. So does a change of gain: it scales the correction, which then misses by
    that share of the standard tables' ripple.
    """
    service = service or ServiceRecord()
    max_step_error = positive("max_step_error", max_step_error)
    learned = [_figures(ripple) for ripple in ripples if ripple.learned]
    if not learned:
        raise ValueError("the verification measured nothing with the learned tables")

    def gain_of(ripple: Ripple) -> float:
        return ripple.step_length / (service.step_length(ripple.frequency) or actuator.step_length)

    def limit_of(ripple: Ripple) -> float:
        if max_ripple is not None:
            return positive("max_ripple", max_ripple)
        before = service.nearest(ripple.frequency)
        expected = before.straight_ripple if before else ripple.not_repeating
        return RIPPLE_FACTOR * max(expected, 1e-6 * actuator.step_length)  # a noiseless sensor has rounding

    worst_step = max(learned, key=lambda ripple: abs(gain_of(ripple) - 1))
    rough = max(learned, key=lambda ripple: ripple.straight_ripple / limit_of(ripple))
    probed = [ripple for ripple in learned if not math.isnan(ripple.response_error)]
    moved = max(probed, key=lambda ripple: ripple.response_error, default=rough)
    gain, limit, before = gain_of(worst_step), limit_of(rough), service.nearest(rough.frequency)
    standard = max((_figures(ripple).straight_ripple for ripple in ripples if not ripple.learned), default=0)

    if moved.response_error > MAX_RESPONSE_ERROR:
        cause = "resonance"
    elif abs(gain - 1) > max_step_error and rough.straight_ripple <= limit + 2 * abs(gain - 1) * standard:
        cause = "step length"
    elif rough.straight_ripple > limit:
        cause = "vibration" if _mostly_unrepeated(rough, before) else "ripple"
    else:
        cause = ""

    then = "at the commissioning" if service.nearest(worst_step.frequency) else "wanted"
    was = f"{before.straight_ripple * 1e9:.3g} nm at the commissioning; " if before else ""
    sentences = [
        f"At {worst_step.frequency:g} Hz the step is {abs(gain - 1):.2%} "
        f"{'longer' if gain > 1 else 'shorter'} than {then} (limit {max_step_error:.2%}).",
        f"At {rough.frequency:g} Hz the ripple about a straight line is {rough.straight_ripple * 1e9:.3g} nm "
        f"RMS ({was}limit {limit * 1e9:.3g} nm).",
    ]
    if moved.response_error == 0:
        sentences.append("The response is the identified one, within the uncertainty.")
    elif probed:
        sentences.append(
            f"The response differs from the identified one by {moved.response_error:.0%} at most, near "
            f"{moved.response_error_at:.0f} Hz (limit {MAX_RESPONSE_ERROR:.0%})."
        )
    if cause and (away := abs(rough.centre - service.position)) > _SAME_PLACE * actuator.step_length:
        sentences.append(
            f"This was measured {away * 1e6:.0f} µm from where the stage was commissioned, and a stepper "
            "may differ along its travel."
        )
    commissioned = before.straight_ripple if before else math.nan
    return Health(
        cause, gain, rough.straight_ripple, commissioned, limit, moved.response_error, " ".join(sentences)
    )


def response_probes(actuator: Actuator, frequency: float, sample_rate: float) -> list[Probe]:
    """Return a multisine and its negative, to check the actuator's response with; none if it has none."""
    if actuator.response is None:
        return []
    highest = min(0.4 * sample_rate, actuator.response.band) / abs(frequency)
    orders = np.arange(_LOWEST_ORDER, max(min(highest, MOST_HARMONICS, actuator.table_size / 8), 4))
    radians = np.minimum(_PROBE_SPEED * math.sqrt(2 / len(orders)) / orders, TWO_PI * _PROBE_SIZE)
    phases = np.exp(1j * np.random.default_rng(0).uniform(0, TWO_PI, len(orders)))
    volts = radians * phases * actuator.slope / actuator.h0
    return [Probe(frequency, orders, volts), Probe(frequency, orders, -volts)]


def response_error(
    gauge: Gauge, probe: Probe, pair: Sequence[Measurement], unprobed: Sequence[Measurement]
) -> tuple[float, float]:
    """Return the largest share by which a measured gain differs from the actuator's, and its frequency.

    Three standard errors are taken off. They include all that ``unprobed`` trials show at each harmonic,
    which may be vibration. A gain below 1 counts as 1: it passes little ripple.
    """
    actuator = gauge.actuator
    assert actuator.response is not None
    measured = Pair(probe.as_played(actuator.table_size), *pair).gains(gauge.space, actuator.h0)
    expected = actuator.response(measured.hertz)
    # With no modes, the lag is known only at the low harmonics.
    gain = measured.gain if actuator.dynamics else np.abs(measured.gain)
    background = np.mean(
        [np.abs(each.spectrum.values[probe.orders.astype(int)]) ** 2 for each in unprobed], 0
    )
    variance = measured.error**2 + background / 2 / np.abs(actuator.h0 * probe.volts) ** 2
    beyond = np.abs(gain - expected) - 3 * np.sqrt(variance + actuator.response.error(measured.hertz) ** 2)
    shares = beyond / np.maximum(np.abs(expected), 1)
    return max(float(shares.max()), 0.0), float(measured.hertz[shares.argmax()])


def _figures(ripple: Ripple) -> Ripple:
    """Fill in the ripple about a straight line for runs of formats 1 and 2, which did not store it."""
    if math.isnan(ripple.straight_ripple):
        return replace(ripple, straight_ripple=ripple.ripple)
    return ripple


def _mostly_unrepeated(now: Ripple, before: Ripple | None) -> bool:
    """Tell whether most of the ripple's growth, in variance, does not repeat from step to step."""
    unrepeated, whole = (before.not_repeating, before.straight_ripple) if before else (0.0, 0.0)
    return now.not_repeating**2 - unrepeated**2 > (now.straight_ripple**2 - whole**2) / 2
