"""The figures of a stored run. Each draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..core.drive import Hysteresis
from ..runs import NM, Run, SampledError, Trial, before_and_after, hertz, nanometres, require_run
from ..values import TWO_PI
from . import style
from .image import ErrorMapPanel, ImagePanel
from .lines import LineErrorPanel, LinesPanel, VelocityPanel
from .panels import ErrorPanel, Panel, RmsPanel, WaveformPanel
from .style import BLUE, GREY, INK, ORANGE, key
from .words import trial_name

MOST_RUNS = 6


def plot_rms(runs: Run | Sequence[Run], *, ax: Axes | None = None) -> Axes:
    """Plot the fitted and the raw RMS by iteration: one run coloured by frequency, or up to six overlaid.

    For a fly scan, plot each line's position error, ripple and mean speed.
    """
    runs = several(runs)
    if len(runs) == 1:
        return _panel(LinesPanel if runs[0].kind == "fly" else RmsPanel, runs, ax)
    counted = "line" if all(run.lines for run in runs) else "iteration"
    ax = _labelled(ax, runs, "RMS error", counted, "RMS error (nm)")
    style.log_axis(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    handles = []
    for run, colour in zip(runs, style.OVERLAID, strict=False):
        rows = [(trial.iteration, trial.rms_samples, trial.rms) for trial in run.accepted]
        rows += [
            (number, np.fmax(line.position_error, line.ripple), np.nan)
            for number, line in enumerate(run.lines)
        ]
        x, raw, fitted = np.reshape(rows, (-1, 3)).T
        handles += ax.plot(x, raw * NM, ".-", color=colour, label=_run_name(run))
        ax.plot(x, fitted * NM, ":", color=colour, linewidth=1.2)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** 0.25)  # headroom for the legend
    kinds = [key("raw samples", color=INK), key("fitted", color=INK, linestyle=":")]
    style.legend(ax, [*handles, *kinds], ncols=2 + len(runs) // 5)
    return ax


def plot_error(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the fitted error against angle, for the first trials and the last."""
    return _panel(ErrorPanel, [run], ax)


