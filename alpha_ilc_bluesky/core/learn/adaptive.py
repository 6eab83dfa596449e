"""A learning law with nothing to tune, for every speed and both directions."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...values import Array, Complex, Frequency, Mask, ramp
from ..drive import Actuator, DriveLimits
from ..errors import LearningWarning
from ..measure import ORDERS, VIBRATION_BAND, Background, Basis, Coordinates, Measurement, gains
from .changes import ChangeDetector, gain_change
from .estimator import Estimator, pool
from .gains import Gains, Harmonics, disturbance
from .guard import Divergence
from .learner import Input, Learner
from .migration import old_adaptive_law
from .tuning import ABRUPT, FAINT, GAIN_TOLERANCE, GROWTH, RATE, SIGMAS, SPEEDS, WRONG_GAIN

STEP_RATE = 0.02  # the step length may change by this share for a factor e in speed
VAGUE = 100.0  # the variance of a harmonic that is not learned, over its square
BELOW_RESONANCE = 0.75  # harmonics are left alone from this share of an unmodelled resonance up
MOST_LEFT = 0.15  # learning stops if those hold more than this share of the unlearned ripple
_COVERED = 1.01  # a speed within this factor of the learned range gives no warning


class Direction(NamedTuple):
    """What the law knows of one direction."""

    estimator: Estimator
    gains: Gains
    detector: ChangeDetector
    probe: Complex  # played on top of the estimate, in V, at harmonics whose gain is being measured

    @classmethod
    def unwalked(cls, size: int) -> "Direction":
        probe = np.zeros(len(ORDERS), complex)
        return cls(Estimator.empty(size), Gains.unmeasured(), ChangeDetector.fresh(size), probe)

    def probe_at(self, speed: float) -> Complex:
        """Return the probe, which fades out towards any speed whose last trial was learned in full."""
        unfinished = self.estimator.unlearned > 0
        unfinished |= np.arange(SPEEDS) == self.estimator.row(self.gains.speed)
        return self.probe * self.estimator.between(speed, unfinished.astype(float))


class Law(NamedTuple):
    """All that the law knows, in the order in which it is stored."""

    shear_gain: float  # in m/V, as the last step's length showed it
    directions: tuple[Direction, ...]  # forward, backward
    background: Background
    resonance: float = 0.0  # the lowest Hz at which a stage with no measured modes has contradicted G = 1

    def learnable(self, *frequencies: float) -> Mask:
        """Mark the harmonics that lie well below any such resonance at all these drive frequencies."""
        return max(map(abs, frequencies)) * ORDERS < BELOW_RESONANCE * (self.resonance or math.inf)

    def playable(self, ends: tuple[float, float]) -> Mask:
        """Mark those, and the ones that were learnable at the first speed: they still cancel the ripple."""
        return self.learnable(*ends) | self.learnable(
            self.directions[ends[0] < 0].estimator.origin or ends[0]
        )

    def with_resonance(self, hertz: float) -> "Law":
        return self._replace(resonance=min(float(hertz), self.resonance or math.inf))

    def with_direction(self, backward: bool, **changes: Any) -> "Law":
        directions = list(self.directions)
        directions[backward] = directions[backward]._replace(**changes)
        return self._replace(directions=tuple(directions))


class AdaptiveILC(Learner):
    """Learn the correction as a function of angle, frequency and direction.

    Every trial measures the ideal correction, z = u + e/(h·G·g), and the law plays the Bayesian estimate
    from all trials so far. Its gain therefore falls as trials add up, and rises again when the ripple
    changes. The noise, the true shear gain h and the resolution all come from the data. G is the actuator's
    response, or 1 without one. g is what each harmonic is measured to differ from G by: until it is known,
    the harmonic is only probed.

    Parameters
    ----------
    actuator
        The actuator's gain, slope and geometry. h0 may be wrong by a factor of two either way.
    basis
        By default as many harmonics, up to 96, as the samples resolve and the ripple has.
    limits
        Voltage and slew limits to keep.
    """

    _KIND = "AdaptiveILC"

    def __init__(
        self, actuator: Actuator, basis: Basis | None = None, *, limits: DriveLimits | None = None
    ) -> None:
        super().__init__(actuator, basis, limits)
        self._coordinates = Coordinates(self._space, harmonic=basis is None and bool(actuator.dynamics))
        self._stroke = actuator.step_length / actuator.h0 * (ORDERS == 0)  # the standard input, in V
        self._standard = self._coordinates.of_harmonics(self._stroke + 0j)

    def covers(self, frequency: Frequency) -> bool:
        """Tell whether a frequency lies among those that it has learned at, in that direction."""
        ends = ramp(frequency)
        lowest, highest = self._state.law.directions[ends[0] < 0].estimator.span
        return lowest / _COVERED <= abs(sum(ends) / 2) <= highest * _COVERED

    def nearest_learned(self, frequency: float) -> float:
        estimator = self._state.law.directions[ramp(frequency)[0] < 0].estimator
        return math.copysign(np.clip(abs(frequency), *estimator.span), frequency) or frequency

    def uncertainty(self, frequency: Frequency) -> float:
        """Return the RMS ripple in m that it expects to leave; NaN before any trial in that direction."""
        return self._uncertainty(self._state.law, ramp(frequency))

    def resolution(self, frequency: Frequency) -> float:
        """Return the effective number of functions that the data support in this direction."""
        return float(self._state.law.directions[ramp(frequency)[0] < 0].estimator.resolved())

    def _background(self, law: Law) -> Background:
        return law.background

    def _fresh_law(self) -> Law:
        return Law(self._actuator.h0, (Direction.unwalked(self._space.size),) * 2, Background.unseen())

    def _below_resonance(self, law: Law, hertz: float, frequency: float) -> tuple[Law, str]:
        law, coordinates, backward = law.with_resonance(hertz), self._coordinates, frequency < 0
        estimator = law.directions[backward].estimator
        kept = (coordinates.to_harmonics @ estimator.means.T) * law.learnable(frequency)[:, None]
        estimator = replace(estimator, means=coordinates.of_harmonics(kept.astype(complex)).T)
        return law.with_direction(backward, estimator=estimator), "keeps only the harmonics well below that"

    def _old_law(self, version: int, numbers: Array) -> Law | None:
        return old_adaptive_law(version, numbers, self._fresh_law(), self._standard)

    def _wanted(self, law: Law, ends: tuple[float, float]) -> Array:
        direction, speed = law.directions[ends[0] < 0], abs(sum(ends) / 2)
        estimate = direction.estimator.mean(speed)
        if not (direction.estimator.count and (law.resonance or direction.probe.any())):
            return self._coordinates.back(estimate)
        ideal = self._coordinates.harmonics(estimate)
        wanted = ideal * law.playable(ends) + direction.probe_at(speed) * law.learnable(*ends)
        return self._space.plus_harmonics(self._coordinates.back(estimate), wanted - ideal)

    def _uncertainty(self, law: Law, ends: tuple[float, float]) -> float:
        estimator, speed = law.directions[ends[0] < 0].estimator, abs(sum(ends) / 2)
        if not estimator.count:
            return math.nan
        (gain, error), harmonics = gains(self._actuator.response, ends), self._coordinates.to_harmonics
        passed, played = np.abs(gain) ** 2 + np.where(np.isfinite(error), error, 0.0) ** 2, law.playable(ends)
        square = self._coordinates.each(passed * played) @ estimator.mean_square_error(speed)
        if law.resonance:
            square += np.sum(np.abs(harmonics[~played] @ estimator.mean(speed)) ** 2) / 2
        if speed < (fastest := min(each.estimator.span[1] for each in law.directions)):
            # A drifting sensor lengthens slow steps one way and shortens them the other, as a stage may do.
            ahead, back = (one.estimator.mean(speed) - one.estimator.mean(fastest) for one in law.directions)
            square += (harmonics[0].real @ (ahead - back) / 2) ** 2 / 12
        return math.hypot(law.shear_gain * math.sqrt(square), estimator.between(speed, estimator.unlearned))

    def _learn(
        self, law: Law, measured: Measurement, played: Input, ripple: float
    ) -> tuple[Law, dict[str, Any], Divergence | None]:
        ends, seen, coordinates = measured.capture.ramp, measured.spectrum, self._coordinates
        backward, speed, extrapolated = ends[0] < 0, abs(sum(ends) / 2), not self.covers(ends)
        before, inputs = law.directions[backward], played.harmonics

        # 1. The shear gain h, the modelled gain G and the measured g turn the error into a change of input.
        volts = max(self._stroke[0] + inputs[0].real, FAINT * self._stroke[0])
        h = float(self._actuator.step_length - seen.values[0].real) / volts
        modelled, model_error = gains(self._actuator.response, ends)
        usable = (np.abs(modelled) > np.maximum(FAINT, SIGMAS * model_error)) & np.isfinite(seen.variance)
        model, slow = h * np.where(usable, modelled, 1.0), speed * ORDERS <= VIBRATION_BAND
        variance, white = np.where(usable, [seen.variance, seen.least], np.inf) / np.abs(model) ** 2
        # Without a run-up each walk rings alike, so the ringing is no noise to the difference of two trials.
        differing = np.where(slow | bool(self._actuator.dynamics), variance, white)
        now = Harmonics(inputs, seen.values / model, differing)
        scatter = coordinates.in_harmonics(before.detector.scatter)
        found = before.gains.after(speed, now, scatter)
        law = law._replace(shear_gain=h, background=seen.background or law.background)
        law, divergence = self._check_model(law, before.gains, found, np.abs(modelled), ripple / h)
        g, learnable = (np.where(np.abs(found.gain) > FAINT, found.gain, FAINT), law.learnable(*ends))
        change = now.error / g

        # 2. A harmonic enters the estimate if that whole change is safe. If not, the safe part is a probe.
        tried = self._actuator.response is not None or before.estimator.row(speed) > 0
        safe = found.step(change, np.where(usable, white, 0), ripple / h)
        step = np.where((ORDERS == 0) | slow & tried & (g == 1), change, safe)
        probed = usable & learnable & ((step != change) | (found.pending > 0))
        learned = usable & learnable & ~probed & (np.abs(found.gain) > FAINT)
        skipped = ~learned & np.isfinite(seen.variance)  # these enter as the estimate, with next to no weight
        estimate = coordinates.harmonics(before.estimator.mean(speed))
        taken = np.where(skipped, estimate - inputs, change)
        taken = coordinates.of(self._space.with_harmonics(measured.fit.coefficients / h, taken))
        ideal = coordinates.of(played.coefficients) + taken
        unknown = coordinates.spread(VAGUE * probed * np.abs(change) ** 2)
        noise = np.where(learned, variance / np.abs(g) ** 2, np.inf)
        noise = coordinates.noise(measured, h, noise, VAGUE * seen.least / h**2)

        # 3. The change detector tests that measure of the ideal correction, and the estimator takes it in.
        law, outlier = self._detect(law, sum(ends) / 2, ideal, noise, unknown, ripple / h)
        estimator, _, detector, _ = law.directions[backward]
        nonlinear = GAIN_TOLERANCE**2 * np.maximum(pool(taken**2 - np.where(np.isinf(noise), 0, noise)), 0)
        ramped = estimator.prior[1] * math.log(ends[1] / ends[0]) ** 2 / 12
        noise = noise + detector.scatter + nonlinear + ramped + unknown + outlier
        dropped = ~learnable * (inputs - law.playable(ends) * estimate)  # the next tables lack this input
        left = seen._replace(values=seen.values + g * model * dropped)
        unlearned = math.hypot(left.rms_of(skipped), h * math.sqrt(outlier.sum()))
        estimator = estimator.after(speed, ideal, noise, unlearned)
        # An error that stands out may be a resonance's. It is corrected in full, so the next trial shows g.
        chance = variance + scatter + disturbance(now.error, variance)
        tested = learned & ~slow & (np.abs(now.error) ** 2 > SIGMAS**2 * chance)
        # A probe's low weight holds the step length back as well, which shares its coordinates.
        share = np.where(ORDERS, probed | tested, unknown[0] / noise[0])
        probe = (inputs + step - coordinates.harmonics(estimator.mean(speed))) * share
        law = law.with_direction(backward, estimator=estimator, gains=found, probe=probe)

        # It gives up on a resonance only once it has learned most of what it can.
        if (beyond := left.rms_of(~learnable)) > max(MOST_LEFT * ripple, seen.rms_of(probed)):
            what = f"at {speed:g} Hz, {beyond:.3g} m RMS cannot be learned from a stage that rings"
            divergence = Divergence(what, law.resonance, "resonance")
        return law, {"uncertainty": self._uncertainty(law, ends), "extrapolated": extrapolated}, divergence

    def _check_model(
        self, law: Law, before: Gains, found: Gains, modelled: Array, ripple: float
    ) -> tuple[Law, Divergence | None]:
        """Stop for a gain that contradicts a measured response; with none, mark it as a resonance."""
        hertz, size, at = found.speed * ORDERS, np.abs(found.gain) * modelled, f"at {found.speed:g} Hz"
        far = (np.abs(found.gain - 1) * np.minimum(modelled, 1) > WRONG_GAIN) & (hertz > VIBRATION_BAND)
        if not far.any():
            return law, None
        wrong = far & (found.pending == 0)
        if self._actuator.dynamics:
            what = f"{at} the stage's response is no longer the one that was identified"
            return law, Divergence(what, hertz[np.argmax(far * size)], "resonance") if wrong.any() else None
        if wrong.any() and size[far].max() < WRONG_GAIN and not law.resonance:
            return law, Divergence(f"{at} a correction adds to the error", hertz[wrong][0], "delay")
        # Walks from rest measure a resonance too roughly to predict the next trial. So an error that has
        # grown will do, if it is large, or larger than the correction that would be given up.
        inputs, error, variance = np.abs(found.last.input), np.abs(found.last.error), found.last.variance
        given_up = np.sqrt(np.cumsum(inputs[::-1] ** 2)[::-1][(BELOW_RESONANCE * ORDERS).astype(int)])
        grown = error > np.maximum(GROWTH * np.abs(before.last.error), SIGMAS * np.sqrt(variance))
        wrong |= far & (size > WRONG_GAIN) & ((error > MOST_LEFT * ripple) | grown & (error > given_up))
        return law.with_resonance(hertz[wrong][0]) if wrong.any() else law, None

    def _detect(
        self, law: Law, frequency: float, ideal: Array, noise: Array, unknown: Array, ripple: float
    ) -> tuple[Law, Array]:
        """Test a measurement, and allow in the estimators for any change. Return its outliers' variance."""
        backward, speed, standard = frequency < 0, abs(frequency), self._standard
        estimator, _, detector, _ = law.directions[backward]
        if not estimator.count:
            return law, np.zeros(len(noise))
        estimate = estimator.mean(speed)
        envelope = self._coordinates.spread((ripple / np.maximum(ORDERS, 1)) ** 2 * (ORDERS > 0))
        rate = RATE**2 * np.maximum(pool(estimate**2), envelope) + (STEP_RATE * standard) ** 2
        innovation, predicted = ideal - estimate, estimator.prediction_variance(speed, rate) + unknown

        # While other speeds rest on a rescaling, further trials at a learned speed refine its size.
        refines = bool(estimator.rescaled.any()) and estimator.row(speed) < estimator.count
        variance = noise + detector.scatter + (unknown if refines else predicted)
        if share := gain_change(innovation, variance, estimate, standard, alone=refines):
            rows = np.arange(SPEEDS) == estimator.row(speed)
            if share * (estimator.rescaled @ rows) >= 0:  # else it undoes a change that held only elsewhere
                other = law.directions[not backward].estimator.scaled(np.full(SPEEDS, share), standard)
                law, rows = law.with_direction(not backward, estimator=other), rows | True
            estimator = estimator.scaled(share * rows, standard)
            innovation = innovation - share * (estimate + standard)

        scatter, (detector, change, outlier) = detector.scatter, detector.after(innovation, predicted, noise)
        if change.sum() > (ABRUPT * ripple) ** 2:
            estimator, detector = Estimator.empty(len(noise)), ChangeDetector.fresh(len(noise))
        else:  # the earlier trials at this speed had the scatter that is known by now
            factor = 1 + (scatter - detector.scatter) / (noise + detector.scatter)
            estimator = estimator.aged(speed, change, factor)
        return law.with_direction(backward, estimator=estimator, detector=detector), outlier

    def _warn_if_unseen(self, frequency: Frequency) -> None:
        if not self.updates or self.covers(frequency):
            return
        ends = ramp(frequency)
        lowest, highest = self._state.law.directions[ends[0] < 0].estimator.span
        direction = "forward" if ends[0] > 0 else "backward"
        problem = (
            f"{abs(sum(ends) / 2):g} Hz is outside the {lowest:g} to {highest:g} Hz learned {direction}, "
            "so the correction is a cautious guess"
            if highest
            else f"nothing has been learned {direction}, so the tables are the standard ones"
        )
        warnings.warn(f"{problem}; learn at this frequency to do better", LearningWarning, stacklevel=3)


