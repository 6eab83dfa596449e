"""The panels of a fly scan, which live plots and the report both draw."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from scipy.signal import welch

from ..runs import NM, FlyLine, Run, nanometres
from ..values import TWO_PI, Array
from . import style
from .panels import Panel
from .style import BLUE, GREY, INK, ORANGE, key

_SEGMENT = 4096  # samples in each of the spectra that are averaged
_ERROR: dict[str, Any] = {"marker": "o", "markeredgewidth": 0}
_RIPPLE: dict[str, Any] = {"marker": "D", "fillstyle": "none", "markeredgewidth": 0.8}


class LinesPanel(Panel):
    """Each line's position error and ripple on a log scale, under the error of its mean speed."""

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        style.label_axes(ax, "Error of each line", "line", "nm RMS")
        style.log_axis(ax)
        style.count_axis(ax, planned := int(run.start.get("ilc_lines") or run.start.get("num_points") or 1))
        self._top = style.strip(ax, "speed\nerror (%)")
        self._top.axhline(0, color=INK, linewidth=0.6)
        size, colours = float(np.clip(300 / planned, 2, 6)), {False: ORANGE, True: BLUE}
        self._ripples, self._errors, self._speeds = (
            {learned: axes.plot([], [], color=c, ms=size, ls="", **look)[0] for learned, c in colours.items()}
            for axes, look in ((ax, _RIPPLE), (ax, _ERROR), (self._top, _ERROR))
        )
        (self._noise,) = ax.plot([], [], ":", color=INK, linewidth=1, label="sensor noise")
        self._reason = style.warning_text(ax)
        keys = [
            key("position error", color=INK, ls="", **_ERROR),
            key("ripple", color=INK, ls="", ms=5, **_RIPPLE),
            self._noise,
            key("standard tables", color=ORANGE, ls="", marker="s"),
            key("learned tables", color=BLUE, ls="", marker="s"),
        ]
        if run.grid and (rehearsal := run.grid["rehearsal"]):
            look = {"color": GREY, "alpha": 0.18, "linewidth": 0, "label": "rehearsal"}
            keys.append(ax.axvspan(-0.5, rehearsal - 0.5, 0, style.BELOW, **look))  # type: ignore[arg-type]
        style.legend(ax, keys, ncols=3, bbox_to_anchor=(1, style.BELOW + 0.03))
        marks = (mark for kind in (self._ripples, self._errors, self._speeds) for mark in kind.values())
        return [*marks, self._noise, self._reason]

    def _show(self, ax: Axes, run: Run) -> None:
        if len(lines := run.lines) - 1 > ax.get_xlim()[1]:
            style.count_axis(ax, 2 * len(lines))
        if notes := [f"line {number}: {note}" for number, note in run.line_notes.items()]:
            style.show_warning(self._reason, notes[-1])
        rows = [
            (number, line.learned, line.position_error, line.ripple, line.noise, line.speed_error)
            for number, line in enumerate(lines)
            if line.sound
        ]
        if not rows:
            return
        number, learned, error, ripple, noise, speed = np.transpose(rows)
        error, ripple, noise = np.maximum(np.multiply([error, ripple, noise], NM), 1e-4)
        for marks, values in ((self._ripples, ripple), (self._errors, error), (self._speeds, 100 * speed)):
            for kind, mark in marks.items():
                mark.set_data(number[learned == kind], values[learned == kind])
        self._noise.set_data(number, noise)
        low = 10 ** math.floor(math.log10(min(ripple.min(), np.median(noise)) / 2))
        style.below_strip(ax, low, 10 ** math.ceil(math.log10(np.fmax(error, ripple).max() * 4)))
        reach = 2 ** math.ceil(math.log2(max(100 * np.abs(speed).max(), 0.1)))
        style.widen(self._top, -1.3 * reach, 1.3 * reach)


