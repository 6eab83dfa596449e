"""What is played: the actuator, its tables, walks and limits. Pure functions."""

from .actuator import Actuator
from .handover import (
    giving_back,
    is_at_rest_on,
    matches,
    next_walk,
    shift_to_meet,
    to_zero,
    unshifting,
    within_range,
)
from .hysteresis import Hysteresis, ShearModel, ShearState
from .limits import (
    DriveLimits,
    clipped,
    shear_headroom,
    slew_headroom,
    table_steps,
    top_frequency,
    violation,
    voltage_headroom,
    walk_violation,
)
from .response import Mode, Response
from .sampled import MAX_POINTS, SampledWalk
from .walk import Walk, frequency_along, sample_angles, sample_times, wrap
from .waveforms import (
    CHANNELS,
    Waveforms,
    enhanced_waveforms,
    grip_shares,
    reset_progress,
    reset_windows,
    resets,
    smoothstep,
    split,
    standard_waveforms,
    table_angles,
)
