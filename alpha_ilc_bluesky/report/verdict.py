"""Say how straight a run walked, and what limits it now."""

import math
from dataclasses import dataclass

import numpy as np

from ..runs import CAUSES, Run, nanometres, one_line, require_run
from .limits import Limit, learning_limit, line_limit, verification_limit
from .offline import is_learner_alone

_IDENTIFY = "Run identify_actuator, and give the actuator that it returns to a new learner."

_ADVICE = {
    "nothing measured": "No trial gave a result.",
    "failure": "Mend what made the run fail, and run again. A learner carries on where it stopped.",
    "divergence": f"The error grew, and the guard stopped the learning. {_IDENTIFY}",
    "resonance": f"More iterations will not help. {_IDENTIFY}",
    "delay": f"More iterations will not help. {_IDENTIFY}",
    "gain": f"More iterations will not help. {_IDENTIFY}",
    "stalled": f"What remains repeats, but learning no longer lessens it. {_IDENTIFY}",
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

_SHARP = (
    "What remains is too sharp for the samples or the basis. Sample faster, or learn at a lower frequency."
)
_UNLEARNED = "What remains repeats from step to step. Learn at this speed, or fly with learn=True."


@dataclass(frozen=True)
class Verdict:
    """How a run went. ``str`` gives it in words.

    Attributes
    ----------
    before, after
        RMS of the raw error in m: of a learning run's first and last accepted trial, of a fly scan's first
        and last line, or of a verification's standard and learned tables at the frequency where the learned
        ones do worst. NaN if not measured.
    noise
        The sensor's noise in m RMS, which ``after`` cannot go below.
    limit
        What limits it now: ``"sensor noise"``, ``"basis"``, ``"vibration"``, ``"frequency"``,
        ``"iterations"``, ``"input weight"``, ``"drive limits"``, ``"resonance"``, ``"delay"``, ``"gain"``,
        ``"stalled"``, ``"divergence"`` (the guard stopped the learning), ``"failure"`` or
        ``"nothing measured"``. Empty for an identification.
    summary, advice
        The same in sentences.
    cause
        What the actuator does not declare, if that is the limit or made learning diverge: ``"resonance"``,
        ``"delay"`` or ``"gain"``.
    """

    before: float
    after: float
    noise: float
    limit: str
    summary: str
    advice: str
    cause: str = ""

    def __str__(self) -> str:
        return f"{self.summary} {self.advice}".strip()


def judge(run: Run) -> Verdict:
    """Return a run's ripple before and after, its noise floor, and what limits it now."""
    before, after = require_run(run).ripple_change
    noises = [walk.noise for walk in run.accepted or run.lines if math.isfinite(walk.noise)]
    noise = float(np.median(noises[-5:])) if noises else math.nan
    limit, said, more = Limit("nothing measured"), "", ""
    if run.kind == "learn" and (trials := run.accepted):
        limit, more = learning_limit(run, noise), _best(run)
        said = f"Ripple went from {_change(before, after)} in {_count(len(trials), 'iteration')}"
    elif run.worst_pair:
        frequency, worst = run.worst_pair[1].frequency, ", where they do worst," * (len(run.ripples) > 3)
        limit = Limit("failure") if run.status == "fail" else verification_limit(run, run.worst_pair, noise)
        said = f"At {frequency:g} Hz{worst} the learned tables take the ripple from {_change(before, after)}"
    elif run.last_lines:
        last = max(run.last_lines, key=lambda line: line.began)
        limit = Limit("failure") if run.status == "fail" else line_limit(run, last)
        said = f"Ripple went from {_change(before, after)} in {_count(len(run.lines), 'line')}"
        more = f"The last, on {last.tables} tables, was {last.speed_error:+z.3%} off its speed. {_stops(run)}"
    elif found := run.found:
        limit, more = Limit(""), f"The stage has {run.response}." if run.response else ""
        said = f"h0 is {found.h0:.4g} m/V, the sensor's sign {found.sign:+.0f} "
        said += f"and its delay {found.delay * 1e6:.0f} µs"
    elif is_learner_alone(run):
        learner = run.learner
        limit, more = Limit(""), f"This {run.settings['kind']} has learned from {learner.updates} captures."
    if run.trials and run.trials[-1].cause in CAUSES and limit.name in ("failure", "nothing measured"):
        limit = Limit("divergence", run.trials[-1].cause)  # in a verification, or at the first trial
    elif run.accepted and limit.name == "nothing measured":
        limit = Limit("failure")
    said = f"{said}; the sensor's noise is {nanometres(noise)} nm." if said else ""
    summary = " ".join(filter(None, ["Simulated." * run.simulated, said, more.strip(), _ending(run, limit)]))
    return Verdict(before, after, noise, limit.name, summary, _advice(run, limit), limit.cause)


def _advice(run: Run, limit: Limit) -> str:
    if notes := run.start.get("ilc_notes"):
        return " ".join(notes)
    if limit.name == "basis" and run.settings["kind"] == "AdaptiveILC":
        return _SHARP
    if limit.name == "divergence" and run.kind == "verify":
        return f"These tables shake the stage; do not use them. {_IDENTIFY}"
    if limit.name == "iterations" and run.lines:
        return _UNLEARNED
    known, figure = math.isfinite(limit.figure), limit.figure
    if limit.cause == "resonance":
        found = (
            f"The stage has a resonance{f' near {figure:.0f} Hz' * known} that the actuator does not declare."
        )
    elif limit.cause == "delay":
        found = f"The sensor's delay is not the actuator's{f', by about {figure * 1e6:+.0f} µs' * known}."
    elif limit.cause == "gain":
        found = (
            f"The stage's gain is {f'about {figure:.1f} times' if known else 'far from'} the actuator's h0."
        )
    else:
        found = ""
    remedy = _IDENTIFY if found and limit.name == "failure" else _ADVICE.get(limit.name, "")
    return f"{found} {remedy}".strip()


def _best(run: Run) -> str:
    """Compare the last trial with the best, if that was clearly better."""
    best = min(run.accepted, key=lambda trial: trial.rms_samples)
    if run.accepted[-1].rms_samples < 1.3 * best.rms_samples:
        return ""
    return f"The best was {nanometres(best.rms_samples)} nm, at iteration {best.iteration}."


def _stops(run: Run) -> str:
    return next((f"At line {n}: {one_line(note).rstrip('.')}." for n, note in run.line_notes.items()), "")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number > 1)}"


def _change(before: float, after: float) -> str:
    factor = f" ({before / after:.3g} times less)" if 0 < after < before / 1.5 else ""
    return f"{nanometres(before)} to {nanometres(after)} nm RMS{factor}"


def _ending(run: Run, limit: Limit) -> str:
    if run.stop is None:
        return "The run is unfinished."
    if run.stopped_short:
        return "The run was stopped before its end."
    if run.status == "success":
        return ""
    reason = one_line(run.stop.get("reason") or "no reason was given").rstrip(".")
    if limit.name == "divergence":  # the advice gives the remedy, and the cause if it has measured it
        reason = reason.split(". " if math.isfinite(limit.figure) else ". Run identify_actuator")[0]
    return f"The run {'failed' if run.status == 'fail' else 'was aborted'}: {reason}."