class _Traces(Panel):
    """A curve for the last line with standard tables and for the last with learned ones, of each run."""

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        self._curves = [ax.plot([], [], linewidth=0.9)[0] for _ in range(2 * len(self._runs))]
        self._captions = [style.caption(ax, row, INK) for row in range(2 * len(self._runs))]
        return [*self._curves, *self._captions]

    def _show(self, ax: Axes, run: Run) -> None:
        shown = [(run, line) for run in self._runs for line in run.last_lines]
        shown.sort(key=lambda pair: pair[1].learned)  # the smaller error is drawn on top
        contrast = len({line.learned for _, line in shown}) == len(shown)
        for index, (run, line) in enumerate(shown):
            colour = (ORANGE, BLUE)[line.learned] if contrast else style.OVERLAID[index % len(style.OVERLAID)]
            which = f"{run.uid[:8]}, " if len(self._runs) > 1 else ""
            name = f"{which}{line.tables} tables, {line.speed * 1e6:.4g} µm/s: {_figures(line)}"
            self._captions[index].set(text=name, color=colour)
            self._curves[index].set(data=self._trace(line), color=colour)
        if shown:
            x, y = np.concatenate([curve.get_xydata() for curve in self._curves]).T
            self._frame(x, y, headroom=0.1 + 0.1 * len(shown))

    def _trace(self, line: FlyLine) -> tuple[Array, Array]:
        raise NotImplementedError

    def _frame(self, x: Array, y: Array, headroom: float) -> None:
        raise NotImplementedError


def _figures(line: FlyLine) -> str:
    ripple = f"ripple {nanometres(line.ripple)} nm RMS"
    return f"error {nanometres(line.position_error)}, {ripple}" if line.position_error >= 0 else ripple


class LineErrorPanel(_Traces):
    """The position less the wanted one; in format 2, which lacks that, less a fitted straight line."""

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        style.label_axes(
            ax, "Position error along the line", "distance from the line's start (µm)", "error (nm)"
        )
        return super()._set_up(ax, run)

    def _trace(self, line: FlyLine) -> tuple[Array, Array]:
        time, error, _ = line.following_error() if math.isfinite(line.position_error) else line.deviation()
        return time * abs(line.velocity) * 1e6, error * NM

    def _frame(self, x: Array, y: Array, headroom: float) -> None:
        if self._ax.get_autoscalex_on() or x.max() > self._ax.get_xlim()[1]:
            self._ax.set_xlim(0, 1.01 * x.max())
        reach = 2 ** (math.ceil(2 * math.log2(max(np.abs(y).max(), 1e-3))) / 2)
        style.widen(self._ax, -reach, reach * (1 + 2 * headroom))


class VelocityPanel(_Traces):
    """The amplitude spectrum of the velocity, as a share of the mean speed."""

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        style.label_axes(ax, "Spectrum of the velocity", "frequency (Hz)", "amplitude (% of the speed)")
        style.log_axis(ax)
        style.hertz_axis(ax)
        return super()._set_up(ax, run)

    def _trace(self, line: FlyLine) -> tuple[Array, Array]:
        time, error, _ = line.deviation()
        even = np.arange(time[0], time[-1], period := np.median(np.diff(np.unique(time))))
        segment = min(len(even), _SEGMENT)
        hertz, power = welch(np.interp(even, time, error), 1 / period, nperseg=segment, scaling="spectrum")
        share = TWO_PI * hertz * np.sqrt(2 * power) / abs(line.velocity)
        return hertz[1:], np.maximum(100 * share[1:], 1e-5)

    def _frame(self, x: Array, y: Array, headroom: float) -> None:
        low, high = self._ax.get_xlim()
        if self._ax.get_autoscalex_on() or x.min() < low or x.max() > high:
            self._ax.set_xlim(x.min() / 1.05, x.max() * 1.05)
        bottom, top = math.floor(math.log10(np.quantile(y, 0.005))), math.ceil(math.log10(y.max()))
        style.widen(self._ax, 10.0**bottom, 10.0 ** (top + headroom * (top - bottom) / 2))
