"""The paper's figures, from a stored run. Each draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..catalog import Run
from ..plots import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SERIES,
    ErrorPanel,
    Palette,
    Panel,
    RmsPanel,
    WaveformPanel,
    angle_axis,
    dress,
    key,
    legend,
    log_axis,
    mark_simulated,
    spread,
    trial_name,
)
from ..runs import NM, hertz, nanometres
from ..values import TWO_PI
from .analysis import Analysis, analyse, several


def plot_rms(runs: Run | Sequence[Run], *, ax: Axes | None = None) -> Axes:
    """Plot the fitted and the raw RMS by iteration: one run coloured by frequency, or up to six overlaid."""
    runs = several(runs)
    if len(runs) == 1:
        return _panel(RmsPanel, runs[0], ax)
    ax = _dressed(ax, runs, "RMS error", "iteration", "RMS error (nm)")
    log_axis(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    handles = []
    for run, colour in zip(runs, _colours(runs), strict=True):
        rows = [row for row in analyse(run).rows if row.accepted]
        x = [row.iteration for row in rows]
        handles += ax.plot(x, [row.raw * NM for row in rows], ".-", color=colour, label=_run_name(run))
        ax.plot(x, [row.rms * NM for row in rows], ":", color=colour, linewidth=1.2)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** 0.25)  # room for the legend
    kinds = [key("raw samples", color=INK), key("fitted", color=INK, linestyle=":")]
    legend(ax, [*handles, *kinds], ncols=2 + len(runs) // 5)
    return ax


def plot_error(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the fitted error against angle, for the first trials and the last."""
    return _panel(ErrorPanel, run, ax)


