"""Say how straight a run walked, and what limits it now."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..runs import Run, SampledError, Trial, nanometres, one_line, require_run

# Raw ripple within this factor of the sensor's noise cannot be told from it in one capture.
_AT_THE_FLOOR = 1.25

_ADVICE = {
    "nothing measured": "No trial gave a result.",
    "divergence": "Learning diverged, and the learner went back to its best state. Run identify_actuator, "
    "or use a smaller basis.",
    "drive limits": "The drive's voltage or slew limits hold the correction back. Lower the slope or the "
    "frequency.",
    "sensor noise": "What remains is the sensor's own noise; the mover may be straighter than this shows.",
    "basis": "What remains repeats, but is too sharp for the basis. Use AdaptiveILC, or a larger basis.",
    "vibration": "What remains does not repeat from step to step, so no learning can remove it. Look for "
    "vibration or an unsteady sensor.",
    "frequency": "The ripple changes with the drive frequency or the direction. Learn for longer at this "
    "one; AdaptiveILC keeps what it learns at each.",
    "input weight": "weights.input keeps the correction small and leaves this error for good. Lower it.",
    "iterations": "What remains repeats and can still be learned. Run more iterations.",
}


@dataclass(frozen=True)
class Verdict:
    """How a run went. ``str`` gives it in words.

    Attributes
    ----------
    before, after
        RMS of the raw error in m: of a learning run's first and last accepted trial, or of a verification's
        standard and learned tables at the frequency where the learned ones do worst. NaN if not measured.
    noise
        The sensor's noise in m RMS, which ``after`` cannot go below.
    limit
        What limits it now: ``"sensor noise"``, ``"basis"``, ``"vibration"``, ``"frequency"``,
        ``"iterations"``, ``"input weight"``, ``"drive limits"``, ``"divergence"`` or ``"nothing measured"``.
        Empty for an identification.
    summary, advice
        The same in sentences.
    """

    before: float
    after: float
    noise: float
    limit: str
    summary: str
    advice: str

    def __str__(self) -> str:
        return f"{self.summary} {self.advice}".strip()


def judge(run: Run) -> Verdict:
    """Return a run's ripple before and after, its noise floor, and what limits it now."""
    trials = require_run(run).accepted
    noise = float(np.median([trial.noise for trial in trials[-5:]])) if trials else math.nan
    before = after = math.nan
    limit, said = "nothing measured", ""
    if run.kind == "learn" and trials:
        before, after, limit = trials[0].rms_samples, trials[-1].rms_samples, _learning_limit(run, noise)
        said = (
            f"Ripple went from {_change(before, after)} in {len(trials)} iteration{'s' * (len(trials) > 1)}"
        )
    elif len(run.ripples) >= 2:
        pairs = zip(run.ripples[::2], run.ripples[1::2], strict=False)
        standard, learned = max(pairs, key=lambda pair: pair[1].ripple)
        before, after, repeats = standard.ripple, learned.ripple, learned.repeating > learned.not_repeating
        limit = "sensor noise" if after <= _AT_THE_FLOOR * noise else "iterations" if repeats else "vibration"
        worst = ", where they do worst," if len(run.ripples) > 3 else ""
        said = f"At {learned.frequency:g} Hz{worst} the learned tables take the ripple from "
        said += _change(before, after)
    elif found := run.found:
        limit = ""
        said = (
            f"h0 is {found.h0:.4g} m/V, the sensor's sign {found.sign:+.0f} "
            f"and its delay {found.delay * 1e6:.0f} µs"
        )
    sentences = [f"{said}; the sensor's noise is {nanometres(noise)} nm." if said else "", _ending(run)]
    summary = " ".join(filter(None, ["Simulated." * run.simulated, *sentences]))
    return Verdict(before, after, noise, limit, summary, _ADVICE.get(limit, ""))


def _change(before: float, after: float) -> str:
    factor = f" ({before / after:.3g} times less)" if 0 < after < before / 1.5 else ""
    return f"{nanometres(before)} to {nanometres(after)} nm RMS{factor}"


def _ending(run: Run) -> str:
    if run.stop is None:
        return "The run is unfinished."
    if run.status == "success":
        return ""
    reason = one_line(run.stop.get("reason") or "no reason was given").rstrip(".")
    return f"The run {'failed' if run.status == 'fail' else 'was aborted'}: {reason}."


def _learning_limit(run: Run, noise: float) -> str:
    if not run.trials[-1].accepted and math.isfinite(run.trials[-1].rms_samples):
        return "divergence"  # the only trial that is measured and yet rejected
    *earlier, last = run.accepted
    if last.rms_samples <= _AT_THE_FLOOR * noise:
        return "sensor noise"
    if last.constrained:
        return "drive limits"
    if not earlier:
        return "iterations"
    if last.ramp != earlier[-1].ramp:
        return "iterations" if _falls(earlier[-1], last) else "frequency"
    recent = [trial for trial in run.accepted[-4:] if trial.ramp == last.ramp]
    if not _falls(earlier[-1], last) and any(_differ(run, *pair, noise) for pair in pairwise(recent)):
        return "vibration"
    samples = SampledError(run, last)
    fitted = samples.curve(last.error)
    if np.var(samples.error - fitted) - noise**2 > np.var(fitted):
        return "basis"
    stalled = last.rms_samples > 0.9 * earlier[-1].rms_samples
    return "input weight" if stalled and run.settings.get("weights", {}).get("input", 0) else "iterations"


def _falls(earlier: Trial, later: Trial) -> bool:
    return later.rms_samples < earlier.rms_samples / 2


def _differ(run: Run, earlier: Trial, later: Trial, noise: float) -> bool:
    """Tell whether two errors of about one size have, beyond the noise, little of their shape in common."""
    first, second = SampledError(run, earlier), SampledError(run, later)
    other = np.interp(np.abs(second.alpha), np.abs(first.alpha), first.error)
    sizes = math.prod(max(trial.rms_samples**2 - noise**2, 0.0) for trial in (earlier, later))
    return not _falls(earlier, later) and abs(second.error @ other) / len(other) < 0.7 * math.sqrt(sizes)
