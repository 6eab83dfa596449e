"""Start-up file for bluesky-queueserver: ``start-re-manager --startup-script plans/queue_startup.py``.

ALPHA_ILC_RIG names the rig file of ``motor``, by default the simulator's. ALPHA_ILC_SLOW_RIG names that of a
second axis, ``slow_motor``. ALPHA_ILC_CATALOG is a folder or a URL.
"""

import os as _os
from collections.abc import Sequence
from typing import Any

import launch as _launch
import paper as _paper
from bluesky import RunEngine
from bluesky import plan_stubs as _bps
from bluesky.plan_stubs import mv, null  # noqa: F401 (the queue offers every plan that it finds here)
from bluesky.plans import rel_scan, scan  # noqa: F401
from bluesky.utils import MsgGenerator

from alpha_ilc_bluesky import cli as _cli
from alpha_ilc_bluesky import plans as _plans
from alpha_ilc_bluesky.catalog import latest_learner, open_catalog
from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.plans import (  # noqa: F401
    check_devices,
    fly_grid,
    fly_scan,
    identify_actuator,
    learn_waveforms,
    park,
    unpark,
    verify_waveforms,
)

RE = RunEngine()

_rig = _cli.load_rig(_os.environ.get("ALPHA_ILC_RIG", _launch.SIMULATED))
driver, sensor, actuator = _rig.driver, _rig.sensor, _rig.actuator
motor = PiezoStepperMotor(driver, sensor, AdaptiveILC(actuator), name="motor", limits=_rig.travel)
_axes = {"motor": (motor, _rig)}

# A simulated stage gets a simulated second axis and detector, to rehearse an image on. A real one never does.
_rehearsing = hasattr(driver, "stepper")
if "ALPHA_ILC_SLOW_RIG" in _os.environ:
    _slow = _cli.load_rig(_os.environ["ALPHA_ILC_SLOW_RIG"])
elif _rehearsing:
    _slow = _cli.Rig(
        *simulated_rig(driver.stepper.preset, seed=1, real_time=True, name="slow"), actuator, None
    )
else:
    _slow = None
if _slow:
    slow_motor = PiezoStepperMotor(
        _slow.driver, _slow.sensor, AdaptiveILC(_slow.actuator), name="slow_motor", limits=_slow.travel
    )
    _axes["slow_motor"] = slow_motor, _slow
if _rehearsing:
    detector = SimulatedDetector(motor, slow_motor)

catalog = open_catalog(_os.environ.get("ALPHA_ILC_CATALOG", "alpha-ilc-runs"), wait=False)
RE.subscribe(catalog)


def _axis(name: str) -> tuple[PiezoStepperMotor, _cli.Rig]:
    if name not in _axes:
        raise ValueError(f"axis is {name!r}; choose from {list(_axes)}")
    return _axes[name]


def paper_experiment(*, md: dict[str, Any] | None = None) -> MsgGenerator[None]:
    """Walk 24 steps forward at six frequencies, and learn with the paper's law and settings."""
    yield from _paper.paper_experiment(driver, sensor, actuator, travel=_rig.travel, md=md)


def commission(
    *, axis: str = "motor", frequencies: Sequence[float] = (20, 28, 40), md: dict[str, Any] | None = None
) -> MsgGenerator[None]:
    """Identify the actuator, learn both ways, verify, and give the motor named by axis the result."""
    moved, rig = _axis(axis)
    moved.learner = yield from _plans.commission(
        rig.driver, rig.sensor, rig.actuator, frequencies=frequencies, travel=rig.travel, md=md
    )


def verify_stage(
    *,
    axis: str = "motor",
    max_step_error: float = 0.01,
    max_ripple: float | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[None]:
    """Check a motor's present learner against its commissioning. A failure stops the queue."""
    moved, rig = _axis(axis)
    limits: dict[str, Any] = {
        "max_step_error": max_step_error,
        "max_ripple": max_ripple,
        "travel": rig.travel,
    }
    health = yield from _plans.verify_stage(rig.driver, rig.sensor, moved.learner, **limits, md=md)
    if not health.passed:
        raise RuntimeError(str(health))


def commission_if_needed(
    *, axis: str = "motor", frequencies: Sequence[float] | None = None, md: dict[str, Any] | None = None
) -> MsgGenerator[None]:
    """Verify a motor's present learner, and do only as much of a commissioning as that calls for."""
    moved, rig = _axis(axis)
    moved.learner = yield from _plans.commission_if_needed(
        rig.driver, rig.sensor, rig.actuator, moved.learner, frequencies=frequencies, travel=rig.travel, md=md
    )


def use_latest_waveforms(stage: str, *, axis: str = "motor") -> MsgGenerator[None]:
    """Give the motor named by axis the learner of a stage's newest successful learning run."""
    moved, rig = _axis(axis)
    simulated = getattr(rig.driver, "simulated", False)
    if hasattr(simulated, "read"):
        simulated = yield from _bps.rd(simulated)
    # A simulator may rehearse with any learner, but real hardware never gets a simulator's.
    moved.learner = latest_learner(catalog, stage=stage, simulated=None if simulated else False)
