"""Bluesky plans and stubs. They know devices only by the contract."""

from .conformance import ConformanceError, check_devices
from .identify import identify_actuator
from .learn import Learning, learn_waveforms, prepare_learning
from .verify import Verification, verify_waveforms

__all__ = [
    "ConformanceError",
    "Learning",
    "Verification",
    "check_devices",
    "identify_actuator",
    "learn_waveforms",
    "prepare_learning",
    "verify_waveforms",
]