def plot_waveforms(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the last tables played over the standard ones, with the contact regions shaded."""
    return _panel(WaveformPanel, run, ax)


def plot_ripple(run: Run, *, against: Literal["angle", "time"] = "angle", ax: Axes | None = None) -> Axes:
    """Plot the actuator's own ripple at up to six frequencies: it repeats in angle, and not in time.

    Each curve is the first trial at its frequency, with the share h0·u of any correction taken out.
    """
    if against not in ("angle", "time"):
        raise ValueError(f"against is {against!r}; choose angle or time")
    ax = _dressed(ax, [run], f"Uncorrected ripple against {against}", "time (ms)", "ripple (nm)")
    analysis = analyse(run)
    first = {analysis.rows[index].ramp: index for index in reversed(analysis.accepted)}
    ramps = spread(sorted(first, key=sum), 6)
    for ramp, colour in zip(ramps, Palette(analysis.progress)(ramps), strict=True):
        samples = analysis.samples(first[ramp])
        step = np.abs(samples.alpha) < TWO_PI
        ripple = (-samples.error - analysis.actuator.h0 * samples.curve(samples.trial.input))[step]
        x = samples.alpha[step] % TWO_PI if against == "angle" else samples.time[step] * 1e3
        ax.plot(x, (ripple - ripple.mean()) * NM, color=colour, linewidth=1.2, label=f"{hertz(ramp)} Hz")
    if against == "angle":
        angle_axis(ax)
    return _with_legend(ax, ncols=3)


def plot_fit(run: Run, *, trial: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the fitted error over its samples. ``trial`` is a row of the history, or the first accepted."""
    analysis = analyse(run)
    index = _chosen(analysis, trial)
    ax = _dressed(ax, [run], "Fit against samples", "commutation angle α (rad)", "error (nm)")
    if index is not None:
        samples = analysis.samples(index)
        fitted, name = samples.curve(samples.trial.error), trial_name(run.kind, samples.row)
        left = nanometres(float(np.std(samples.error - fitted)))
        ax.plot(samples.alpha, samples.error * NM, ".", color=GREY, markersize=4, label=f"samples of {name}")
        ax.plot(samples.alpha, fitted * NM, color=BLUE, linewidth=1.2, label=f"fit, which leaves {left} nm")
    return _with_legend(ax)


def plot_position(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the position against the reference, before and after."""
    ax = _dressed(ax, [run], "Position against the reference", "angle walked (rad)", "travel (µm)")
    analysis = analyse(run)
    slope, ends = analysis.actuator.slope, analysis.ends()
    for samples, colour in zip(ends, (ORANGE, BLUE), strict=False):
        # The fit, not the first sample, says where the walk began.
        error = samples.error - samples.curve(samples.trial.error)[0]
        travel = np.sign(samples.alpha[-1]) * (slope * samples.alpha - error)
        ax.plot(np.abs(samples.alpha), travel * 1e6, color=colour, label=trial_name(run.kind, samples.row))
    if ends:
        span = np.array([0, np.abs(ends[-1].alpha).max()])
        ax.plot(span, slope * span * 1e6, "--", color=INK, linewidth=1, label="reference")
    return _with_legend(ax, room=0.0, loc="upper left")


def plot_harmonics(runs: Run | Sequence[Run], *, ax: Axes | None = None) -> Axes:
    """Plot the harmonics of the raw error: one run's before and after, or the last trials of up to six."""
    runs = several(runs)
    ax = _dressed(ax, runs, "Harmonics of the raw error", "harmonic of the step", "amplitude (nm)")
    log_axis(ax)
    if len(runs) == 1:
        ends = zip(analyse(runs[0]).ends(), (ORANGE, BLUE), strict=False)
        shown = [(samples, colour, trial_name(runs[0].kind, samples.row)) for samples, colour in ends]
    else:
        coloured = zip(runs, _colours(runs), strict=True)
        shown = [(s, colour, _run_name(run)) for run, colour in coloured for s in analyse(run).ends()[-1:]]
    for samples, colour, label in shown:
        amplitudes = np.maximum(samples.harmonics[0] * NM, 1e-4)
        ax.plot(np.arange(len(amplitudes)) + 1, amplitudes, ".-", color=colour, linewidth=0.8, label=label)
    if shown:
        floor = max(shown[-1][0].harmonics[1] * NM, 1e-4)
        ax.axhline(floor, color=INK, linestyle=":", linewidth=1, label="sensor noise")
    return _with_legend(ax, room=0.0)


def _axes(ax: Axes | None) -> Axes:
    return plt.figure(figsize=(7, 4.2), layout="constrained").subplots() if ax is None else ax


def _panel(kind: type[Panel], run: Run, ax: Axes | None) -> Axes:
    progress = analyse(run).progress
    kind(ax := _axes(ax), progress).update()
    return ax


def _dressed(ax: Axes | None, runs: Sequence[Run], title: str, xlabel: str, ylabel: str) -> Axes:
    simulated = any(analyse(run).progress.simulated for run in runs)
    dress(ax := _axes(ax), title, xlabel, ylabel)
    mark_simulated(ax, simulated)
    return ax


def _with_legend(ax: Axes, room: float = 0.2, **options: object) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        if room:
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + room * (high - low))
        legend(ax, None, **options)
    return ax


def _chosen(analysis: Analysis, trial: int | None) -> int | None:
    if trial is None:
        return next(iter(analysis.accepted), None)
    if not -len(analysis.rows) <= trial < len(analysis.rows):
        raise ValueError(f"there is no trial {trial}: the run has {len(analysis.rows)}")
    if not analysis.rows[trial].accepted:
        raise ValueError(f"trial {trial} was rejected, so it has no fit: {analysis.rows[trial].reason}")
    return trial % len(analysis.rows)


def _colours(runs: Sequence[Run]) -> list[str]:
    return [SERIES[index] for index in (1, 5, 3, 0, 4, 2)[: len(runs)]]


def _run_name(run: Run) -> str:
    return f"{run.uid[:8]}, {run.start['ilc_learner']['kind'] if run.kind == 'learn' else run.kind}"
