from contextlib import suppress

import pytest
from bluesky import RunEngine
from bluesky.utils import DuringTask
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC, CaptureError, DivergenceError
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms


@pytest.fixture(scope="session")
def ran():
    """Run a plan, which may fail, and return the run."""
    RE = RunEngine(context_managers=[], during_task=DuringTask())

    def run(plan):
        documents = Documents()
        with suppress(CaptureError, DivergenceError):
            RE(plan, documents)
        return load_run(iter(documents))

    return run


@pytest.fixture(scope="session")
def learned(ran):
    def run(schedule, preset="ideal", learner=None, md=None, steps=1, **effects):
        rig = simulated_rig(preset, **effects)
        return ran(learn_waveforms(*rig, schedule, learner or AlphaILC(ACTUATOR), md=md, steps=steps))

    return run
