"""Start-up file for bluesky-queueserver: ``start-re-manager --startup-script plans/queue_startup.py``.

ALPHA_ILC_RIG names a file in devices/, by default the simulator's. ALPHA_ILC_CATALOG is a folder or a URL.
"""

import os as _os
from collections.abc import Sequence
from typing import Any

import launch as _launch
import paper as _paper
from bluesky import RunEngine
from bluesky.plan_stubs import mv, null  # noqa: F401 (the queue offers every plan that it finds here)
from bluesky.plans import rel_scan, scan  # noqa: F401
from bluesky.utils import MsgGenerator

from alpha_ilc_bluesky import cli as _cli
from alpha_ilc_bluesky import plans as _plans
from alpha_ilc_bluesky.catalog import latest_learner, open_catalog
from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor
from alpha_ilc_bluesky.plans import (  # noqa: F401
    check_devices,
    fly_scan,
    identify_actuator,
    learn_waveforms,
    verify_waveforms,
)

RE = RunEngine()

_rig = _cli.load_rig(_os.environ.get("ALPHA_ILC_RIG", _launch.SIMULATED))
driver, sensor, actuator = _rig.driver, _rig.sensor, _rig.actuator
motor = PiezoStepperMotor(driver, sensor, AdaptiveILC(actuator), name="motor", limits=_rig.travel)

catalog = open_catalog(_os.environ.get("ALPHA_ILC_CATALOG", "alpha-ilc-runs"), wait=False)
RE.subscribe(catalog)


def paper_experiment(*, md: dict[str, Any] | None = None) -> MsgGenerator[None]:
    """Walk 24 steps forward at six frequencies, and learn with the paper's law and settings."""
    yield from _paper.paper_experiment(driver, sensor, actuator, travel=_rig.travel, md=md)


def commission(
    *, frequencies: Sequence[float] = (20, 28, 40), md: dict[str, Any] | None = None
) -> MsgGenerator[None]:
    """Identify the actuator, learn both ways, verify, and give the motor the result."""
    motor.learner = yield from _plans.commission(
        driver, sensor, actuator, frequencies=frequencies, travel=_rig.travel, md=md
    )


def use_latest_waveforms(stage: str) -> MsgGenerator[None]:
    """Give the motor the learner of a stage's newest successful learning run."""
    motor.learner = latest_learner(catalog, stage=stage)
    yield from null()
