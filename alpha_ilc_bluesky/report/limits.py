"""Decide what keeps a run's ripple from being lower."""

import math
from typing import NamedTuple

import numpy as np

from ..core import CaptureError, Ripple
from ..core.learn import gauge_of
from ..runs import CAUSES, FlyLine, Run, SampledError, Trial, harmonics_of
from ..values import TWO_PI, Array
from .symptoms import Symptoms

# Raw ripple within this factor of the sensor's noise cannot be told from it in one capture.
_AT_THE_FLOOR = 1.25
# Lags, in rad of the step: one that leaves an error, and one that the paper's basis diverges on.
_FELT, _HARMFUL = 0.035, 0.11
# For this many trials at a speed, the adaptive law may only be trying the harmonics out.
_GENTLE = 4


class Limit(NamedTuple):
    """A `Verdict`'s ``limit`` and ``cause``, and the figure that goes with the cause."""

    name: str
    cause: str = ""
    figure: float = math.nan


def learning_limit(run: Run, noise: float) -> Limit:
    final = run.trials[-1]
    if not final.accepted and (final.cause in CAUSES or math.isfinite(final.rms_samples)):
        return _divergence(run, final, noise)
    if run.status == "fail":
        behind = _wrong_answer(Symptoms(run, run.accepted, noise), falling=False) or Limit("")
        return behind._replace(name="failure")
    *earlier, last = run.accepted
    if last.rms_samples <= _AT_THE_FLOOR * noise:
        return Limit("sensor noise")
    symptoms = Symptoms(run, run.accepted, noise)
    alike = [trial.rms_samples for trial in earlier if trial.ramp == last.ramp]
    falling = not alike or last.rms_samples < 0.8 * min(alike)
    if fault := _wrong_answer(symptoms, falling):
        return fault._replace(name=fault.cause)
    if symptoms.vibration > 0.3 * symptoms.excess:
        return Limit("vibration")
    if last.constrained:
        return Limit("drive limits")
    if earlier and _beyond_basis(symptoms.last, last.error, noise):
        return Limit("basis")
    return _pace(run, alike, noise)


def verification_limit(run: Run, pair: tuple[Ripple, Ripple], noise: float) -> Limit:
    standard, learned = pair
    if learned.ripple <= _AT_THE_FLOOR * noise:
        return Limit("sensor noise")
    if learned.repeating <= learned.not_repeating:
        return Limit("vibration")
    trials = [trial for trial in run.accepted if trial.frequency == learned.frequency]
    symptoms = Symptoms(run, trials, noise)
    if fault := _wrong_answer(symptoms, falling=learned.ripple > standard.ripple / 5):
        return fault._replace(name=fault.cause)
    last = trials[-1]
    try:  # the verification fitted every harmonic, and the learner may have fewer
        held = gauge_of(run.learner).measure(
            last.angle, last.position, last.ramp, last.input, run_up=last.run_up
        )
    except CaptureError:
        return Limit("iterations")
    return Limit("basis" if _beyond_basis(symptoms.last, held.result.error, noise) else "iterations")


def line_limit(run: Run, line: FlyLine) -> Limit:
    if causes := [each.cause for each in run.lines if each.cause in CAUSES]:
        return Limit("divergence", causes[-1])
    if line.ripple <= _AT_THE_FLOOR * line.noise:
        return Limit("sensor noise")
    time, error, _ = line.deviation()
    alpha = TWO_PI * line.frequency * time
    if np.ptp(alpha) < 2 * TWO_PI:  # too short to see what repeats
        return Limit("iterations")
    harmonics = harmonics_of(alpha, error)
    repeating = np.sum(np.abs(harmonics) ** 2) / 2 - 2 * len(harmonics) * line.noise**2 / len(error)
    return Limit("iterations" if repeating > (line.ripple**2 - line.noise**2) / 2 else "vibration")


def _divergence(run: Run, final: Trial, noise: float) -> Limit:
    """The guard stored its own guess at the cause, except in format 1."""
    measured = [*run.accepted, *([final] if math.isfinite(final.rms_samples) else [])]
    fault = _wrong_answer(Symptoms(run, measured, noise), falling=False) if measured else None
    if fault and final.cause in ("", fault.cause):
        return fault
    return Limit("divergence", final.cause)


def _wrong_answer(symptoms: Symptoms, falling: bool) -> Limit | None:
    """Find a way in which the stage does not answer a correction as the actuator says."""
    if symptoms.resonance:
        return Limit("divergence", "resonance", symptoms.resonance)
    if abs(TWO_PI * symptoms.last.trial.frequency * symptoms.delay) > (_HARMFUL if falling else _FELT):
        return Limit("divergence", "delay", symptoms.delay)
    if symptoms.gain > 1.8 and not falling:
        return Limit("divergence", "gain", symptoms.gain)
    return None


def _beyond_basis(samples: SampledError, fitted: Array, noise: float) -> bool:
    curve = samples.curve(fitted)
    return bool(np.var(samples.error - curve) - noise**2 > np.var(curve))


def _pace(run: Run, alike: list[float], noise: float) -> Limit:
    """Judge by the ripples of the earlier trials at the last one's frequency whether more would help."""
    *earlier, last = run.accepted
    ripple = last.rms_samples
    if not alike:
        return Limit("frequency" if earlier and ripple > earlier[-1].rms_samples / 2 else "iterations")
    if run.settings.get("weights", {}).get("input", 0) and ripple > 0.9 * alike[-1]:
        return Limit("input weight")
    trying = run.settings["kind"] == "AdaptiveILC" and len(alike) < _GENTLE
    if trying or ripple < 0.97 * min(alike[-3:]):
        return Limit("iterations")
    if any(trial.ramp != last.ramp for trial in earlier[-2:]) and run.settings["kind"] == "AlphaILC":
        return Limit("frequency")
    # A law of fixed gain passes some of the noise on to its tables.
    return Limit("sensor noise" if ripple < 1.6 * noise else "stalled")
