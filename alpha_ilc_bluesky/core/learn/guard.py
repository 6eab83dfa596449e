"""Stop learning that makes the stage shake, or its error grow, and say why.

The guard sees only each trial's input and error, and nothing of the law. docs/method.md has its equations.
"""

import math
from itertools import takewhile
from statistics import median_low
from typing import NamedTuple

import numpy as np

from ...values import Array, Complex, Mask, frozen
from ..drive import Actuator
from ..measure import ORDERS, VIBRATION_BAND, Measurement, gains
from .gains import disturbance
from .tuning import ABRUPT, GAIN_TOLERANCE, GROWTH, IMPOSSIBLE_GAIN, PEAK_GAIN, SIGMAS, WRONG_GAIN

ENVELOPE = 1.5  # harmonic k of a new ripple stays under this many times the whole amplitude, over k
SHAKING = 2.2  # the stage shakes once an error is this many times its unlearned size
MATTERS = 0.35  # a harmonic matters from this share of the whole unlearned ripple
JUMP = 3.0  # an error that grows this much in one trial has changed; over several, it diverges
RISES = 3  # rises in a row that can show divergence
HISTORY = 32  # trials that it remembers
NEAR_SPEED = 0.05  # it compares trials whose speeds are within this share
_ROUNDING = 1e-7  # of a step
_NOTHING = np.zeros(len(ORDERS), complex)


class Observation(NamedTuple):
    """One trial as the guard sees it: the harmonics of its input, times h0, and of its error, in m.

    The known response is taken out of the error where it amplifies.
    """

    frequency: float = 0.0
    rms: float = 0.0
    input: Complex = _NOTHING
    error: Complex = _NOTHING
    noise: Array = frozen(_NOTHING.real)

    @classmethod
    def of(cls, measured: Measurement, played: Complex, actuator: Actuator) -> "Observation":
        ends, seen = measured.capture.ramp, measured.spectrum
        gain = gains(actuator.response, ends)[0]
        weight = np.isfinite(seen.variance) * np.exp(-1j * np.angle(gain)) / np.maximum(np.abs(gain), 1)
        rms = max(measured.result.rms_samples, _ROUNDING * actuator.step_length)
        # Above the band of floor vibration, what does not repeat is ringing, and must not hide a resonance.
        variance = np.where(abs(ends[0]) * ORDERS > VIBRATION_BAND, seen.least, seen.variance)
        noise = np.sqrt(np.where(weight, variance, 0.0)) * np.abs(weight)
        return cls(sum(ends) / 2, rms, actuator.h0 * played, seen.values * weight, noise)

    @property
    def slow(self) -> Mask:
        """Mark the harmonics that are too slow to resonate."""
        return abs(self.frequency) * ORDERS <= VIBRATION_BAND


class Divergence(NamedTuple):
    """What went wrong, the frequency of the harmonic that shows it most, and the likeliest cause."""

    what: str
    hertz: float
    cause: str

    def message(self, actuator: Actuator, kept: str) -> str:
        where = f"near {self.hertz:.0f} Hz"
        why = {
            "resonance": f"The stage seems to resonate {where}",
            "delay": f"The response lags too much {where}, as with a sensor's delay or beyond a resonance",
            "gain": "The stage moves much further than h0 says",
        }[self.cause]
        again = " again, in case the stage has changed" if actuator.response else ""
        return (
            f"learning diverges: {self.what}. {why}. The learner {kept}. "
            f"Run identify_actuator{again}: it measures h0, the delay and the resonances. Make a new learner "
            "from its actuator, or use a smaller basis"
        )


