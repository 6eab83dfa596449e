"""Bluesky plans and stubs. They know devices only by the contract."""

from .identify import identify_actuator
from .learn import Learning, learn_waveforms, prepare_learning
from .verify import Verification, verify_waveforms

__all__ = [
    "Learning",
    "Verification",
    "identify_actuator",
    "learn_waveforms",
    "prepare_learning",
    "verify_waveforms",
]
