"""One self-contained HTML page about one or more runs."""

import base64
import io
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from .. import plots
from ..core import Learner
from ..files import check_target, write_whole
from ..runs import Run, SampledError, before_and_after, hertz, nanometres
from .offline import as_run
from .verdict import judge

_MARK = b'<meta name="generator" content="alpha-ilc">'
_LONGEST_VALUE = 2000
_STRONGEST = 8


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
    path, runs = (
        check_page(path, overwrite),
        plots.several(as_run(runs) if isinstance(runs, Learner) else runs),
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(nm=nanometres, figure=_figure, hertz=hertz, flat=_flat, utc=_utc)
    environment.globals.update(
        plots=plots, draw=_draw, judge=judge, ends=before_and_after, strongest=_strongest
    )
    page = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        runs=runs
    )
    write_whole(path, page.encode("utf-8", "backslashreplace"), overwrite=True)
    return path


def check_page(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that `write_report` would refuse."""
    path = Path(path).expanduser()
    if path.is_file():
        with path.open("rb") as file:
            overwrite = overwrite or _MARK in file.read(400)
    return check_target(path, (".html", ".htm"), overwrite)


def _strongest(run: Run) -> list[tuple[int, list[float]]]:
    """Return the harmonics that were strongest at first, each with its amplitude before and after."""
    spectra = [SampledError(run, trial).amplitudes()[0] for trial in before_and_after(run)]
    indices = sorted(spectra[0][: min(map(len, spectra))].argsort()[-_STRONGEST:])
    return [(index + 1, [spectrum[index] for spectrum in spectra]) for index in indices]


def _draw(plot: Callable[..., Any], runs: Any, **options: Any) -> tuple[str, str]:
    """Return a figure's title, and its picture in base64."""
    with matplotlib.style.context("default"):
        figure, buffer = Figure(figsize=(6.4, 4.0), layout="constrained"), io.BytesIO()
        title = plot(runs, ax=figure.subplots(), **options).get_title("left")
        figure.savefig(buffer, format="png", dpi=140)
    return title, base64.b64encode(buffer.getvalue()).decode()


def _utc(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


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
