"""One self-contained HTML page about one or more runs."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import plots
from ..core import Learner
from ..runs import Run, SampledError, before_and_after, nanometres
from .offline import as_run, is_learner_alone
from .template import check_page, write_page
from .verdict import Verdict, judge

_LONGEST_VALUE = 2000
_STRONGEST = 8
# Settings that the page shows as figures, or that are long lists of numbers.
_NOT_LISTED = ("actuator.response.", "actuator.base", "hysteresis.", "service.ripples")


def write_report(
    runs: Run | Learner | Sequence[Run], path: str | os.PathLike[str], *, overwrite: bool = False
) -> Path:
    """Write a page with the verdict, the figures, the rejected trials and the settings.

    Parameters
    ----------
    runs
        What `load_run` returns; up to six such, which are also overlaid; or a learner.
    path
        A ``.html`` file. It needs no other file, no script and no network.
    overwrite
        Whether to replace a file that is not a report. An earlier report is always replaced.
    """
    path = check_page(path, overwrite)
    runs = plots.several(as_run(runs) if isinstance(runs, Learner) else runs)
    helpers = {"title": _title, "headline": _headline, "ends": before_and_after, "strongest": _strongest}
    return write_page("page.html", path, runs=runs, judge=judge, flat=_flat, **helpers)


def _title(run: Run) -> str:
    if "time" not in run.start:
        return "Learner" if is_learner_alone(run) else "Learning from recordings"
    kinds = {"learn": "Learning run", "verify": "Verification", "identify": "Identification"}
    return "Image" if run.grid else kinds.get(run.kind, "Fly scan")


def _headline(run: Run, verdict: Verdict) -> dict[str, str]:
    """Return the few figures to print large, by their names."""
    if not (verdict.limit and math.isfinite(verdict.after)):
        return {}
    lengths = {"Ripple before": verdict.before, "Ripple after": verdict.after, "Sensor noise": verdict.noise}
    step = {}
    if health := verdict.health:
        compared = math.isfinite(health.commissioned_ripple)
        lengths = {"Ripple": health.ripple, "At commissioning": health.commissioned_ripple}
        step = {f"Step against {'commissioning' if compared else 'wanted'}": f"{health.gain - 1:+z.2%}"}
    elif run.grid:
        image = plots.positions_of(run)
        lengths = {f"Position error of {a.name}": plots.pixel_error(a) for a in (image.fast, image.slow)}
    elif run.lines:
        lengths = {"Position error": verdict.position_error, "Ripple, last line": verdict.after}
    measured = {name: f"{nanometres(metres)} nm" for name, metres in lengths.items() if metres >= 0}
    return {**measured, **step, "Limited by": verdict.limit}


def _strongest(run: Run) -> list[tuple[int, list[float]]]:
    """Return the harmonics that were strongest at first, each with its amplitude before and after."""
    spectra = [SampledError(run, trial).amplitudes()[0] for trial in before_and_after(run)]
    indices = sorted(spectra[0][: min(map(len, spectra))].argsort()[-_STRONGEST:])
    return [(index + 1, [spectrum[index] for spectrum in spectra]) for index in indices]


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{name}.")
        elif not name.startswith(_NOT_LISTED):
            text = str(value)
            rest = len(text) - _LONGEST_VALUE
            yield name, text if rest <= 0 else f"{text[:-rest]}… ({rest} more characters)"
