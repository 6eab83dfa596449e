"""Tests for the environments that .ci/environments builds. File names keep them out of `make test`."""

import pytest
from bluesky import RunEngine
from ophyd.sim import SynAxis
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.callbacks import LiveDashboard, LiveImage, LiveTrials
from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.plans import fly_grid, learn_waveforms, verify_waveforms


@pytest.fixture(scope="session")
def runs():
    """The documents of a run of each kind, in order, made with the live plots and table."""
    engine, rig, learner = RunEngine(context_managers=[]), simulated_rig(), AdaptiveILC(ACTUATOR)
    for live in (LiveDashboard, LiveImage, LiveTrials):
        engine.subscribe(live())
    documents = {kind: Documents() for kind in ("learn", "verify", "fly")}
    engine(learn_waveforms(*rig, [30] * 6, learner), documents["learn"], stage="x")
    engine(verify_waveforms(*rig, [30], learner, repeats=2), documents["verify"], stage="x")
    motor = PiezoStepperMotor(*rig, learner, name="x")
    slow, start = SynAxis(name="y"), motor.position
    image = fly_grid([SimulatedDetector(motor)], slow, 0, 1, 2, motor, start, start + 1e-5, 20, dwell=0.01)
    engine(image, documents["fly"], stage="y")
    return documents
