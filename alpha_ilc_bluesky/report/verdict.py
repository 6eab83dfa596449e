"""Say how straight a run walked, and what limits it now."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..catalog import Run
from ..runs import nanometres, one_line
from .analysis import Analysis, Samples, analyse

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
    analysis = analyse(run)
    rows = [analysis.rows[index] for index in analysis.accepted]
    noise = float(np.median([row.noise for row in rows[-5:]])) if rows else math.nan
    results = analysis.progress.summary
    before = after = math.nan
    limit, said = "nothing measured", ""
    if run.kind == "learn" and rows:
        before, after, limit = rows[0].raw, rows[-1].raw, _learning_limit(run, analysis, noise)
        said = f"Ripple went from {_change(before, after)} in {len(rows)} iteration{'s' * (len(rows) > 1)}"
    elif run.kind == "verify" and len(results) >= 2:
        standard, learned = max(
            zip(results[::2], results[1::2], strict=False), key=lambda p: p[1]["ilc_ripple"]
        )
        before, after = standard["ilc_ripple"], learned["ilc_ripple"]
        repeats = learned["ilc_repeating"] > learned["ilc_not_repeating"]
        limit = "sensor noise" if after <= _AT_THE_FLOOR * noise else "iterations" if repeats else "vibration"
        worst = ", where they do worst," if len(results) > 3 else ""
        said = f"At {learned['ilc_frequency']:g} Hz{worst} the learned tables take the ripple from "
        said += _change(before, after)
    elif run.kind == "identify" and results:
        found, limit = results[-1], ""
        said = (
            f"h0 is {found['ilc_h0']:.4g} m/V, the sensor's sign {found['ilc_sign']:+.0f} "
            f"and its delay {found['ilc_delay'] * 1e6:.0f} µs"
        )
    sentences = [f"{said}; the sensor's noise is {nanometres(noise)} nm." if said else "", _ending(run)]
    summary = " ".join(filter(None, ["Simulated." * analysis.progress.simulated, *sentences]))
    return Verdict(before, after, noise, limit, summary, _ADVICE.get(limit, ""))


def _change(before: float, after: float) -> str:
    factor = f" ({before / after:.3g} times less)" if 0 < after < before / 1.5 else ""
    return f"{nanometres(before)} to {nanometres(after)} nm RMS{factor}"


def _ending(run: Run) -> str:
    if run.stop is None:
        return "The run is unfinished."
    if run.stop["exit_status"] == "success":
        return ""
    reason = one_line(run.stop.get("reason") or "no reason was given").rstrip(".")
    return f"The run {'failed' if run.stop['exit_status'] == 'fail' else 'was aborted'}: {reason}."


def _learning_limit(run: Run, analysis: Analysis, noise: float) -> str:
    if not analysis.rows[-1].accepted and math.isfinite(analysis.rows[-1].raw):
        return "divergence"  # the only trial that is measured and yet rejected
    last = analysis.samples(analysis.accepted[-1])
    if last.row.raw <= _AT_THE_FLOOR * noise:
        return "sensor noise"
    if last.row.constrained:
        return "drive limits"
    if len(analysis.accepted) < 2:
        return "iterations"
    previous = analysis.samples(analysis.accepted[-2])
    if last.row.ramp != previous.row.ramp:
        return "iterations" if _falls(previous, last) else "frequency"
    recent = [analysis.samples(i) for i in analysis.accepted[-4:] if analysis.rows[i].ramp == last.row.ramp]
    if not _falls(previous, last) and any(_differ(*pair, noise) for pair in pairwise(recent)):
        return "vibration"
    fitted = last.curve(last.trial.error)
    if np.var(last.error - fitted) - noise**2 > np.var(fitted):
        return "basis"
    stalled = last.row.raw > 0.9 * previous.row.raw
    weighted = run.start["ilc_learner"].get("weights", {}).get("input", 0) != 0
    return "input weight" if stalled and weighted else "iterations"


def _falls(earlier: Samples, later: Samples) -> bool:
    return later.row.raw < earlier.row.raw / 2


def _differ(earlier: Samples, later: Samples, noise: float) -> bool:
    """Tell whether two errors of about one size have, beyond the noise, little of their shape in common."""
    other = np.interp(np.abs(later.alpha), np.abs(earlier.alpha), earlier.error)
    sizes = math.prod(max(samples.row.raw**2 - noise**2, 0.0) for samples in (earlier, later))
    shared = abs(float(later.error @ other)) / len(other)
    return not _falls(earlier, later) and shared < 0.7 * math.sqrt(sizes)
