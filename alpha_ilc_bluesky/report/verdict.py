"""Say how straight a run walked, and what limits it now."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core import Ripple
from ..core.measure import Health, ServiceRecord, assess
from ..plots import pixel_error, positions_of, ripple_parts, too_long_or_short
from ..runs import CAUSES, Run, nanometres, one_line, require_run
from .advice import advice
from .limits import Limit, learning_limit, line_limit, verification_limit
from .offline import is_learner_alone


@dataclass(frozen=True)
class Verdict:
    """How a run went. ``str`` gives it in words.

    Attributes
    ----------
    before, after
        RMS of the raw error in m: of a learning run's first and last accepted trial, or of a verification's
        standard and learned tables at the frequency where the learned ones do worst. A wrong step length adds
        to these. For a fly scan, the ripple of its first and last line. NaN if not measured.
    noise
        The sensor's noise in m RMS, which ``after`` cannot go below.
    limit
        What limits it now: ``"sensor noise"``, ``"basis"``, ``"vibration"``, ``"frequency"``,
        ``"iterations"``, ``"step length"``, ``"offset"``, ``"ringing"``, ``"slow axis"``,
        ``"input weight"``, ``"drive limits"``, ``"resonance"``, ``"delay"``, ``"gain"``, ``"stalled"``,
        ``"divergence"`` (the guard stopped the learning), ``"failure"`` or ``"nothing measured"``. Empty for
        an identification.
    summary, advice
        The same in sentences.
    cause
        What the actuator does not declare, if that is the limit or made learning diverge: ``"resonance"``,
        ``"delay"`` or ``"gain"``.
    position_error
        RMS distance in m of a fly scan's lines, or of a grid's pixels along the fast axis, from their wanted
        positions. NaN for any other run.
    health
        A verification's step length and ripple about a straight line, against the commissioning's.
    """

    before: float
    after: float
    noise: float
    limit: str
    summary: str
    advice: str
    cause: str = ""
    position_error: float = math.nan
    health: Health | None = None

    def __str__(self) -> str:
        return f"{self.summary} {self.advice}".strip()


def judge(run: Run) -> Verdict:
    """Return a run's error before and after, its noise floor, and what limits it now."""
    before, after = require_run(run).ripple_change
    noises = [walk.noise for walk in run.accepted or run.lines if math.isfinite(walk.noise)]
    noise = float(np.fmin(np.median(noises[-5:]), after)) if noises else math.nan
    limit = Limit("nothing measured")
    sentences = []
    health = health_of(run)
    error = math.nan
    if notes := run.start.get("ilc_notes"):
        return Verdict(before, after, noise, "", " ".join(notes), "")
    if run.kind == "learn" and (trials := run.accepted):
        limit = learning_limit(run, noise)
        sentences = [_ripple(before, after, noise, len(trials), "iteration"), _best(run)]
    elif health:
        limit = Limit("failure") if run.status == "fail" else verification_limit(run, health, noise)
        noise = min(noise, health.ripple)
        sentences = _verified(run, health, noise)
    elif run.last_lines:
        limit = Limit("failure") if run.status == "fail" else line_limit(run)
        placed, error = _placed(run)
        last = max(run.last_lines, key=lambda line: line.began)
        sentences = [
            placed,
            _ripple(before, after, noise, len(run.lines), "line"),
            f"The last, on {last.tables} tables, was {last.speed_error:+z.3%} off its speed.",
            _first_note(run),
        ]
    elif found := run.found:
        limit, noise = Limit(""), found.noise
        sentences = [
            f"h0 is {found.h0:.4g} m/V, the sensor's sign {found.sign:+.0f} and its delay "
            f"{found.delay * 1e6:.0f} µs; the sensor's noise is {nanometres(noise)} nm.",
            f"The stage has {run.response}." * bool(run.response),
        ]
    elif is_learner_alone(run):
        limit = Limit("")
        count = run.learner.updates
        sentences = [f"This {run.settings['kind']} has learned from {count} capture{'s' * (count != 1)}."]
    if run.trials and run.trials[-1].cause in CAUSES and limit.name in ("failure", "nothing measured"):
        limit = Limit("divergence", run.trials[-1].cause)  # in a verification, or at the first trial
    elif run.accepted and limit.name == "nothing measured":
        limit = Limit("failure")
    summary = " ".join(filter(None, ["Simulated." * run.simulated, *sentences, _ending(run, limit)]))
    remedy = advice(run, limit, health)
    return Verdict(before, after, noise, limit.name, summary, remedy, limit.cause, error, health)


