"""Ophyd devices: drivers, sensors and the motor."""

from ..contract import PiezoDriver, PositionSensor
from .simulated import simulated_rig

__all__ = ["PiezoDriver", "PositionSensor", "simulated_rig"]
