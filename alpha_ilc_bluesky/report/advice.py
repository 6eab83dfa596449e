"""What to do about the limit that a run has met. It never asks for what the run has already done."""

import math
from statistics import median

from ..core.measure import Health
from ..runs import Run
from .limits import Limit

_IDENTIFY = "Run identify_actuator, and give the actuator that it returns to a new learner."
_IDENTIFIED = (
    "The stage no longer matches its identification. Look for a changed load, a loose part or a changed "
    "setting of the sensor, and commission it once that is settled."
)

_ADVICE = {
    "nothing measured": "No trial or line gave a result.",
    "failure": "Mend what made the run fail. A learner carries on from where it stopped.",
    "divergence": "The error grew, and the guard stopped the learning. {identify}",
    "resonance": "More iterations will not help. {identify}",
    "delay": "More iterations will not help. {identify}",
    "gain": "More iterations will not help. {identify}",
    "stalled": "What remains repeats, but learning no longer reduces it. {identify}",
    "drive limits": "The drive's voltage or slew limits restrict the correction. Lower the slope or the "
    "frequency.",
    "sensor noise": "What remains is the sensor's own noise; the mover may be straighter than this shows.",
    "basis": "What remains repeats, but is too sharp for the basis. Use AdaptiveILC, or a larger basis.",
    "vibration": "Much of what remains does not repeat, so no learning can remove it. Its usual sources are "
    "vibration, drift, rough contacts and an unsteady sensor.",
    "frequency": "The ripple changes with the drive frequency or the direction, and the paper's law keeps "
    "one correction. Use AdaptiveILC, which keeps what it learns at each.",
    "slow axis": "The slow axis is further from its positions than the fast one. Give it a smaller "
    "tolerance, or longer to settle.",
    "input weight": "weights.input keeps the correction small, so this error will stay. Lower that weight.",
    "iterations": "What remains repeats, and learning had not finished with it. Carry on with this learner.",
}

_ADAPTIVE = {
    "basis": "What remains is too sharp for the samples or the basis. Sample faster, or learn at a lower "
    "frequency.",
    "frequency": "The last frequency or direction is new to this learner. Give it a few trials there.",
}


def advice(run: Run, limit: Limit, health: Health | None) -> str:
    identify = _IDENTIFIED if run.actuator.response else _IDENTIFY
    if limit.name == "divergence" and run.kind == "verify":
        return f"These tables shake the stage; do not use them. {identify}"
    if health and (specific := _after_verifying(limit, health)):
        return specific
    if run.lines and (specific := _after_flying(run, limit)):
        return specific
    if run.grid and limit.name in ("sensor noise", "vibration") and _first_rows_stand_out(run):
        return "The first rows are further off than the rest. Give the scan more rehearsal lines."
    remedies = _ADVICE | _ADAPTIVE if run.settings["kind"] == "AdaptiveILC" else _ADVICE
    found = _undeclared(limit)
    remedy = identify if found and limit.name == "failure" else remedies.get(limit.name, "")
    return f"{found} {remedy.format(identify=identify)}".strip()


def _after_verifying(limit: Limit, health: Health) -> str:
    commissioned = math.isfinite(health.commissioned_ripple)
    if limit.name == "failure":
        return ""
    if health.cause and (commissioned or health.cause == "resonance"):
        return health.advice
    if commissioned:
        return "Nothing needs doing."
    what = {"step length": "is the step's length", "iterations": "repeats from step to step"}.get(limit.name)
    return f"Most of what remains {what}. Learning at {limit.figure:g} Hz would reduce it." if what else ""


def _after_flying(run: Run, limit: Limit) -> str:
    """Each line corrects the next in its direction, so what helps depends on whether that was under way."""
    if limit.name == "iterations":
        if run.taught:
            return "What remains repeats from step to step. The learner has it now, for the next scan."
        if run.learns:
            return "What remains repeats, but these lines taught nothing. Commission at this speed."
        return "What remains repeats from step to step. Commission at this speed, or fly with learn=True."
    if limit.name == "ringing":
        return (
            f"Most of the ripple is the stage's ringing in the first {limit.figure * 1e3:.0f} ms of a line. "
            "Fly more slowly, or make the lines longer than the part that you need."
        )
    what = {
        "offset": "Most of the error is a shift of the whole line.",
        "step length": "Most of the error comes from the step's length, which sets the speed.",
    }.get(limit.name)
    if what is None:
        return ""
    if not limit.falling:
        return (
            f"{what} The correction from line to line no longer reduces that, so look for drift, a changing "
            "load or a loose part."
        )
    more = "Give the scan more rehearsal lines." if run.grid else "Later lines will be closer."
    return f"{what} Each line corrects the next in its direction. {more}"


def _first_rows_stand_out(run: Run) -> bool:
    errors = [line.position_error for line in run.lines if line.sound and not line.rehearsal]
    return len(errors) > 2 and max(errors[:2]) > 2 * median(errors[2:])


def _undeclared(limit: Limit) -> str:
    known, figure = math.isfinite(limit.figure), limit.figure
    if limit.cause == "resonance":
        where = f" near {figure:.0f} Hz" * known
        return f"The stage has a resonance{where} that the actuator does not declare."
    if limit.cause == "delay":
        return f"The sensor's delay is not the actuator's{f', by about {figure * 1e6:+.0f} µs' * known}."
    if limit.cause == "gain":
        return (
            f"The stage's gain is {f'about {figure:.1f} times' if known else 'far from'} the actuator's h0."
        )
    return ""