def seeded_learner(
    actuator: Actuator, corrections: Mapping[float, tuple[Complex, Array]], limits: DriveLimits | None = None
) -> AdaptiveILC:
    """Return a learner that plays corrections worked out elsewhere, and can learn on from them.

    ``corrections`` maps each signed frequency to the harmonics in V, from order 0 up, and their variances.
    """
    learner = AdaptiveILC(actuator, limits=limits)
    law, coordinates = learner._state.law, learner._coordinates
    for backward in (False, True):
        frequencies = sorted(f for f in corrections if (f < 0) == backward)
        if len(frequencies) > SPEEDS:
            raise ValueError(f"there are {len(frequencies)} speeds one way; a learner keeps {SPEEDS}")
        means, weights = [], []
        for harmonics, variance in map(corrections.__getitem__, frequencies):
            missing, known = (0, len(ORDERS) - len(harmonics)), np.isfinite(variance)
            means.append(coordinates.of_harmonics(np.pad(harmonics + 0j, missing)))
            variance = np.pad(np.where(known, variance, variance[known].max()), missing, "maximum")
            weights.append(1 / coordinates.spread(np.maximum(variance, 1e-12)))
        if frequencies:
            estimator = Estimator.through(np.abs(frequencies), np.array(means), np.array(weights))
            law = law.with_direction(backward, estimator=estimator)
    learner._become(learner._state._replace(updates=len(corrections), law=law, best=law))
    return learner
