"""Drawing on an ``ax``, for live windows and reports alike."""

from .figures import (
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
    several,
)
from .lines import LineErrorPanel, LinesPanel, VelocityPanel
from .panels import ErrorPanel, Panel, RmsPanel, WaveformPanel, trial_name
