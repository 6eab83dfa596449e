"""The panels of a grid: one channel, and the position error of each pixel."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..runs import NM, CatalogError, Image, ImageAxis, Run, nanometres, one_line
from ..values import Array
from . import style
from .panels import Panel

_NOT_TAKEN = "#dfe3e7"
# The colours span the values between these quantiles, so that a few wild pixels do not hide the rest.
_QUANTILES = 0.002, 0.998


class _Map(Panel):
    """A value for each pixel, in colour, on the wanted positions."""

    _COLOURS: str
    _SQUARE: bool

    def _set_up(self, ax: Axes, run: Run) -> Sequence[Artist]:
        style.label_axes(ax, "", "", "")
        ax.grid(False)
        colours = colormaps[self._COLOURS].with_extremes(bad=_NOT_TAKEN)
        self._picture = ax.imshow([[np.nan]], colours, origin="lower", aspect="auto", vmin=0, vmax=1)
        self._bar = ax.figure.colorbar(self._picture, cax=ax.inset_axes((1.025, 0, 0.04, 1)))
        self._bar.ax.tick_params(labelsize=9)
        self._warning, self._colour_range = style.warning_text(ax), (math.inf, -math.inf)
        self._extent: tuple[float, ...] = ()
        return [self._picture, self._warning]

    def _draw(self, image: Image, values: Array, title: str, unit: str, finished: bool) -> None:
        """Change no more than the picture unless it is needed, since all else costs a whole redraw."""
        ax = self._ax
        self._picture.set_data(values)
        if (title, unit) != (ax.get_title("left"), self._bar.ax.get_ylabel()):
            style.set_title(ax, title)
            self._bar.set_label(unit, parse_math=False)
        (across, x_label), (up, y_label) = _span(image.fast), _span(image.slow)
        if not self._extent or not np.allclose(self._extent, (*across, *up), rtol=1e-9):
            self._extent = extent = (*across, *up)
            self._picture.set_extent(extent)
            ax.set_xlabel(x_label, parse_math=False)
            ax.set_ylabel(y_label, parse_math=False)
            ax.ticklabel_format(useOffset=False)
            ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            # An image is to scale where both axes are lengths, unless that would leave a narrow strip.
            square = self._SQUARE and x_label.endswith("(µm)") and y_label.endswith("(µm)")
            ax.set_aspect("equal" if square and 0.25 <= np.ptp(up) / np.ptp(across) <= 4 else "auto")
        if (taken := values[np.isfinite(values)]).size:
            (low, high), (bottom, top) = self._range(taken), self._colour_range
            if finished or low < bottom or high > top:
                margin = (high - low or abs(high) or 1.0) * (1e-9 if finished else 0.1)
                self._colour_range = low - margin, high + margin
                self._picture.set_clim(self._colour_range)

    def _range(self, values: Array) -> tuple[float, float]:
        low, high = np.quantile(values, _QUANTILES)
        return float(low), float(high)


class ImagePanel(_Map):
    """One channel, by default the run's first. A channel with a frame for each pixel is summed over it."""

    _COLOURS, _SQUARE = "gray", True

    def __init__(self, ax: Axes, *runs: Run, channel: str | None = None, live: bool = False) -> None:
        self._channel, self._live = channel, live
        super().__init__(ax, *runs)

    def _show(self, ax: Axes, run: Run) -> None:
        try:
            image = run.image(self._channel if run.channels else None)
        except CatalogError as error:
            image, in_file = positions_of(run), self._live and self._channel in (None, *run.channels)
            why = (
                "A live image does not read a detector's frames; the report shows them." if in_file else error
            )
            style.show_warning(self._warning, str(why))
        frame = tuple(range(2, image.data.ndim))
        title = one_line(image.channel or "Image") + ", summed over each frame" * bool(frame)
        self._draw(image, image.data.sum(axis=frame), title, one_line(image.units), run.stop is not None)


class ErrorMapPanel(_Map):
    """The measured position less the wanted one, of the fast axis or of the slow one."""

    _COLOURS, _SQUARE = "RdBu_r", False

    def __init__(self, ax: Axes, *runs: Run, axis: str = "fast") -> None:
        self._axis = axis
        super().__init__(ax, *runs)

    def _show(self, ax: Axes, run: Run) -> None:
        image, finished = positions_of(run), run.stop is not None
        axis: ImageAxis = getattr(image, self._axis)
        is_length = math.isfinite(axis.metres_per_unit)
        error = axis.error * (axis.metres_per_unit * NM if is_length else 1)
        title = f"Error of {one_line(axis.name)}"
        if finished and math.isfinite(rms := pixel_error(axis)):
            title += f": {nanometres(rms)} nm RMS"
        unit = "nm" if is_length else one_line(axis.units)
        self._draw(image, error, title, f"measured − wanted{f' ({unit})' * bool(unit)}", finished)

    def _range(self, values: Array) -> tuple[float, float]:
        most = float(np.quantile(np.abs(values), _QUANTILES[1]))
        return -most, most


def positions_of(run: Run) -> Image:
    """Return a grid's image for its positions alone, without reading any detector's file."""
    return run.image("")


def pixel_error(axis: ImageAxis) -> float:
    """Return the RMS position error of the pixels in m; NaN if none was measured, or in no unit of length."""
    error = axis.error[np.isfinite(axis.error)]
    return math.sqrt(np.mean(error**2)) * axis.metres_per_unit if error.size else math.nan


def _span(axis: ImageAxis) -> tuple[tuple[float, float], str]:
    """Return the outer edges of the pixels along an axis, and its label."""
    name = one_line(axis.name)
    centres = axis.centres
    unit = one_line(axis.units)
    if math.isfinite(axis.metres_per_unit):
        centres, unit = centres * axis.metres_per_unit * 1e6, "µm"
    pitch = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    if not pitch or np.abs(np.diff(centres) - pitch).max() > 0.01 * abs(pitch):
        return (-0.5, len(centres) - 0.5), f"{name}: pixel number"
    return (centres[0] - pitch / 2, centres[-1] + pitch / 2), f"{name}{f' ({unit})' * bool(unit)}"
