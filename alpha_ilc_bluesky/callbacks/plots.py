"""The live plots."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from ..plots import ErrorPanel, LineErrorPanel, LinesPanel, RmsPanel, VelocityPanel, WaveformPanel
from .live import LiveFigure


class LiveRMS(LiveFigure):
    """Plot each trial's fitted and raw RMS error in nm, on a log scale and coloured by frequency.

    For a fly scan it plots each line's ripple and mean speed.

    It shows the newest alpha-ILC run and ignores other plans' runs. Frames are skipped rather than hold up a
    step, and the last one is complete. A failure is logged, and never stops the run.

    Parameters
    ----------
    ax
        Where to draw. By default, a figure that is made when the first run starts.
    """

    _PANELS, _FLY_PANELS = (RmsPanel,), (LinesPanel,)
    _INCHES, _PLACES = (7, 4.5), ((0.1, 0.115, 0.875, 0.81),)

    def __init__(self, ax: Axes | None = None) -> None:
        super().__init__(None if ax is None else [ax])


class LiveDashboard(LiveFigure):
    """`LiveRMS`, beside the error against angle and the waveforms.

    For a fly scan those two show the position error along the line and the spectrum of the velocity.

    Parameters
    ----------
    axes
        Three axes, for the RMS, the error and the waveforms. By default, a figure that is made when the first
        run starts.
    """

    _PANELS = (RmsPanel, ErrorPanel, WaveformPanel)
    _FLY_PANELS = (LinesPanel, LineErrorPanel, VelocityPanel)
    _PLACES = (0.06, 0.085, 0.45, 0.86), (0.585, 0.6, 0.4, 0.345), (0.585, 0.085, 0.4, 0.37)
    _INCHES = 11.5, 6.2

    def __init__(self, axes: Sequence[Axes] | None = None) -> None:
        super().__init__([axes] if isinstance(axes, Axes) else axes)
