"""A run read back from its documents, and learning carried on from it."""

import dataclasses
import json

import event_model
import numpy as np
import pytest
from bluesky.plans import count
from catalog.recording import assert_same, documents_of, events, learn
from ophyd import Signal
from rigs import ACTUATOR

from alpha_ilc_bluesky.catalog import CatalogError, load_run
from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, CaptureError, DivergenceError, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import identify_actuator, verify_waveforms


def test_history_trials_and_settings(documents):
    run, data = load_run(iter(documents)), events(documents)
    assert (run.kind, run.metadata, run.summary) == ("learn", {"stage": "x"}, None)
    assert list(run.history["ilc_rms"]) == [row["ilc_rms"] for row in data]
    assert "time" in run.history and "ilc_position" not in run.history
    assert [len(trial.angle) for trial in run.trials] == [row["ilc_n_samples"] for row in data]
    assert np.isfinite(run.trials[1].position).all() and np.isnan(data[1]["ilc_position"]).any()
    assert run.trials[0].waveforms == standard_waveforms(ACTUATOR)
    assert 1e4 in run.configuration["piezo_sensor"].values()
    assert [name for name, _ in run.documents()] == [name for name, _ in documents]
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.stop = None
    with pytest.raises(ValueError, match="read-only"):
        run.trials[0].position[0] = 0


def test_a_sensors_own_nans_survive_json_and_event_pages():
    driver, sensor = simulated_rig()
    driver.stepper.inject("nan_block")
    documents = learn(rig=(driver, sensor))
    paged = [("event_page", event_model.pack_event_page(d)) if n == "event" else (n, d) for n, d in documents]
    text = json.dumps(paged, default=lambda value: value.tolist())
    run = load_run(json.loads(text, parse_constant=lambda _: None))
    assert_same(events(run.documents()), events(documents))
    assert list(run.history["ilc_accepted"]) == [False, True, True]
    assert len(run.trials[0].position) == len(run.trials[1].position)
    assert np.isnan(run.trials[0].position).any()


@pytest.mark.parametrize("law", [AlphaILC, AdaptiveILC])
def test_carrying_on_equals_an_unbroken_run(law):
    unbroken, rig = law(ACTUATOR), simulated_rig()
    learn(learner=unbroken, schedule=[30, 35, 25, 28])
    run = load_run(learn(learner=law(ACTUATOR), rig=rig, schedule=[30, 35])[:-1])
    learner = run.learner
    assert (run.stop, learner.source) == (None, run.uid)
    learn(learner=learner, rig=rig, schedule=[25, 28])
    np.testing.assert_array_equal(learner.state, unbroken.state)
    assert run.learner.updates == 2


@pytest.mark.parametrize("ending", [CaptureError, DivergenceError])
def test_a_failed_run_holds_the_learner_as_the_plan_left_it(ending):
    driver, sensor = simulated_rig(delay=1e-3 if ending is DivergenceError else 0)
    if ending is CaptureError:
        driver.stepper.inject("empty", after=2, times=9)
    documents, learner = [], AlphaILC(ACTUATOR)
    with pytest.raises(ending):
        learn(lambda *r: documents.append(r), learner=learner, rig=(driver, sensor), schedule=[30] * 99)
    run = load_run(documents)
    assert run.stop["exit_status"] == "fail"
    assert len(run.trials) == len(run.history)
    assert run.learner.to_dict() == learner.to_dict()


def test_a_run_without_trials_holds_the_learner_that_it_began_with():
    learner = AlphaILC(ACTUATOR)
    learn(learner=learner)
    before = learner.state
    run = load_run(learn(learner=learner)[:1])
    assert (run.trials, run.configuration, len(run.history["ilc_rms"])) == ((), {}, 0)
    np.testing.assert_array_equal(run.learner.state, before)


def test_verification_and_identification_have_a_summary(documents):
    taught = load_run(documents)
    verified = load_run(documents_of(verify_waveforms(*simulated_rig(), [30], taught.learner, repeats=2)))
    assert (verified.kind, len(verified.summary)) == ("verify", 2)
    assert verified.learner.to_dict() == taught.learner.to_dict()
    identified = load_run(documents_of(identify_actuator(*simulated_rig("ideal"), ACTUATOR)))
    assert identified.summary["ilc_h0"].item() == pytest.approx(1e-8, rel=0.1)


def test_what_is_not_one_of_our_runs_is_refused(documents, tmp_path):
    newer = [("start", {**documents[0][1], "ilc_format": 99})]
    for source, message in [
        (documents_of(count([Signal(name="x")])), "comes from 'count'"),
        (newer, "format 99.*Upgrade"),
        (documents * 2, "several runs"),
        (documents[1:], "begin with a start"),
        ([], "begin with a start"),
        (None, "from a NoneType"),
        (tmp_path / "gone.msgpack", "No such file"),
        (tmp_path / "gone", "no catalog"),
    ]:
        with pytest.raises(CatalogError, match=message):
            load_run(source)
    with pytest.raises(CatalogError, match="one run already"):
        load_run(documents, "abc")
    assert list(tmp_path.iterdir()) == []