class Guard(NamedTuple):
    """What the guard remembers."""

    history: Array = frozen(np.zeros((HISTORY, 2)))  # each trial's frequency and RMS, the newest first
    first_rms: float = 0.0
    unlearned: Array = frozen(_NOTHING.real)  # each harmonic's amplitude with the standard tables
    best: Observation = Observation()  # the trial with the least error
    last: Observation = Observation()
    shaking: Observation = Observation()  # the last that made the stage shake

    @property
    def unlearned_ripple(self) -> float:
        return float(np.linalg.norm(self.unlearned[1:]) / math.sqrt(2))

    def after(self, now: Observation, *, constrained: bool = False) -> tuple["Guard", Divergence | None]:
        """Take in a trial, and tell whether learning must stop.

        At a voltage limit, correcting the step length can increase the ripple. So tables that were
        ``constrained`` pass while their whole error is below the first trial's.
        """
        guard = self._replace(history=np.vstack([(now.frequency, now.rms), self.history[:-1]]), last=now)
        unlearned = np.abs(now.error + now.input) + now.noise
        if not self.unlearned.any():
            return guard._replace(first_rms=now.rms, unlearned=unlearned, best=now), None
        if not (constrained and now.rms < self.first_rms) and self._shakes(now):
            what = f"at {now.frequency:g} Hz the tables made the stage shake by {now.rms:.3g} m RMS"
            if constrained:
                what += ". They were at the drive's limits, so a lower slope may help"
            return guard._replace(shaking=now), self._divergence(what, now)
        if now.rms < self.best.rms:
            return guard._replace(best=now), None
        if self._changed_abruptly(now):  # earlier tables no longer fit, however well they did
            return guard._replace(best=now, unlearned=np.maximum(self.unlearned, unlearned * now.slow)), None
        if grown_from := guard._grown_from():
            what = f"the error at {now.frequency:g} Hz grew from {grown_from:.3g} to {now.rms:.3g} m RMS"
            return guard, self._divergence(what, now)
        return guard, None

    def check_next(self, proposed: Complex) -> Divergence | None:
        """Refuse an input whose worst harmonic is nearer to the one that shook the stage than to the best."""
        if not (shaking := self.shaking).rms:
            return None
        worst = self._worst(shaking)
        if abs(proposed - shaking.input)[worst] >= abs(proposed - self.best.input)[worst]:
            return None
        what = f"the next tables are like those that shook the stage at {shaking.frequency:g} Hz"
        return self._divergence(what, shaking)

    def _shakes(self, now: Observation) -> bool:
        """Tell whether the tables have made the ripple, or a harmonic that matters, far worse than none."""
        # The tables are not to blame for a slow harmonic that would be as large without them, nor for more
        # than any resonance could make of their change.
        size = np.minimum(np.abs(now.error), np.where(now.slow, np.abs(now.error + now.input), np.inf))
        last, variance = self.last, now.noise**2 + self.last.noise**2
        changed = disturbance(now.error + now.input - last.error - last.input, variance)
        size = np.maximum(size - SIGMAS * now.noise, 0.0)
        size = (size * (size < IMPOSSIBLE_GAIN * np.abs(now.input - self.best.input)))[1:]
        # The harmonics' sizes change with direction, and after an abrupt change, within an envelope of 1/k.
        ripple = self.unlearned_ripple * math.sqrt(2)
        usual = np.maximum(self.unlearned[1:], ENVELOPE * ripple / ORDERS[1:])
        # A short walk from rest shows only the beginning of a resonance, so growth counts earlier.
        grown = (size > SHAKING * np.abs(last.error[1:])) & (last.frequency == now.frequency)
        grown &= PEAK_GAIN * np.abs(now.input - last.input)[1:] > ripple  # a smaller step is harmless
        most = np.maximum(SHAKING * usual, MATTERS * ripple) / np.where(grown, SHAKING, 1)
        return bool(np.linalg.norm(size) > SHAKING * ripple or (size - np.sqrt(changed[1:]) > most).any())

    def _changed_abruptly(self, now: Observation) -> bool:
        """Tell whether the error has jumped, and its slow harmonics by far more than their input."""
        if now.rms <= JUMP * self.last.rms:
            return False
        error = np.linalg.norm((now.error - self.best.error) * now.slow)
        played = np.linalg.norm(now.input - self.best.input)
        return bool(error > SHAKING * played + ABRUPT * self.unlearned_ripple)

    def _grown_from(self) -> float:
        """Return the RMS from which the error at the latest speed has grown, if it diverges; else 0."""
        frequency, rms = self.history.T
        rms = rms[np.abs(frequency - frequency[0]) <= NEAR_SPEED * abs(frequency[0])]
        rises = list(takewhile(lambda rise: 1 < rise < JUMP, rms[:-1] / rms[1:]))
        # One large rise is a change to be learned. Vibration makes rises by chance, but from below the usual.
        if len(rises) < RISES or math.prod(rises) / max(rises) < GROWTH:
            return 0.0
        before = rms[len(rises) :][:RISES]
        return float(before[0]) if rms[0] > JUMP * median_low(before) else 0.0

    def _worst(self, now: Observation) -> int:
        """Return the harmonic that has grown most since the best trial."""
        return int(np.argmax((np.abs(now.error) - np.abs(self.best.error))[1:])) + 1

    def _divergence(self, what: str, now: Observation) -> Divergence:
        """Name the cause: a wrong h0 scales all harmonics alike; a delay turns one, but keeps its size."""
        worst, rise, fall = self._worst(now), now.input - self.best.input, self.best.error - now.error
        gain, hertz = fall[worst] / (rise[worst] or 1e-30), worst * abs(now.frequency)
        unexplained, others = (np.linalg.norm(np.delete(x, worst)) for x in (fall - gain.real * rise, fall))
        if gain.real > 1 and unexplained < GAIN_TOLERANCE * others:
            return Divergence(what, hertz, "gain")
        resonates = abs(gain) > WRONG_GAIN and hertz > VIBRATION_BAND
        return Divergence(what, hertz, "resonance" if resonates else "delay")
