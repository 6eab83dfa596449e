"""The look that live plots and the report share."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, NullLocator

from ..runs import Run, one_line
from ..values import TWO_PI, Array

INK, GREY, BLUE, ORANGE, RED = "#22272e", "#8b929a", "#0b6bb3", "#d9700a", "#c0172b"

#: Six colours that colour-blind readers can tell apart, from slow to fast.
SERIES = ("#6a3d9a", "#0b6bb3", "#56b4e9", "#009e73", "#e6a800", "#d55e00")

#: The share of an axes' height that a `strip` leaves to it.
BELOW = 0.68

#: The same, in the order in which overlaid runs take them.
OVERLAID = [SERIES[index] for index in (1, 5, 3, 0, 4, 2)]

_SPEEDS = LinearSegmentedColormap.from_list("speeds", SERIES).with_extremes(bad=GREY)


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", color=INK, y=1.0, parse_math=False)


def label_axes(ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
    set_title(ax, title)
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    ax.grid(axis="y", color="#e6e8eb", linewidth=0.8)
    ax.set_axisbelow(True)


def mark_simulated(ax: Axes, runs: Sequence[Any]) -> None:
    if any(run.simulated for run in runs) and not ax.get_title("right"):
        ax.set_title("simulated", loc="right", fontsize=9, style="italic", color="#666d75", y=1.0)


def count_axis(ax: Axes, count: int) -> None:
    """Make x count trials or lines from 0."""
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 4, 5, 10], min_n_ticks=1))
    margin = max(0.7, 0.02 * count)
    ax.set_xlim(-margin, count - 1 + margin)


def hertz_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def angle_axis(ax: Axes) -> None:
    ax.set_xlim(0, TWO_PI)
    ax.set_xticks(np.linspace(0, TWO_PI, 5), ["0", "π/2", "π", "3π/2", "2π"])
    ax.set_xlabel("commutation angle α (rad)")


def log_axis(ax: Axes) -> None:
    """Make y logarithmic with plain numbers. Minor ticks and typeset powers would double a frame's cost."""
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_locator(NullLocator())


def strip(ax: Axes, ylabel: str) -> Axes:
    """Cover the top of ``ax`` with a second axes that shares its x. Keep the data of ``ax`` below `BELOW`."""
    top = ax.inset_axes((0, 0.72, 1, 0.28), sharex=ax)
    label_axes(top, "", "", ylabel)
    top.tick_params(labelbottom=False, which="both")
    ax.yaxis.label.set_y(BELOW / 2)
    return top


def below_strip(ax: Axes, low: float, high: float) -> None:
    """Let a log axis under a `strip` show ``low`` to ``high``."""
    before = ax.get_ylim()
    widen(ax, low, low * (high / low) ** (1 / BELOW))
    if ax.get_ylim() != before:
        bottom, top = np.log10(ax.get_ylim())
        ax.set_yticks(10.0 ** np.arange(math.ceil(bottom - 1e-6), bottom + (top - bottom) * BELOW + 1e-6))


def caption(ax: Axes, row: int, colour: str) -> Text:
    """Return an empty line of text at the top left, for a legend that changes from frame to frame."""
    look: dict[str, Any] = {"fontsize": 8.5, "va": "top", "textcoords": "offset points", "parse_math": False}
    return ax.annotate("", (0, 1), (6, -1 - 12 * row), "axes fraction", color=colour, in_layout=False, **look)


def warning_text(ax: Axes) -> Text:
    """Return an empty red text at the bottom left, for `show_warning`."""
    look: dict[str, Any] = {"fontsize": 8, "va": "bottom", "parse_math": False, "in_layout": False}
    return ax.text(0.015, 0.055, "", color=RED, transform=ax.transAxes, clip_on=True, **look)


def show_warning(text: Any, words: str) -> None:
    columns = max(20, int(text.axes.bbox.width / text.figure.dpi * 15))
    text.set_text(textwrap.fill(one_line(words), columns, max_lines=2, placeholder=" …"))


def legend(ax: Axes, handles: Sequence[Artist] | None = None, **options: Any) -> Any:
    """Add a legend whose labels are plain text, whatever they hold."""
    defaults = {"loc": "upper right", "fontsize": 8.5, "frameon": False, "borderaxespad": 0.2}
    spacing = {"handlelength": 1.5, "handletextpad": 0.5, "columnspacing": 1.1, "labelspacing": 0.35}
    chosen = ax.get_legend_handles_labels()[0] if handles is None else handles
    box = ax.legend(handles=chosen, **{**defaults, **spacing, **options})
    for text in box.get_texts():
        text.set_parse_math(False)
    return box


def key(label: str, **look: Any) -> Line2D:
    """Return an entry for a legend."""
    return Line2D([], [], label=label, **look)


def widen(ax: Axes, low: float, high: float) -> None:
    """Let y reach from ``low`` to ``high``. Limits only grow, so most frames can reuse the background."""
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        return
    bottom, top = (math.inf, -math.inf) if ax.get_autoscaley_on() else ax.get_ylim()
    if low < bottom or high > top:
        ax.set_ylim(min(low, bottom), max(high, top))


class Palette:
    """A colour for each drive frequency that a run has planned or walked so far.

    No colour changes later. A frequency that the run adds, as an identification does, is grey.
    """

    def __init__(self, run: Run) -> None:
        self.ramps = sorted({*run.schedule, *(trial.ramp for trial in run.trials)}, key=sum)
        self._means = np.unique(np.mean(self.ramps, axis=1))

    def __call__(self, ramps: Sequence[tuple[float, float]]) -> Array:
        """Return one RGBA row for each ramp."""
        count, means = len(self._means), np.reshape(ramps, (-1, 2)).mean(axis=1)
        places = np.linspace(0, 1, count) if count > 2 else [0.2, 1.0][:count]
        return _SPEEDS(np.where(np.isin(means, self._means), np.interp(means, self._means, places), np.nan))


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """Choose at most ``most`` items, evenly and with both ends."""
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, min(most, len(items)))]
