"""Drawing on an ``ax``, for live windows and reports alike."""

from .figures import (
    MOST_RUNS,
    hysteresis_of,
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
    several,
)
from .history import HistoryEntry, plot_history
from .image import ErrorMapPanel, ImagePanel, pixel_error, positions_of
from .lines import LineErrorPanel, LinesPanel, VelocityPanel
from .panels import ErrorPanel, Panel, RmsPanel, WaveformPanel
from .words import probing_trials, ripple_parts, step_error, too_long_or_short, trial_name
