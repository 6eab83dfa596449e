"""What to make of a stored run: a verdict, figures, a page, and files for other controllers."""

from ..plots import (
    MOST_RUNS,
    plot_error,
    plot_fit,
    plot_harmonics,
    plot_line_error,
    plot_position,
    plot_response,
    plot_ripple,
    plot_rms,
    plot_velocity,
    plot_waveforms,
)
from .export import FORMATS, Dac, export_run, last_frequency
from .offline import run_of
from .page import check_page, write_report
from .verdict import Verdict, judge

__all__ = [
    "Dac",
    "Verdict",
    "export_run",
    "judge",
    "plot_error",
    "plot_fit",
    "plot_harmonics",
    "plot_line_error",
    "plot_position",
    "plot_response",
    "plot_ripple",
    "plot_rms",
    "plot_velocity",
    "plot_waveforms",
    "write_report",
]