def health_of(run: Run) -> Health | None:
    """Compare a verification with the commissioning that its learner had then; None for any other run."""
    if not run.worst_pair:
        return None
    service = None if run.start.get("ilc_commissioning") else run.settings.get("service")
    limits = run.start.get("ilc_limits", {})
    health = assess(run.ripples, run.actuator, ServiceRecord.from_dict(service), **limits)
    return health if has_limits(health) else replace(health, ripple=ripple_parts(_roughest(run)[1])[0])


def has_limits(health: Health) -> bool:
    """Tell whether a verification could pass or fail: it had a commissioning or a response to check."""
    return math.isfinite(health.commissioned_ripple) or not math.isnan(health.response_error)


def _roughest(run: Run) -> tuple[Ripple, Ripple]:
    """Return the results for standard and learned tables where the learned ones leave most ripple."""
    pairs = zip(run.ripples[::2], run.ripples[1::2], strict=False)
    return max(pairs, key=lambda pair: ripple_parts(pair[1])[0])


def _verified(run: Run, health: Health, noise: float) -> list[str]:
    floor = f"the sensor's noise is {nanometres(noise)} nm."
    if has_limits(health):
        outcome = "The stage passes." if health.passed else f"The stage fails on {health.cause}."
        return [outcome, health.summary, floor.capitalize()]
    standard, learned = _roughest(run)
    where = f"At {learned.frequency:g} Hz" + ", where they do worst," * (len(run.ripples) > 3)
    change = _change(ripple_parts(standard)[0], health.ripple)
    step = f"At worst the step is {too_long_or_short(health.gain - 1)}."
    return [f"{where} the learned tables take the ripple from {change}; {floor}", step]


def _placed(run: Run) -> tuple[str, float]:
    """Say how far a fly scan was from its wanted positions, and return the figure that leads."""
    if run.grid and math.isfinite(along := pixel_error((image := positions_of(run)).fast)):
        errors = [(along, image.fast), (pixel_error(image.slow), image.slow)]
        each = [f"{nanometres(rms)} nm RMS in {one_line(axis.name)}" for rms, axis in errors if rms >= 0]
        taken, planned = int(image.taken.sum()), image.taken.size
        pixels = f"{taken:,} pixels" if taken == planned else f"{taken:,} pixels taken, of {planned:,},"
        off = f"off their wanted positions by {' and '.join(each)}"
        return f"The {pixels} are {off}, averaged over each exposure.", along
    errors_by_line = {n: line.position_error for n, line in enumerate(run.lines) if line.sound}
    values = np.array(list(errors_by_line.values()))
    if not np.isfinite(values).all():
        return "The run does not record its lines' wanted positions.", math.nan
    overall = math.sqrt(np.mean(values**2))
    if len(values) == 1:
        return f"The line was {nanometres(overall)} nm RMS from its wanted position.", overall
    worst = max(errors_by_line, key=errors_by_line.__getitem__)
    return (
        f"The lines were {nanometres(overall)} nm RMS from their wanted positions: line {worst} was the "
        f"worst, at {nanometres(values.max())} nm, and the last was at {nanometres(values[-1])} nm.",
        overall,
    )


def _best(run: Run) -> str:
    """Compare the last trial with the best, if that was clearly better."""
    best = min(run.accepted, key=lambda trial: trial.rms_samples)
    if run.accepted[-1].rms_samples < 1.3 * best.rms_samples:
        return ""
    return f"The best was {nanometres(best.rms_samples)} nm, at iteration {best.iteration}."


def _first_note(run: Run) -> str:
    return next((f"At line {n}: {one_line(note).rstrip('.')}." for n, note in run.line_notes.items()), "")


def _ripple(before: float, after: float, noise: float, count: int, noun: str) -> str:
    if count == 1:
        ripple = f"Ripple was {nanometres(after)} nm RMS in the one {noun}"
    else:
        ripple = f"Ripple went from {_change(before, after)} in {count} {noun}s"
    return f"{ripple}; the sensor's noise is {nanometres(noise)} nm."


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
