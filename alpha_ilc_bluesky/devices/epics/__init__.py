"""Drivers and sensors that reach their hardware over Channel Access."""

from .driver import EpicsPiezoDriver
from .meascomp_driver import MeasCompDriver
from .meascomp_sensor import MeasCompSensor
from .sensor import EpicsPositionSensor
from .signals import EpicsError
