"""Fill a template, and write it as one HTML file that needs no other."""

import base64
import io
import math
import os
from collections.abc import Callable
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from .. import plots
from ..files import check_target, write_whole
from ..runs import hertz, nanometres

_MARK = b'<meta name="generator" content="alpha-ilc">'


def check_page(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that `write_report` would refuse."""
    path = Path(path).expanduser()
    if path.is_file():
        with path.open("rb") as file:
            overwrite = overwrite or _MARK in file.read(400)
    return check_target(path, (".html", ".htm"), overwrite)


def write_page(template: str, path: Path, **names: Any) -> Path:
    loader = jinja2.FunctionLoader(lambda name: files(__package__).joinpath(name).read_text("utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters.update(nm=nanometres, figure=_figure, hertz=hertz, utc=_utc)
    environment.globals.update(plots=plots, draw=_draw)
    page = environment.get_template(template).render(names)
    write_whole(path, page.encode("utf-8", "backslashreplace"), overwrite=True)
    return path


def _draw(
    plot: Callable[..., Any], shown: Any, inches: tuple[float, float], **options: Any
) -> tuple[str, str]:
    """Return a figure's title, and its picture in base64."""
    with matplotlib.style.context("default"):
        figure, buffer = Figure(figsize=inches, layout="constrained"), io.BytesIO()
        title = plot(shown, ax=figure.subplots(), **options).get_title("left")
        figure.savefig(buffer, format="png", dpi=140)
    return title, base64.b64encode(buffer.getvalue()).decode()


def _utc(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _figure(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"
