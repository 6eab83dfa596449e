"""Using a driver: the device contract, and the axis through which every trial, line and move goes."""

from .approach import Approach, PositionNoise
from .axis import Axis, WalkCutError
from .calls import (
    as_future,
    begin,
    call_now,
    engine_task,
    in_background,
    in_thread,
    is_async,
    must_not_wait,
    read_now,
    stop_all,
    stop_device,
    stop_now,
    until_done,
    value_of,
)
from .capture import Capture
from .contract import (
    PiezoDriver,
    PositionSensor,
    longest_capture,
    longest_walk,
    makes_pulses,
    plays_samples,
    require_pair,
    require_playable,
)
from .diagnosis import WatchError
from .flight import Flight
from .line import Flown, Line
from .monitor import ANYWHERE, Setup
from .origin import foreign_learner, is_simulated
from .reckoning import MARGIN
from .users import Claim, DriverBusyError, Job, Stopped
