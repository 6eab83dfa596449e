"""The panels of trials, which live plots and the report both draw."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..core import standard_waveforms
from ..core.drive import reset_windows
from ..core.measure import RESULT_ANGLES
from ..runs import EARLY, NM, Run, hertz, nanometres
from ..values import TWO_PI
from . import style
from .style import BLUE, GREY, INK, ORANGE, RED, key
from .words import probing_trials, trial_name


class Panel:
    """Sets up its axes once. `update` changes only the artists in `moving`, unless the limits must grow."""

    def __init__(self, ax: Axes, *runs: Run) -> None:
        self._ax = ax
        self._runs = runs
        self._run = runs[0]
        self.moving = list(self._set_up(ax, runs[0]))

    def update(self) -> None:
        style.mark_simulated(self._ax, self._runs)
        self._show(self._ax, self._run)

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        raise NotImplementedError

    def _show(self, ax: Axes, run: Run) -> None:
        raise NotImplementedError


class RmsPanel(Panel):
    """RMS error by trial, on a log scale and coloured by frequency."""

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        self._palette, self._verifying = style.Palette(run), run.kind == "verify"
        title = {"verify": "Error with standard and learned tables", "identify": "Error of the probing steps"}
        count = "iteration" if run.kind == "learn" else "trial"
        style.label_axes(ax, title.get(run.kind, "RMS error"), count, "RMS error (nm)")
        style.log_axis(ax)
        planned = int(run.start.get("num_points") or 1)
        if run.status == "success" and run.trials:  # it may have needed fewer
            planned = run.trials[-1].iteration + 1
        style.count_axis(ax, planned)

        size = float(np.clip(1200 / planned, 5, 38))
        labels = ("learned tables", "standard tables") if self._verifying else ("fitted", "raw samples")
        (self._noise,) = ax.plot([], [], ":", color=INK, linewidth=1, label="sensor noise")
        (self._joining,) = ax.plot([], [], color=GREY, linewidth=0.8, zorder=1)
        self._open = ax.scatter([], [], size * 0.9, marker="D", facecolors="none", label=labels[1], zorder=3)
        self._filled = ax.scatter([], [], size, linewidths=0, label=labels[0], zorder=4)
        edge = ax.get_xaxis_transform()
        (self._rejected,) = ax.plot([], [], "x", color=RED, mew=1.8, transform=edge, label="rejected")
        self._reason = style.warning_text(ax)

        ramps = style.spread(self._palette.ramps, 6)
        marks = [
            key(labels[0], marker="o", color=INK, linestyle=""),
            key(labels[1], marker="D", color=INK, linestyle="", fillstyle="none", markersize=5),
            self._noise,
        ]
        speeds = [
            key(f"{hertz(ramp)} Hz", marker="s", color=colour, linestyle="")
            for ramp, colour in zip(ramps, self._palette(ramps), strict=True)
        ]
        style.legend(ax, marks + speeds, ncols=1 + math.ceil(len(speeds) / 3))
        return [self._noise, self._joining, self._open, self._filled, self._rejected, self._reason]

    def _show(self, ax: Axes, run: Run) -> None:
        if (trials := list(run.trials)) and trials[-1].iteration > ax.get_xlim()[1]:
            style.count_axis(ax, 2 * trials[-1].iteration)
        if rejected := [trial for trial in trials if not trial.accepted]:
            self._rejected.set_data([trial.iteration for trial in rejected], [0.03] * len(rejected))
            count, last = len(rejected), rejected[-1]
            style.show_warning(self._reason, f"× {count} rejected, last at {last.iteration}: {last.reason}")
        # The trial that trips the divergence guard is rejected, but it was measured.
        probing = probing_trials(run)
        if not (trials := [t for t in trials if math.isfinite(t.rms_samples) and t not in probing]):
            return
        x, lengths = [t.iteration for t in trials], [(t.rms, t.rms_samples, t.noise) for t in trials]
        rms, raw, noise = np.maximum(np.transpose(lengths) * NM, 1e-4)
        if self._verifying:
            learned = np.array([trial.learned for trial in trials])
            rms, raw = np.where(learned, raw, np.nan), np.where(learned, np.nan, raw)
        colours = self._palette([trial.ramp for trial in trials])
        self._filled.set(offsets=np.column_stack([x, rms]), facecolor=colours)
        self._open.set(offsets=np.column_stack([x, raw]), edgecolor=colours)
        self._joining.set_data(x, rms)
        self._noise.set_data(x, noise)
        low, high = np.nanmin([rms, raw]), np.nanmax([rms, raw])
        headroom = 2.5 if self._run.kind == "learn" and np.argmax(raw) < 0.4 * ax.get_xlim()[1] else 8
        bottom = 10 ** math.floor(math.log10(min(low / 1.3, np.median(noise) / 2)))
        style.widen(ax, bottom, high * headroom)


class ErrorPanel(Panel):
    """The fitted error against angle: the first trials in grey, and the latest."""

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        style.label_axes(ax, "Fitted error against angle", "", "error (nm)")
        style.angle_axis(ax)
        self._early = [
            ax.plot([], [], color=INK, alpha=0.62**index * 0.7, linewidth=1.2)[0] for index in range(EARLY)
        ]
        (self._latest,) = ax.plot([], [], color=BLUE, linewidth=2)
        self._labels = [style.caption(ax, 0, "#555b62"), style.caption(ax, 1, BLUE)]
        return [*self._early, self._latest, *self._labels]

    def _show(self, ax: Axes, run: Run) -> None:
        early, latest = run.early, run.latest
        shown = [*zip(self._early, early, strict=False), *([(self._latest, latest)] if latest else [])]
        for line, trial in shown:
            line.set_data(RESULT_ANGLES, trial.error * NM)
        for label, named in zip(self._labels, (early[0] if early else None, latest), strict=True):
            if named:
                ripples = f"{nanometres(named.rms)} nm RMS, raw {nanometres(named.rms_samples)} nm"
                label.set_text(f"{trial_name(run.kind, named)}: {ripples}")
        if shown:
            low, high = (NM * f([trial.error for _, trial in shown]) for f in (np.min, np.max))
            bottom, top = self._ax.get_ylim()
            if self._ax.get_autoscaley_on() or low < bottom or high > top - 0.16 * (top - bottom):
                style.widen(self._ax, low - 0.1 * (high - low), high + 0.35 * (high - low))


class WaveformPanel(Panel):
    """The latest tables over the standard ones, with the angles at which each group may touch the mover."""

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        style.label_axes(ax, "Waveforms", "", "voltage (V)")
        style.angle_axis(ax)
        standard = standard_waveforms(run.actuator)
        self._shears = []
        for group, colour in enumerate((BLUE, ORANGE)):
            ax.plot(standard.angles, standard.tables[group], color=colour, linewidth=0.8, alpha=0.55)
            ax.plot(standard.angles, standard.tables[2 + group], "--", color=colour, linewidth=0.9)
            self._shears += ax.plot([], [], color=colour, linewidth=1.8, label=f"shear {group + 1}")
            low, high = reset_windows(run.actuator)[group]
            band = 0.075 - 0.06 * group
            for first, last in ((0, low), (high, TWO_PI)):
                ax.axvspan(first, last, 0, 0.88, color=GREY, alpha=0.07, linewidth=0, zorder=0)
                ax.axvspan(first, last, band - 0.015, band + 0.04, color=colour, alpha=0.25, linewidth=0)
            edge = ax.get_xaxis_transform()
            ax.text(0.06, band + 0.01, f"{group + 1} in contact", fontsize=7, va="center", transform=edge)
        others = [key("standard", color=INK, ls="--", lw=0.9), key("clamps", color=GREY, lw=0.8)]
        style.legend(ax, [*self._shears, *others], ncols=4, loc="upper center", borderaxespad=0)
        self._fit_limits(standard.tables.min(), standard.tables.max(), 0.32)
        return self._shears

    def _fit_limits(self, low: float, high: float, margin: float) -> None:
        style.widen(self._ax, low - margin * (high - low), high + 0.75 * margin * (high - low))

    def _show(self, ax: Axes, run: Run) -> None:
        if (latest := run.latest) is not None:
            # A run from recordings has no time, and its result is the tables to play next.
            tables = latest.waveforms if "time" in run.start else run.learner.waveforms(latest.ramp)
            for line, volts in zip(self._shears, tables.tables[2:], strict=True):
                line.set_data(tables.angles, volts)
            self._fit_limits(tables.tables.min(), tables.tables.max(), 0.17)
