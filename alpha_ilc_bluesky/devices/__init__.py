"""Ophyd devices: drivers, sensors and the motor."""

from ..motion import PiezoDriver, PositionSensor
from .epics import EpicsError, EpicsPiezoDriver, EpicsPositionSensor, MeasCompDriver, MeasCompSensor
from .motor import PiezoStepperMotor
from .simulated import simulated_rig

__all__ = [
    "EpicsError",
    "EpicsPiezoDriver",
    "EpicsPositionSensor",
    "MeasCompDriver",
    "MeasCompSensor",
    "PiezoDriver",
    "PiezoStepperMotor",
    "PositionSensor",
    "simulated_rig",
]