def plot_waveforms(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the last tables played over the standard ones, with the contact regions shaded."""
    return _panel(WaveformPanel, [run], ax)


def plot_ripple(run: Run, *, against: Literal["angle", "time"] = "angle", ax: Axes | None = None) -> Axes:
    """Plot the actuator's own ripple at up to six frequencies: it repeats in angle, and not in time.

    Each curve is the first trial at its frequency, with the effect of any correction taken out.
    """
    if against not in ("angle", "time"):
        raise ValueError(f"against is {against!r}; choose angle or time")
    ax = _labelled(ax, [run], f"Uncorrected ripple against {against}", "time (ms)", "ripple (nm)")
    first = {trial.ramp: trial for trial in reversed(run.accepted)}
    ramps = style.spread(sorted(first, key=sum), 6)
    for ramp, colour in zip(ramps, style.Palette(run)(ramps), strict=True):
        samples = SampledError(run, first[ramp])
        step = np.abs(samples.alpha) < TWO_PI
        ripple = (-samples.error - samples.corrected())[step]
        x = samples.alpha[step] % TWO_PI if against == "angle" else samples.time[step] * 1e3
        ax.plot(x, (ripple - ripple.mean()) * NM, color=colour, linewidth=1.2, label=f"{hertz(ramp)} Hz")
    if against == "angle":
        style.angle_axis(ax)
    return _with_legend(ax, ncols=3)


def plot_fit(run: Run, *, trial: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the fitted error over its samples. ``trial`` is a row of the history, or the first accepted."""
    chosen = _chosen(require_run(run), trial)
    ax = _labelled(ax, [run], "Fit against samples", "commutation angle α (rad)", "error (nm)")
    if chosen is not None:
        samples = SampledError(run, chosen)
        fitted, name = samples.curve(chosen.error), trial_name(run.kind, chosen)
        left = nanometres(float(np.std(samples.error - fitted)))
        ax.plot(samples.alpha, samples.error * NM, ".", color=GREY, markersize=4, label=f"samples of {name}")
        ax.plot(samples.alpha, fitted * NM, color=BLUE, linewidth=1.2, label=f"fit, which leaves {left} nm")
        if chosen.run_up:
            (low, high), (alpha, error) = ax.get_ylim(), samples.run_up()
            ax.plot(alpha, error * NM, color=ORANGE, linewidth=0.6, label="run-up, left out of the fit")
            margin = (high - low) / 3  # the whole error after a turn would leave no room to see the fit
            ax.set_ylim(*np.clip(ax.get_ylim(), low - margin, high + margin))
            ax.axvspan(-np.sign(chosen.frequency) * TWO_PI * chosen.run_up, 0, color=ORANGE, alpha=0.08, lw=0)
    return _with_legend(ax, loc="upper left" if chosen and chosen.frequency < 0 else "upper right")


def plot_position(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the position against the reference, before and after. The axes show the first step."""
    ax = _labelled(ax, [run], "Position against the reference", "angle walked (rad)", "travel (µm)")
    slope, ends = run.actuator.slope, before_and_after(run)
    for trial, colour in zip(ends, (ORANGE, BLUE), strict=False):
        samples = SampledError(run, trial)
        # The fit, not the first sample, says where the walk began.
        error = samples.error - samples.curve(trial.error)[0]
        travel = np.sign(samples.alpha[-1]) * (slope * samples.alpha - error)
        ax.plot(np.abs(samples.alpha), travel * 1e6, color=colour, label=trial_name(run.kind, trial))
    if ends:
        span = np.array([0, np.abs(samples.alpha).max()])
        ax.plot(span, slope * span * 1e6, "--", color=INK, linewidth=1, label="reference")
        ax.set(xlim=(0, TWO_PI), ylim=np.array([-0.05, 1.05]) * slope * TWO_PI * 1e6)
    return _with_legend(ax, headroom=0.0, loc="upper left")


def plot_harmonics(runs: Run | Sequence[Run], *, ax: Axes | None = None) -> Axes:
    """Plot the harmonics of the raw error: one run's before and after, or the last trials of up to six."""
    runs = several(runs)
    ax = _labelled(ax, runs, "Harmonics of the raw error", "harmonic of the step", "amplitude (nm)")
    style.log_axis(ax)
    if len(runs) == 1:
        shown = [(runs[0], trial, trial_name(runs[0].kind, trial)) for trial in before_and_after(runs[0])]
    else:
        shown = [(run, trial, _run_name(run)) for run in runs for trial in before_and_after(run)[-1:]]
    for index, (run, trial, label) in enumerate(shown):
        colour = (ORANGE, BLUE)[index] if len(runs) == 1 else style.OVERLAID[runs.index(run)]
        amplitudes, floor = (np.maximum(part * NM, 1e-4) for part in SampledError(run, trial).amplitudes())
        ax.plot(np.arange(len(amplitudes)) + 1, amplitudes, ".-", color=colour, linewidth=0.8, label=label)
    if shown:
        ax.axhline(float(floor), color=INK, linestyle=":", linewidth=1, label="sensor noise")
    return _with_legend(ax, headroom=0.0)


def plot_response(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the gain and the phase of the stage's response, without the sensor's delay, and name its modes."""
    ax = _labelled(ax, [run], "Response of the stage", "frequency (Hz)", "gain")
    if (response := run.response) is None:
        return _absent(ax, "not measured: run identify_actuator")
    style.log_axis(ax)
    style.hertz_axis(ax)
    peaks = [mode.frequency for mode in response.modes]
    hertz = np.union1d(np.geomspace(min([response.band / 100, *peaks]) / 2, response.band, 2000), peaks)
    gain, band = response(hertz), 2 * response.error(hertz)
    size = np.abs(gain)
    ax.plot(hertz, size, color=BLUE, linewidth=1.4)
    ax.fill_between(hertz, np.maximum(size - band, 1e-9), size + band, color=BLUE, alpha=0.2, linewidth=0)
    for number, peak in enumerate(peaks, 1):
        place = peak, abs(complex(response(peak)))
        ax.annotate(str(number), place, (0, 4), textcoords="offset points", ha="center", fontsize=8)
    names = [f"{n}: {m.frequency:.0f} Hz, {m.damping:.1%} damping" for n, m in enumerate(response.modes, 1)]
    ax.text(0.015, 0.02, "\n".join(names[:8]), fontsize=8.5, va="bottom", transform=ax.transAxes)
    style.below_strip(ax, 0.01, max(size.max() * 2, 10))
    style.strip(ax, "phase (°)").plot(hertz, np.degrees(np.unwrap(np.angle(gain))), color=BLUE, linewidth=1.2)
    ax.set_xlim(hertz[0], hertz[-1])
    return ax


def plot_hysteresis(run: Run, *, ax: Axes | None = None) -> Axes:
    """Plot each shear's modelled loop at 1 Hz, less a straight line."""
    ax = _labelled(ax, [run], "Hysteresis model", "shear voltage (V)", "distance from a straight line (nm)")
    if not ((model := hysteresis_of(run)) and model.shears):
        return _absent(ax, "not measured: commission on a driver that plays samples")
    for number, (shear, colour) in enumerate(zip(model.shears, (BLUE, ORANGE), strict=True), 1):
        volts, metres = shear.loop()
        loop = (metres - np.polyval(np.polyfit(volts, metres, 1), volts)) * NM
        label = f"shear {number}: {shear.loop_width:.1%} wide, misfit {nanometres(shear.misfit)} nm RMS"
        ax.plot(volts, loop, "-" if number == 1 else "--", color=colour, linewidth=1.4, label=label)
    return _with_legend(ax)


def hysteresis_of(run: Run) -> Hysteresis | None:
    """Return the hysteresis model of a run's learner."""
    return run.learner.hysteresis if run.settings.get("hysteresis") else None


def plot_line_error(runs: Run | Sequence[Run], *, ax: Axes | None = None) -> Axes:
    """Plot the position error along each fly scan's last lines with standard and with learned tables."""
    return _panel(LineErrorPanel, runs, ax)


def plot_velocity(runs: Run | Sequence[Run], *, ax: Axes | None = None) -> Axes:
    """Plot the spectrum of the velocity on the lines that `plot_line_error` shows."""
    return _panel(VelocityPanel, runs, ax)


def plot_image(run: Run, *, channel: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot one channel of a `fly_grid` or a `fly_spec`, by default the first."""
    if channel is not None and channel not in require_run(run).channels:
        raise ValueError(f"run {run.uid[:8]} has no channel {channel!r}; it has {run.channels}")
    return _grid_panel(ImagePanel, run, ax, channel=channel)


def plot_error_map(run: Run, *, axis: Literal["fast", "slow"] = "fast", ax: Axes | None = None) -> Axes:
    """Plot each pixel's measured position less its wanted one, on one axis."""
    if axis not in ("fast", "slow"):
        raise ValueError(f"axis is {axis!r}; choose fast or slow")
    return _grid_panel(ErrorMapPanel, run, ax, axis=axis)


def several(runs: Run | Sequence[Run]) -> list[Run]:
    """Return one run or several as a list, of a length that a figure can show."""
    listed = list(runs) if isinstance(runs, list | tuple) else [runs]
    if not 1 <= len(listed) <= MOST_RUNS:
        raise ValueError(f"{len(listed)} runs were given; give 1 to {MOST_RUNS}")
    return list(map(require_run, listed))


def _axes(ax: Axes | None) -> Axes:
    return plt.figure(figsize=(7, 4.2), layout="constrained").subplots() if ax is None else ax


def _panel(kind: type[Panel], runs: Run | Sequence[Run], ax: Axes | None) -> Axes:
    runs = several(runs)
    kind(ax := _axes(ax), *runs).update()
    return ax


def _grid_panel(kind: type[Panel], run: Run, ax: Axes | None, **options: Any) -> Axes:
    if require_run(run).grid is None:
        return _absent(_labelled(ax, [run], "Image", "", ""), "this run has no image: use fly_grid")
    kind(ax := _axes(ax), run, **options).update()
    return ax


def _absent(ax: Axes, why: str) -> Axes:
    ax.text(0.5, 0.5, why, ha="center", transform=ax.transAxes)
    return ax


def _labelled(ax: Axes | None, runs: Sequence[Run], title: str, xlabel: str, ylabel: str) -> Axes:
    runs = several(runs)
    style.label_axes(ax := _axes(ax), title, xlabel, ylabel)
    style.mark_simulated(ax, runs)
    return ax


def _with_legend(ax: Axes, headroom: float = 0.2, **options: object) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + headroom * (high - low))
        style.legend(ax, None, **options)
    return ax


def _chosen(run: Run, index: int | None) -> Trial | None:
    if index is None:
        return next(iter(run.accepted), None)
    if not -len(run.trials) <= index < len(run.trials):
        raise ValueError(f"there is no trial {index}: the run has {len(run.trials)}")
    if not (trial := run.trials[index]).accepted:
        raise ValueError(f"trial {index} was rejected, so it has no fit: {trial.reason}")
    return trial


def _run_name(run: Run) -> str:
    return f"{run.uid[:8]}, {run.settings['kind'] if run.kind == 'learn' else run.kind}"
