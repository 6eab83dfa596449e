"""Bluesky plans and stubs. They know devices only by the contract."""

from .commissioning import commission, commission_reach
from .conformance import ConformanceError, check_devices
from .conformance_checks import CHECK_STEPS
from .fly import Flying, fly_scan, prepare_flying
from .grid import fly_grid
from .identify import identify_actuator
from .learn import Learning, learn_waveforms, prepare_learning
from .parking import park, unpark
from .service import commission_if_needed, verify_stage
from .spec import fly_spec
from .verify import Verification, verify_waveforms

__all__ = [
    "ConformanceError",
    "Flying",
    "Learning",
    "Verification",
    "check_devices",
    "commission",
    "commission_if_needed",
    "fly_grid",
    "fly_scan",
    "fly_spec",
    "identify_actuator",
    "learn_waveforms",
    "park",
    "prepare_flying",
    "prepare_learning",
    "unpark",
    "verify_stage",
    "verify_waveforms",
]
