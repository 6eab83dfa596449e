"""What to make of a stored run: a verdict, figures, a page, and files for other controllers."""

from ..plots import (
    MOST_RUNS,
    plot_error,
    plot_error_map,
    plot_fit,
    plot_harmonics,
    plot_hysteresis,
    plot_image,
    plot_line_error,
    plot_position,
    plot_response,
    plot_ripple,
    plot_rms,
    plot_velocity,
    plot_waveforms,
)
from .export import FORMATS, NEXUS, Dac, export_run, last_frequency
from .history import write_history
from .offline import run_of
from .page import write_report
from .template import check_page
from .verdict import Verdict, judge

__all__ = [
    "Dac",
    "Verdict",
    "export_run",
    "judge",
    "plot_error",
    "plot_error_map",
    "plot_fit",
    "plot_harmonics",
    "plot_hysteresis",
    "plot_image",
    "plot_line_error",
    "plot_position",
    "plot_response",
    "plot_ripple",
    "plot_rms",
    "plot_velocity",
    "plot_waveforms",
    "write_history",
    "write_report",
]
