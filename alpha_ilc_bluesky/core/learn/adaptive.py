"""A learning law with nothing to tune, for every speed and both directions."""

import math
import warnings
from typing import Any

import numpy as np

from ...values import Array, Complex, Frequency, ramp
from ..drive import Actuator, DriveLimits
from ..errors import LearningWarning
from ..measure import LOWEST_SHARE, ORDERS, ROOM, Basis, Measurement, Room, gains
from .answers import FAINT, Advice, Answers, Reading
from .coordinates import Coordinates
from .evidence import Evidence, Variances, pool
from .guard import Trouble
from .knock import Departures, is_calm
from .knowledge import Law, Way
from .learner import Learner
from .leftover import End, Leftover
from .state import unpack

# A trial's measurement is doubted by this share of its own error, so early trials fade when a gain is wrong.
_DOUBT = 0.3
# With a response the doubts are cautious, and the uncertainty is scaled by this to agree with simulations.
_CALIBRATION = 0.8
# However much ripple there is, it is tried as gently as if it were this share of a step.
_MOST_RIPPLE = 0.04
# Learning stops if the harmonics too near a resonance hold more than this share of the ripple.
_TOO_MUCH = 0.15
# An error that learning has made worse is expected to grow by this factor.
_AGAIN = 2.0
# No new load is taken to bring a resonance below this many Hz, unless one was measured near there.
_STIFF = 150.0
# The count of run-ups that rang at a strange frequency fades by this factor a trial. Three of them pass this.
_FADES, _CONVINCED = 0.8, 2.0
# Captures of this many steps measure the step length well enough to follow the gain, in steps of this share.
_LONG, _LEAST_STRETCH = 3, 2e-4


