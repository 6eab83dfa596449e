"""A physical simulation of a piezo-stepper and its sensor, driven only by the four voltages."""

from .faults import CAPTURE_FAULTS
from .model import PRESETS, StepperModel
from .motion import Motion
from .sample import SiemensStar
from .sensor import SENSOR_FAULTS
from .stepper import SimulatedStepper

__all__ = ["CAPTURE_FAULTS", "PRESETS", "SENSOR_FAULTS", "SiemensStar", "SimulatedStepper", "StepperModel"]
