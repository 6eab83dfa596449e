"""Decide what keeps a run's error from being lower."""

import math
from typing import NamedTuple

import numpy as np

from ..core import CaptureError
from ..core.learn import gauge_of
from ..core.measure import Health
from ..plots import pixel_error, positions_of
from ..runs import CAUSES, FlyLine, Run, SampledError, Trial, harmonics_of
from ..values import TWO_PI, Array, Mask
from .symptoms import Symptoms

# Raw ripple within this factor of the sensor's noise cannot be told from it in one capture.
_NOISE_FLOOR = 1.25
# Lags, in rad of the step: one that leaves an error, and one that the paper's basis diverges on.
_NOTICEABLE_LAG, _DIVERGING_LAG = 0.035, 0.11
# For this many trials at a speed, the adaptive law may still be taking cautious steps.
_CAUTIOUS_TRIALS = 4
# After this many lines in one direction, the correction from line to line has done most of its work.
_SETTLING = 3
# A line rings if its RMS error while the modes settle is this many times that of the rest.
_RINGING = 2.0


class Limit(NamedTuple):
    """A `Verdict`'s ``limit`` and ``cause``, the figure that goes with them, and whether the error falls."""

    name: str
    cause: str = ""
    figure: float = math.nan
    falling: bool = False


def learning_limit(run: Run, noise: float) -> Limit:
    final = run.trials[-1]
    if not final.accepted and (final.cause in CAUSES or math.isfinite(final.rms_samples)):
        return _divergence(run, final, noise)
    if run.status == "fail":
        behind = _model_mismatch(Symptoms(run, run.accepted, noise), falling=False) or Limit("")
        return behind._replace(name="failure")
    *earlier, last = run.accepted
    if last.rms_samples <= _NOISE_FLOOR * noise:
        return Limit("sensor noise")
    symptoms = Symptoms(run, run.accepted, noise)
    alike = [trial.rms_samples for trial in earlier if trial.ramp == last.ramp]
    falling = not alike or last.rms_samples < 0.8 * min(alike)
    if fault := _model_mismatch(symptoms, falling):
        return fault._replace(name=fault.cause)
    if symptoms.vibration > 0.3 * symptoms.excess:
        return Limit("vibration")
    if last.constrained:
        return Limit("drive limits")
    if earlier and _beyond_basis(symptoms.last, last.error, noise):
        return Limit("basis")
    return _progress(run, alike, noise)


def verification_limit(run: Run, health: Health, noise: float) -> Limit:
    """Judge the frequency at which the learned tables do worst. The `Limit`'s figure is that frequency."""
    assert run.worst_pair
    standard, learned = run.worst_pair
    frequency = learned.frequency
    if health.cause in ("step length", "resonance"):
        return Limit(health.cause, "resonance" * (health.cause == "resonance"), frequency)
    if learned.ripple <= _NOISE_FLOOR * noise:
        return Limit("sensor noise")
    if learned.repeating <= learned.not_repeating:
        return Limit("vibration")
    trials = [trial for trial in run.accepted if trial.frequency == frequency]
    from_step_length = ((learned.step_length - run.actuator.step_length) * trials[-1].steps) ** 2 / 12
    if from_step_length > (learned.ripple**2 - noise**2) / 2:
        return Limit("step length", figure=frequency)
    symptoms = Symptoms(run, trials, noise)
    if fault := _model_mismatch(symptoms, falling=learned.ripple > standard.ripple / 5):
        return fault._replace(name=fault.cause)
    last = trials[-1]
    try:  # the verification fitted every harmonic, and the learner may have fewer
        held = gauge_of(run.learner).measure(
            last.angle, last.position, last.ramp, last.input, run_up=last.run_up
        )
    except CaptureError:
        return Limit("iterations", figure=frequency)
    sharp = _beyond_basis(symptoms.last, held.result.error, noise)
    return Limit("basis" if sharp else "iterations", figure=frequency)


