"""A physical simulation of a piezo-stepper and its sensor, driven only by the four uploaded tables."""

from .faults import CAPTURE_FAULTS
from .model import PRESETS, StepperModel
from .stepper import Motion, SimulatedStepper

__all__ = ["CAPTURE_FAULTS", "PRESETS", "SimulatedStepper", "StepperModel"]