class AdaptiveILC(Learner):
    """Learn the correction as a function of angle, frequency and direction.

    Every trial measures the ideal correction, z = u + e/(h·G), and the law plays the Bayesian estimate
    from all trials so far. Its gain therefore falls as evidence builds, and rises again when the ripple
    changes. The noise, the true shear gain h and the resolution all come from the data. G is the actuator's
    response, or 1 without one; each harmonic is tried gently before either is believed.

    Parameters
    ----------
    actuator
        The actuator's gain, slope and geometry. h0 may be wrong by a factor of two either way.
    basis
        By default as many harmonics, up to 96, as the samples resolve and the ripple has.
    limits
        Voltage and slew limits to keep.
    """

    _KIND, _PROBES = "AdaptiveILC", True

    def __init__(
        self, actuator: Actuator, basis: Basis | None = None, *, limits: DriveLimits | None = None
    ) -> None:
        super().__init__(actuator, basis, limits)
        self._coordinates = Coordinates(self._space, harmonic=basis is None and bool(actuator.dynamics))
        self._lowest = _lowest_resonance(actuator)
        self._stroke = actuator.step_length / actuator.h0 * (ORDERS == 0)  # the standard input, in V

    def covers(self, frequency: Frequency) -> bool:
        """Tell whether a frequency lies among those that it has learned at, in that direction."""
        ends = ramp(frequency)
        return self._law.ways[ends[0] < 0].covers(ends)

    def uncertainty(self, frequency: Frequency) -> float:
        """Return the RMS ripple in m that it expects to leave; NaN before any trial in that direction."""
        return self._uncertainty(self._law, ramp(frequency))

    def resolution(self, frequency: Frequency) -> float:
        """Return the effective number of functions that the data support in this direction."""
        evidence = self._law.ways[ramp(frequency)[0] < 0].evidence
        return evidence.resolved() if evidence.first else 0.0

    def _settings(self) -> dict[str, Any]:
        return {"basis": self.basis}

    def _room(self) -> Room:
        return self._law.room

    def _knocks(self, law: Law) -> int:
        return law.knocks

    def _fresh_law(self) -> Law:
        return Law(self._actuator.h0, (Way.unwalked(self._space.size),) * 2, Room.unseen())

    def _old_law_size(self) -> int:
        return 2 + 2 * (4 + 20 * self._space.size)

    def _old_law(self, numbers: Array) -> Law:
        # Format 1 also kept each direction's last frequency, input and error, and the gain as a quotient.
        law, gain = self._fresh_law(), numbers[0] / numbers[1] if numbers[1] else 1.0
        ways = [
            way._replace(evidence=unpack(way.evidence, np.delete(old, 3)))
            for way, old in zip(law.ways, np.split(numbers[2:], 2), strict=True)
        ]
        return law._replace(gain=law.gain * np.clip(gain, 0.4, 2.5), ways=tuple(ways))

    def _wanted(self, law: Law, ends: tuple[float, float]) -> Array:
        way = law.ways[ends[0] < 0]
        estimate = way.evidence.cautious(sum(ends) / 2)
        ideal = self._coordinates.to_harmonics @ estimate
        wanted = (1 + law.stretch) * (ideal + way.tries) * law.allowed(ends) + law.stretch * self._stroke
        return self._space.plus_harmonics(self._coordinates.back(estimate), wanted - ideal)

    def _estimate(self, evidence: Evidence, frequency: float) -> Complex:
        return np.asarray(self._coordinates.to_harmonics @ evidence.cautious(frequency), complex)

    def _uncertainty(self, law: Law, ends: tuple[float, float]) -> float:
        way, frequency = law.ways[ends[0] < 0], sum(ends) / 2
        if not (evidence := way.evidence).first:
            return math.nan
        features = evidence.features(frequency)
        held_back = features @ evidence.mean - evidence.cautious(frequency)
        gain, doubt = gains(self._actuator.response, ends)
        passed = np.abs(gain) ** 2 + np.where(np.isfinite(doubt), doubt, 0.0) ** 2
        passed *= law.allowed(ends)
        volts = math.sqrt(self._coordinates.each(passed) @ (evidence.variance(features) + held_back**2))
        volts *= _CALIBRATION if self._actuator.dynamics else 1.0
        return math.hypot(law.gain * (1 + law.stretch) * volts, way.left.rms(frequency, law.ceiling))

    def _learn(
        self, law: Law, measured: Measurement, played: Array, unlearned: float
    ) -> tuple[Law, dict[str, Any]]:
        ends, taught = measured.capture.ramp, self._taught(law, measured, played, unlearned)
        return taught, {
            "uncertainty": self._uncertainty(taught, ends),
            "extrapolated": not law.ways[ends[0] < 0].covers(ends),
        }

    def _taught(self, law: Law, measured: Measurement, played: Array, unlearned: float) -> Law:
        ends, frequency = measured.capture.ramp, sum(measured.capture.ramp) / 2
        way, other_way = law.ways[frequency < 0], law.ways[frequency > 0]
        before, (law, now) = law, self._read(law, measured, played)
        estimate = self._estimate(way.evidence, frequency)
        ripple = min(unlearned, _MOST_RIPPLE * self._actuator.step_length) / law.gain
        if self._actuator.dynamics:
            promised = np.abs(gains(self._actuator.response, ends)[0])
            moved = way.answers.contradiction(frequency, now, promised, ripple, self._lowest)
            strays = _FADES * law.strays + bool(measured.stray)
            if moved := (measured.stray if strays > _CONVINCED else 0.0) or moved:
                way = way.untaught_by(measured)
                return before._replace(moved=moved, strays=strays).with_way(frequency, way)
            law = law._replace(moved=0.0, strays=strays)

        if self._knocked(way, now, estimate, ripple, frequency):
            if not way.suspect:  # learn nothing until the next trial shows whether it lasts
                answers = way.answers.noting(frequency, now, other_way.answers)
                way = way.untaught_by(measured)._replace(answers=answers, suspect=True)
                return before._replace(moved=0.0).with_way(frequency, way)
            way = way._replace(evidence=Evidence.empty(self._space.size), left=Leftover.none())
            law, estimate = law._replace(knocks=law.knocks + 1).with_way(frequency, way), now.input

        answers = way.answers.after(frequency, now, other_way.answers)
        advice = answers.advice(way.answers, now, estimate, ripple, min(self._lowest, _STIFF))
        # Without a run-up, ringing spoils what is measured near a resonance, whatever its answer.
        if advice.resonance and not self._actuator.dynamics:
            law = law._replace(resonance=min(advice.resonance, law.resonance or np.inf))
        allowed = law.allowed(ends)
        advice = advice._replace(
            variance=np.where(allowed, advice.variance, np.inf), untrusted=advice.untrusted & allowed
        )
        law = law._replace(room=measured.spectrum.room or law.room)
        evidence = self._weigh(law, measured, played, now, advice, estimate)

        tries = np.zeros(len(ORDERS), complex)
        if advice.untrusted.any():
            tries = now.input + advice.step - self._estimate(evidence, frequency)
            tries *= advice.untrusted | (ORDERS == 0)
        left = self._left(law, measured, now, answers, advice)
        return law.with_way(frequency, Way(evidence, answers, tries, left))

    def _knocked(self, way: Way, now: Reading, estimate: Complex, ripple: float, frequency: float) -> bool:
        """Tell whether a trial is the first to look like a knock or, if the last did, bears it out."""
        evidence = way.evidence
        if not evidence.first or is_calm(now, estimate, ripple):
            return False
        variance = evidence.variance(evidence.features(frequency)) + evidence.scatter
        variance = self._coordinates.in_harmonics(variance) + now.variance
        trials = Departures.of(now, way.answers.earlier, estimate, variance)
        return trials.agree() if way.suspect else trials.look_knocked(ripple, way.answers.drift(frequency))

    def _read(self, law: Law, measured: Measurement, played: Array) -> tuple[Law, Reading]:
        """Follow the gain, and return a trial in volts at the gain that the evidence was gathered with."""
        seen, drive = measured.spectrum, self._space.to_harmonics @ played + self._stroke
        gain = (self._actuator.step_length - seen.values[0].real) / max(drive[0].real, self._stroke[0] / 4)
        law = law._replace(gain=gain, stretch=self._stretch(law, measured, self._actuator.step_length / gain))
        promised, doubt = gains(self._actuator.response, measured.capture.ramp)
        usable = np.abs(promised) > np.maximum(FAINT, 2.5 * doubt)
        promised = np.where(usable, promised, 1.0) * gain * (1 + law.stretch)
        variance, white = (
            np.array([np.where(usable, seen.variance, np.inf), seen.least]) / np.abs(promised) ** 2
        )
        return law, Reading(drive / (1 + law.stretch) - self._stroke, seen.values / promised, variance, white)

    def _weigh(
        self, law: Law, measured: Measurement, played: Array, now: Reading, advice: Advice, estimate: Complex
    ) -> Evidence:
        """Return the evidence with this trial in it. ``estimate`` is what it gave before."""
        ends, coordinates, scale = measured.capture.ramp, self._coordinates, law.gain * (1 + law.stretch)
        evidence, answers, *_ = law.ways[ends[0] < 0]
        if self._actuator.dynamics and answers.frequency != sum(ends) / 2:
            # These trials measure their own scatter, but for lines that fall on one speed's harmonics.
            evidence = evidence._replace(scatter=0 * evidence.scatter)
        # What is dropped or untrusted enters as the estimate itself, with too much doubt to count.
        left_out = advice.untrusted | (np.isinf(advice.variance) & np.isfinite(measured.spectrum.variance))
        change = np.where(left_out, estimate - now.input, advice.change)
        change = coordinates.of(self._space.with_harmonics(measured.fit.coefficients / scale, change))
        unstretched = self._space.plus_harmonics(played, -law.stretch * (now.input + self._stroke))
        ideal = coordinates.of(unstretched) + change

        unknown = 100 * (np.abs(now.input + advice.change - estimate) ** 2 + np.abs(advice.step) ** 2)
        if 0 < evidence.lowest == evidence.highest != abs(ends[0]):
            # The second speed is the first to show the lines that lay on the harmonics of the first.
            hidden = law.room.on_harmonics(evidence.first) / scale**2
            evidence = evidence.doubted(coordinates.spread(hidden))
        noise = coordinates.noise(measured, scale, advice.variance, 100 * now.white)
        doubt = _DOUBT**2 * np.maximum(pool(change**2 - np.where(np.isfinite(noise), noise, 0.0)), 0.0)
        unproven = coordinates.spread(unknown * advice.untrusted)
        room = max(measured.fit.residual**2 - measured.spectrum.white**2, 0.0) / scale**2
        slow = bool(self._actuator.dynamics) & (ORDERS > 0) & (abs(ends[0]) * ORDERS < ROOM)
        shaky = coordinates.spread(np.where(slow, room, 0.0))
        wrong = coordinates.spread(unknown * advice.misled)
        return evidence.after(ideal, Variances(noise, shaky, doubt, unproven, wrong), ends)

    def _left(
        self, law: Law, measured: Measurement, now: Reading, answers: Answers, advice: Advice
    ) -> Leftover:
        """Return the account of what is not learned, with this trial in it."""
        seen, allowed = measured.spectrum, law.allowed(measured.capture.ramp)
        unsure = advice.untrusted | np.isinf(advice.variance)
        power = np.abs(now.error + answers.ratio * now.input) ** 2 - now.white
        unlearned = np.where(np.isfinite(now.variance), power, 0.0) * law.gain**2 / 2
        growing = 0.0 if self._actuator.dynamics else _AGAIN * seen.rms_of(advice.worsened & ~unsure)
        end = End(abs(answers.frequency), unlearned, growing)
        left = law.ways[answers.frequency < 0].left
        return left.after(seen.rms_of(unsure & allowed), seen.rms_of(~allowed), end)

    def _stretch(self, law: Law, measured: Measurement, stroke: float) -> float:
        """Follow a change of gain, which shows as a ``stroke`` for a whole step that was not expected."""
        ends, seen = measured.capture.ramp, measured.spectrum
        evidence, frequency = law.ways[ends[0] < 0].evidence, sum(ends) / 2
        if seen.steps < _LONG or not law.ways[ends[0] < 0].covers(ends):
            return law.stretch
        expected = self._stroke[0] + self._estimate(evidence, frequency)[0].real
        variance = self._coordinates.in_harmonics(evidence.variance(evidence.features(frequency)))[0]
        chance = 4 * math.sqrt(variance + seen.variance[0] / law.gain**2) / expected
        stretch = stroke / expected - 1
        return stretch if abs(stretch - law.stretch) > max(chance, _LEAST_STRETCH) else law.stretch

    def _impasse(self, law: Law, ends: tuple[float, float], unlearned: float) -> Trouble | None:
        left = law.ways[ends[0] < 0].left
        if law.moved:
            what = f"at {sum(ends) / 2:g} Hz the stage no longer answers as it did when it was identified"
            return Trouble(what, law.moved, "resonance")
        # First learn most of what can be learned.
        if left.barred <= max(_TOO_MUCH * unlearned, 2 * left.unsure):
            return None
        what = f"at {sum(ends) / 2:g} Hz, {left.barred:.3g} m RMS cannot be learned from a stage that rings"
        return Trouble(what, law.resonance, "resonance")

    def _warn_if_unseen(self, frequency: Frequency) -> None:
        if not self.updates or self.covers(frequency):
            return
        ends = ramp(frequency)
        seen = self._law.ways[ends[0] < 0].evidence
        way = "forward" if ends[0] > 0 else "backward"
        problem = (
            f"{abs(sum(ends) / 2):g} Hz is outside the {seen.lowest:g} to {seen.highest:g} Hz learned {way}, "
            "so the correction is a cautious guess"
            if seen.first
            else f"nothing has been learned {way}, so the tables are the standard ones"
        )
        warnings.warn(f"{problem}; learn at this frequency to do better", LearningWarning, stacklevel=3)


def _lowest_resonance(actuator: Actuator) -> float:
    """Return the Hz to which a new load might bring a resonance down: 0 if the stage was never measured."""
    if actuator.response is None:
        return 0.0
    return min((LOWEST_SHARE * mode.frequency for mode in actuator.response.modes), default=_STIFF)