def line_limit(run: Run) -> Limit:
    """Judge the worse of the last lines forward and backward, by the largest part of its position error."""
    if causes := [each.cause for each in run.lines if each.cause in CAUSES]:
        return Limit("divergence", causes[-1])
    captured = [line for line in run.lines if line.sound and len(line.time)]
    last = {line.velocity > 0: line for line in captured if line.learned == captured[-1].learned}
    line = max(last.values(), key=_whole_error)
    if run.grid:
        image = positions_of(run)
        if pixel_error(image.slow) > max(pixel_error(image.fast), _whole_error(line)):
            return Limit("slow axis")
    if _whole_error(line) <= _NOISE_FLOOR * line.noise:
        return Limit("sensor noise")
    earlier = [each for each in captured if each.velocity == line.velocity and each.began < line.began]
    ripple = line.ripple**2 - line.noise**2
    parts = {"": ripple, "step length": _speed_part(line) ** 2, "offset": np.nan_to_num(line.offset) ** 2}
    if name := max(parts, key=parts.__getitem__):
        recent = [_whole_error(each) for each in earlier[-_SETTLING:]]
        return Limit(name, falling=len(recent) < _SETTLING or _whole_error(line) < 0.5 * min(recent))
    time, error, _ = line.deviation()
    if _rings(error, time < run.actuator.settling_time):
        return Limit("ringing", figure=run.actuator.settling_time)
    alpha = TWO_PI * line.frequency * time
    if np.ptp(alpha) >= 2 * TWO_PI:
        harmonics = harmonics_of(alpha, error)
        repeating = np.sum(np.abs(harmonics) ** 2) / 2 - 2 * len(harmonics) * line.noise**2 / len(error)
    elif earlier:  # too short to compare its steps, so it is compared with the line before
        repeating = np.mean(error * np.interp(time, *earlier[-1].deviation()[:2]))
    else:
        return Limit("iterations")
    return Limit("iterations" if repeating > ripple / 2 else "vibration")


def _rings(error: Array, settling: Mask) -> bool:
    """Whether most of a line's error comes while the stage's modes settle, and stands out from the rest."""
    early, late = error[settling] ** 2, error[~settling] ** 2
    return bool(late.size and early.sum() > late.sum() and early.mean() > _RINGING**2 * late.mean())


def _speed_part(line: FlyLine) -> float:
    """Return the RMS position error in m that the error of a line's mean speed makes, about its mean."""
    return abs(line.speed - line.velocity) * (line.window[1] - line.window[0]) / math.sqrt(12)


def _whole_error(line: FlyLine) -> float:
    """Return a line's position error; in format 2, which lacks its offset, the part of it that is known."""
    return float(np.fmax(line.position_error, math.hypot(line.ripple, _speed_part(line))))


def _divergence(run: Run, final: Trial, noise: float) -> Limit:
    """The guard stored its own guess at the cause, except in format 1."""
    measured = [*run.accepted, *([final] if math.isfinite(final.rms_samples) else [])]
    fault = _model_mismatch(Symptoms(run, measured, noise), falling=False) if measured else None
    if fault and final.cause in ("", fault.cause):
        return fault
    return Limit("divergence", final.cause)


def _model_mismatch(symptoms: Symptoms, falling: bool) -> Limit | None:
    """Find a way in which the stage does not respond to a correction as the actuator says."""
    if symptoms.resonance:
        return Limit("divergence", "resonance", symptoms.resonance)
    lag = abs(TWO_PI * symptoms.last.trial.frequency * symptoms.delay)
    if lag > (_DIVERGING_LAG if falling else _NOTICEABLE_LAG):
        return Limit("divergence", "delay", symptoms.delay)
    if symptoms.gain > 1.8 and not falling:
        return Limit("divergence", "gain", symptoms.gain)
    return None


def _beyond_basis(samples: SampledError, fitted: Array, noise: float) -> bool:
    curve = samples.curve(fitted)
    return bool(np.var(samples.error - curve) - noise**2 > np.var(curve))


def _progress(run: Run, alike: list[float], noise: float) -> Limit:
    """Judge by the ripples of the earlier trials at the last one's frequency whether more would help."""
    *earlier, last = run.accepted
    ripple = last.rms_samples
    if not alike:
        return Limit("frequency" if earlier and ripple > earlier[-1].rms_samples / 2 else "iterations")
    if run.settings.get("weights", {}).get("input", 0) and ripple > 0.9 * alike[-1]:
        return Limit("input weight")
    cautious = run.settings["kind"] == "AdaptiveILC" and len(alike) < _CAUTIOUS_TRIALS
    if cautious or ripple < 0.97 * min(alike[-3:]):
        return Limit("iterations")
    if any(trial.ramp != last.ramp for trial in earlier[-2:]) and run.settings["kind"] == "AlphaILC":
        return Limit("frequency")
    # A law of fixed gain passes some of the noise on to its tables.
    return Limit("sensor noise" if ripple < 1.6 * noise else "stalled")
