"""One self-contained HTML page about one or more runs."""

import base64
import io
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from .. import plots
from ..files import check_target, write_whole
from ..runs import Run, SampledError, before_and_after, hertz, nanometres
from .verdict import judge

_MARK = b'<meta name="generator" content="alpha-ilc">'
_MOST_REJECTED = 200
_LONGEST_VALUE = 2000
_STRONGEST = 8
_MOST_LINES = 200
_KINDS = {"learn": "Learning", "verify": "Verification", "identify": "Identification", "fly": "Fly scan"}
_OF_LINES = [plots.plot_line_error, plots.plot_velocity]


def write_report(runs: Run | Sequence[Run], path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write a page with the verdict, the figures, the rejected trials and the settings.

    Parameters
    ----------
    runs
        What `load_run` returns; or up to six such, which are also overlaid.
    path
        A ``.html`` file. It needs no other file, no script and no network.
    overwrite
        Whether to replace a file that is not a report. An earlier report is always replaced.
    """
    path, runs = check_page(path, overwrite), plots.several(runs)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(nm=nanometres, figure=_figure, hertz=hertz)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    overlays: list[Callable[..., Any]] = []
    if len(runs) > 1:
        overlays += [plots.plot_rms]
        overlays += [plots.plot_harmonics] * any(run.accepted for run in runs)
        overlays += _OF_LINES * (sum(bool(run.last_lines) for run in runs) > 1)
    page = template.render(runs=[_section(run) for run in runs], overlays=[_draw(f, runs) for f in overlays])
    write_whole(path, page.encode("utf-8", "backslashreplace"), overwrite=True)
    return path


def check_page(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that `write_report` would refuse."""
    path = Path(path).expanduser()
    if path.is_file():
        with path.open("rb") as file:
            overwrite = overwrite or _MARK in file.read(400)
    return check_target(path, (".html", ".htm"), overwrite)


def _section(run: Run) -> dict[str, Any]:
    ends, rejected = before_and_after(run), [trial for trial in run.trials if not trial.accepted]
    drawn: list[Callable[..., Any]] = [
        plots.plot_rms,
        plots.plot_error,
        partial(plots.plot_ripple, against="time"),
        plots.plot_ripple,
        plots.plot_fit,
        *([partial(plots.plot_fit, trial=run.trials.index(ends[-1]))] if len(ends) > 1 else []),
        plots.plot_waveforms,
        plots.plot_position,
    ]
    spectra = [SampledError(run, trial).amplitudes()[0] for trial in ends]
    strongest = sorted(spectra[0][: min(map(len, spectra))].argsort()[-_STRONGEST:]) if ends else []
    return {
        "uid": run.uid,
        "kind": _KINDS[run.kind],
        "began": f"{datetime.fromtimestamp(run.start['time'], UTC):%Y-%m-%d %H:%M:%S} UTC",
        "verdict": judge(run),
        "ripples": run.ripples,
        "warnings": run.warnings,
        "response": run.response,
        "response_figure": _draw(plots.plot_response, run) if run.response else None,
        "run_ups": sorted({trial.run_up for trial in run.trials} - {0}),
        "lines": run.lines[:_MOST_LINES],
        "more_lines": max(len(run.lines) - _MOST_LINES, 0),
        "line_figures": [_draw(plot, run) for plot in (plots.plot_rms, *_OF_LINES) if run.last_lines],
        "figures": [_draw(plot, run) for plot in drawn if ends],
        "spectrum": _draw(plots.plot_harmonics, run) if ends else None,
        "ends": [plots.trial_name(run.kind, trial) for trial in ends],
        "harmonics": [(index + 1, [spectrum[index] for spectrum in spectra]) for index in strongest],
        "trials": len(run.trials),
        "rejected": rejected[:_MOST_REJECTED],
        "more_rejected": max(len(rejected) - _MOST_REJECTED, 0),
        "settings": {
            "Metadata": list(_flat(run.metadata)),
            "Plan": list(_flat({key: run.start.get(key) for key in ("plan_name", "plan_args")})),
            "Learner": [row for row in _flat(run.settings) if not row[0].startswith("actuator.response.")],
            "Devices": [row for settings in run.configuration.values() for row in _flat(settings)],
        },
    }


def _draw(plot: Callable[..., Any], runs: Any) -> dict[str, str]:
    """Return a figure's title, and its picture in base64."""
    with matplotlib.style.context("default"):
        figure, buffer = Figure(figsize=(6.4, 4.0), layout="constrained"), io.BytesIO()
        title = plot(runs, ax=figure.subplots()).get_title("left")
        figure.savefig(buffer, format="png", dpi=140)
    return {"title": title, "png": base64.b64encode(buffer.getvalue()).decode()}


def _figure(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{key}.")
        else:
            text = str(value)
            rest = len(text) - _LONGEST_VALUE
            yield f"{prefix}{key}", text if rest <= 0 else f"{text[:-rest]}… ({rest} more characters)"
