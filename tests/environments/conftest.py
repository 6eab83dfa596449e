"""Tests for the environments that .ci/environments builds. File names keep them out of `make test`."""

import pytest
from bluesky import RunEngine
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.callbacks import LiveDashboard, LiveTrials
from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import fly_scan, learn_waveforms, verify_waveforms


@pytest.fixture(scope="session")
def runs():
    """The documents of a run of each kind, in order, made with the live plot and table."""
    engine, rig, learner = RunEngine(context_managers=[]), simulated_rig(), AdaptiveILC(ACTUATOR)
    engine.subscribe(LiveDashboard())
    engine.subscribe(LiveTrials())
    documents = {kind: Documents() for kind in ("learn", "verify", "fly")}
    engine(learn_waveforms(*rig, [30] * 6, learner), documents["learn"], stage="x")
    engine(verify_waveforms(*rig, [30], learner, repeats=2), documents["verify"], stage="x")
    motor = PiezoStepperMotor(*rig, learner, name="x")
    start = motor.position
    engine(fly_scan([], motor, start, start + 1e-5, 30 * ACTUATOR.step_length), documents["fly"], stage="y")
    return documents
