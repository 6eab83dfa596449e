"""Ophyd devices: drivers, sensors and the motor."""

from ..motion import PiezoDriver, PositionSensor
from .epics import EpicsError, EpicsPiezoDriver, EpicsPositionSensor, MeasCompDriver, MeasCompSensor
from .motor import PiezoStepperMotor
from .ni import NIAnalogSensor, NIDriver, NIEncoderSensor, NIError
from .simulated import simulated_rig
from .simulated_detector import SimulatedDetector

__all__ = [
    "EpicsError",
    "EpicsPiezoDriver",
    "EpicsPositionSensor",
    "MeasCompDriver",
    "MeasCompSensor",
    "NIAnalogSensor",
    "NIDriver",
    "NIEncoderSensor",
    "NIError",
    "PiezoDriver",
    "PiezoStepperMotor",
    "PositionSensor",
    "SimulatedDetector",
    "simulated_rig",
]
