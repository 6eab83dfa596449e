"""Using a driver: the device contract, who has it, what it last played, and how far it may go."""

from .contract import PiezoDriver, PositionSensor, begin_stop, require_pair, stop_device, value_of
