"""Using a driver: the device contract, who has it, what it last played, and how far it may go."""

from .calls import (
    begin,
    in_background,
    in_thread,
    is_async,
    must_not_wait,
    read_now,
    stop_device,
    stop_now,
    value_of,
)
from .contract import PiezoDriver, PositionSensor, require_pair
from .diagnosis import WatchError
from .line import Flown, Line
from .origin import foreign_learner, is_simulated
from .reckoning import MARGIN
from .sharing import Claim, DriverBusyError, shared
from .watch import Watch
