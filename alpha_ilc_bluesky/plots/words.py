"""Figures that the live table, the verdict and the page all give, so that they agree."""

import math
from itertools import groupby, islice

from ..core import Actuator, Ripple
from ..runs import Run, Trial, hertz


def trial_name(kind: str, trial: Trial) -> str:
    """Name a trial for a label."""
    if kind == "verify":
        return f"{'learned' if trial.learned else 'standard'} tables, {hertz(trial.ramp)} Hz"
    return f"{'iteration' if kind == 'learn' else 'trial'} {trial.iteration}, {hertz(trial.ramp)} Hz"


def probing_trials(run: Run) -> list[Trial]:
    """Return the trials with which a verification probed the response. They begin each frequency."""
    if not (probes := run.start.get("ilc_probes")):
        return []
    stretches = groupby(run.accepted, key=lambda trial: trial.learned)
    return [trial for learned, trials in stretches if not learned for trial in islice(trials, probes)]


def ripple_parts(result: Ripple) -> tuple[float, float, float]:
    """Return the ripple about a straight line in m, the part of it that repeats, and the part that does not.

    The parts add in squares. Formats 1 and 2 store only the whole error, which includes the step length's.
    """
    whole = (
        result.ripple if math.isnan(result.straight_ripple) else min(result.straight_ripple, result.ripple)
    )
    not_repeating = min(result.not_repeating, whole)
    return whole, math.sqrt(whole**2 - not_repeating**2), not_repeating


def step_error(result: Ripple, actuator: Actuator) -> float:
    """Return by what share the step was longer than wanted."""
    return result.step_length / actuator.step_length - 1


def too_long_or_short(share: float) -> str:
    if abs(share) < 1e-4:
        return "right to within 0.01%"
    return f"{abs(share):.2%} too {'long' if share > 0 else 'short'}"
