"""Which learner is the latest."""

import pytest
from bluesky import RunEngine
from bluesky.preprocessors import plan_mutator
from bluesky.utils import Msg, RunEngineInterrupted, single_gen
from catalog.recording import documents_of, learn_lightly, lightly
from homemade import Driver, Sensor
from rigs import ACTUATOR

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, latest_learner
from alpha_ilc_bluesky.core import AlphaILC, CaptureError, DivergenceError
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms, verify_waveforms


def stop_after(catalog, trials, stage):
    """Pause a learning run when it has taken some trials, and end it with ``RE.stop()``."""
    engine, taken = RunEngine(context_managers=[]), []
    engine.subscribe(lightly(catalog))
    engine.subscribe(lambda name, doc: taken.append(name))

    def pause(msg):
        if msg.command == "checkpoint" and "start" in taken and taken.count("event") == trials:
            return single_gen(Msg("pause")), None
        return None, None

    plan = learn_waveforms(*simulated_rig(), [30] * 8, AlphaILC(ACTUATOR), md={"stage": stage})
    with pytest.raises(RunEngineInterrupted):
        engine(plan_mutator(plan, pause))
    return engine.stop()[0]


def test_a_finished_run_is_preferred_to_later_ones_that_were_stopped(catalog):
    stop_after(catalog, 0, "latest")
    with pytest.raises(CatalogError, match="no successful learning run"):
        latest_learner(catalog, stage="latest")

    plan = learn_waveforms(
        *simulated_rig(), [30] * 9, AlphaILC(ACTUATOR), target_rms=5e-8, md={"stage": "latest"}
    )
    finished = documents_of(plan, lightly(catalog))[0][1]["uid"]
    stopped = stop_after(catalog, 1, "latest")
    runs = find_runs(catalog, stage="latest")
    assert list(runs["status"]) == ["stopped", "success", "stopped"]
    assert list(runs["trials"]) == [1, 2, 0]
    learner = latest_learner(catalog, stage="latest")
    assert (learner.source, learner.updates, learner.simulated) == (finished, 2, True)

    with pytest.warns(RuntimeWarning, match="stopped short"):
        assert latest_learner(catalog, stage="latest", since=runs["time"][0]).source == stopped
    with pytest.raises(CatalogError, match="simulated=False"):
        latest_learner(catalog, stage="latest", simulated=False)


def test_a_rehearsal_is_told_from_a_run_on_a_real_driver(catalog):
    driver = Driver()
    real = learn_lightly(catalog, rig=(driver, Sensor(driver)), stage="both")[0][1]["uid"]
    learn_lightly(catalog, stage="both")
    listed = find_runs(catalog, stage="both")[["simulated", "driver"]]
    assert listed.to_numpy().tolist() == [[True, "piezo_driver"], [False, "generator"]]
    assert latest_learner(catalog, stage="both").simulated
    learner = latest_learner(catalog, stage="both", simulated=False)
    assert (learner.source, learner.simulated, learner.driver) == (real, False, "generator")


def test_a_learner_that_shook_the_stage_is_passed_over_until_it_is_verified(catalog):
    def verify(rig):
        return documents_of(verify_waveforms(*rig, [30], learner, repeats=2), lightly(catalog))

    learner, rough = AlphaILC(ACTUATOR), {"preset": "ideal", "ripple": 2.5e-7}
    older = learn_lightly(catalog, stage="shaken")[0][1]["uid"]
    learn_lightly(catalog, learner=learner, rig=simulated_rig(**rough), schedule=[30] * 3, stage="shaken")
    with pytest.raises(DivergenceError):
        verify(simulated_rig("ideal", ripple=1e-8))
    blind = simulated_rig(**rough)  # a failure that says nothing of the tables
    blind[0].stepper.inject("empty", times=9)
    with pytest.raises(CaptureError):
        verify(blind)
    with pytest.warns(RuntimeWarning, match=f"{learner.source[:8]} is passed over: its tables shook"):
        assert latest_learner(catalog, stage="shaken").source == older
    verify(simulated_rig(**rough))
    assert latest_learner(catalog, stage="shaken").source == learner.source
