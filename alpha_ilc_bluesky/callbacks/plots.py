"""The live plots."""

from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.axes import Axes

from .. import plots
from ..runs import Document, Run
from .live import LiveFigure, Place

PanelTypes = Sequence[Callable[[Axes, Run], plots.Panel]]


class LiveRMS(LiveFigure):
    """Plot each trial's fitted and raw RMS error in nm, on a log scale and coloured by frequency.

    For a fly scan it plots each line's position error, ripple and mean speed.

    It shows the newest alpha-ILC run and ignores other plans' runs. Frames are skipped rather than hold up a
    step, and the last one is complete. A failure is logged, and never stops the run.

    Parameters
    ----------
    ax
        Where to draw. By default, a figure that is made when the first run starts.
    """

    _INCHES, _PLACES = (7, 4.5), ((0.1, 0.115, 0.875, 0.81),)

    def __init__(self, ax: Axes | None = None) -> None:
        super().__init__(None if ax is None else [ax])

    def _panel_types(self, run: Run) -> PanelTypes:
        return [plots.LinesPanel if run.kind == "fly" else plots.RmsPanel]


class LiveImage(LiveFigure):
    """Show the image of a `fly_grid` or a `fly_spec` as its rows arrive. Other runs are ignored.

    Parameters
    ----------
    channel
        A number that a detector gives for each pixel in its events; by default, the first hinted one.
        Frames in a detector's own files are not read.
    ax
        Where to draw. By default, a figure that is made when the first grid starts.
    """

    _INCHES, _PLACES = (7, 6), ((0.13, 0.1, 0.7, 0.82),)

    def __init__(self, channel: str | None = None, ax: Axes | None = None) -> None:
        if not isinstance(channel, str | None):
            raise TypeError(f"channel is {channel!r}; give a data key, such as 'detector_counts'")
        super().__init__(None if ax is None else [ax])
        self._channel = channel

    def _shows(self, start: Document) -> bool:
        return "ilc_grid" in start

    def _panel_types(self, run: Run) -> PanelTypes:
        return [partial(plots.ImagePanel, channel=self._channel, live=True)]


class LiveDashboard(LiveFigure):
    """`LiveRMS`, beside the error against angle and the waveforms.

    For a fly scan those two show the position error along the line and the spectrum of the velocity.
    For a grid it shows the image, the map of its position error, and each line's error.

    Parameters
    ----------
    axes
        Three axes, for the RMS, the error and the waveforms. By default, a figure that is made when the first
        run starts.
    """

    _PLACES = (0.06, 0.085, 0.45, 0.86), (0.585, 0.6, 0.4, 0.345), (0.585, 0.085, 0.4, 0.37)
    _GRID_PLACES = (0.06, 0.085, 0.405, 0.86), (0.64, 0.615, 0.27, 0.33), (0.625, 0.085, 0.36, 0.39)
    _INCHES = 11.5, 6.2

    def __init__(self, axes: Sequence[Axes] | None = None) -> None:
        super().__init__([axes] if isinstance(axes, Axes) else axes)

    def _panel_types(self, run: Run) -> PanelTypes:
        if run.grid:
            return partial(plots.ImagePanel, live=True), plots.ErrorMapPanel, plots.LinesPanel
        if run.kind == "fly":
            return plots.LinesPanel, plots.LineErrorPanel, plots.VelocityPanel
        return plots.RmsPanel, plots.ErrorPanel, plots.WaveformPanel

    def _places(self, run: Run) -> Sequence[Place]:
        return self._GRID_PLACES if run.grid else self._PLACES
