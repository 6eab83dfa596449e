"""Drawing on an ``ax``, for live windows and reports alike."""

from .panels import ErrorPanel, Panel, RmsPanel, WaveformPanel, trial_name
from .style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SERIES,
    Palette,
    angle_axis,
    dress,
    key,
    legend,
    log_axis,
    mark_simulated,
    spread,
)
