"""A stage's figures against the date."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ..runs import NM
from . import style
from .style import BLUE, GREY, INK, ORANGE, RED


class HistoryEntry(NamedTuple):
    """One run of a stage. ``ripple`` is about a straight line, in m; a figure not measured is NaN."""

    uid: str
    time: float
    kind: str
    status: str
    simulated: bool
    ripple: float
    step_error: float  # the step length over the commissioning's, less 1
    failure: str | None  # why a verification failed; empty if it passed, None if there was no such test


def plot_history(entries: Sequence[HistoryEntry], *, ax: Axes) -> Axes:
    """Plot the ripple of each verification and fly scan, under the step length of each verification."""
    style.label_axes(ax, "History of the stage", "date (UTC)", "ripple (nm RMS)")
    style.mark_simulated(ax, entries)
    style.log_axis(ax)
    top = style.strip(ax, "step\nerror (%)")
    top.axhline(0, color=INK, linewidth=0.6)
    verified = [entry for entry in entries if entry.kind == "verify"]
    for label, marker, colour, chosen in (
        ("fly scan", ".", ORANGE, [entry for entry in entries if entry.kind == "fly"]),
        ("verified", "s", GREY, [entry for entry in verified if entry.failure is None]),
        ("passed", "o", BLUE, [entry for entry in verified if entry.failure == ""]),
        ("failed", "X", RED, [entry for entry in verified if entry.failure]),
    ):
        if chosen:
            dates = [_date(entry) for entry in chosen]
            ax.plot(dates, [entry.ripple * NM for entry in chosen], marker, color=colour, label=label)  # type: ignore[arg-type]
            top.plot(dates, [100 * entry.step_error for entry in chosen], marker, color=colour)  # type: ignore[arg-type]
    for number, entry in enumerate(entry for entry in entries if entry.kind == "learn"):
        label = "_" * bool(number) + "learning"  # matplotlib's legend leaves out labels that begin with _
        ax.axvline(_date(entry), 0, style.BELOW, color=GREY, linewidth=0.8, zorder=0, label=label)  # type: ignore[arg-type]
    ripples = [entry.ripple * NM for entry in entries if entry.ripple > 0] or [1.0]
    style.below_strip(ax, low := 10 ** np.floor(np.log10(min(ripples) / 1.5)), high := 4 * max(ripples))
    if high < 100 * low:
        ax.set_yticks([low * step for step in (1, 2, 5, 10, 20, 50) if low * step < high])
    ax.xaxis.set_major_locator(locator := AutoDateLocator(UTC, minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, UTC))
    top.xaxis.get_offset_text().set_visible(False)
    top.margins(y=0.25)
    style.legend(ax, ncols=5, bbox_to_anchor=(1, style.BELOW + 0.02), fontsize=8)
    return ax


def _date(entry: HistoryEntry) -> datetime:
    return datetime.fromtimestamp(entry.time, UTC)
