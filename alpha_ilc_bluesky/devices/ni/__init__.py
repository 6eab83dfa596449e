"""A driver and two sensors on one NI-DAQmx board. ``nidaqmx`` is imported only when one is made."""

from .analog import NIAnalogSensor
from .board import NIError
from .driver import NIDriver
from .encoder import NIEncoderSensor

__all__ = ["NIAnalogSensor", "NIDriver", "NIEncoderSensor", "NIError"]
