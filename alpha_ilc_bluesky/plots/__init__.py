"""Drawing on an ``ax``, for live windows and reports alike."""

from .figures import (
    MOST_RUNS,
    plot_error,
    plot_fit,
    plot_harmonics,
    plot_position,
    plot_ripple,
    plot_rms,
    plot_waveforms,
    several,
)
from .panels import ErrorPanel, Panel, RmsPanel, WaveformPanel, trial_name
