"""What the plans store, and what is read back from it."""

import json
import pickle
from dataclasses import replace

import msgpack
import msgpack_numpy
import numpy as np
import orjson
import pytest
from ophyd.sim import SynSignal
from rigs import ACTUATOR, ROOT, Documents

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC, DivergenceError, Identification, Walk, standard_waveforms
from alpha_ilc_bluesky.core.drive import Response
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.report import judge
from alpha_ilc_bluesky.runs import (
    STOPPED_SHORT,
    RawCapture,
    Record,
    RunFollower,
    Trial,
    from_documents,
    identification_record,
    outcome,
    trial_record,
)
from alpha_ilc_bluesky.runs.summary import read_identification

FORMAT_1 = ROOT / "tests/data/format1/AlphaILC.msgpack"


@pytest.fixture
def documents(RE):
    """A run of seven trials, of which the second is rejected."""
    driver, sensor = simulated_rig()
    sensor.inject("nan_block", after=1)
    RE(learn_waveforms(driver, sensor, [30] * 6, AlphaILC(ACTUATOR)), documents := Documents())
    return documents


def test_a_run_leaves_numpys_print_options_alone(RE):
    seen = []
    plan = learn_waveforms(*simulated_rig(), [30], AlphaILC(ACTUATOR))
    RE(plan, {"event": lambda *_: seen.append(np.get_printoptions())})
    assert seen == [np.get_printoptions()]


def test_a_subscriber_prints_arrays_in_full_and_with_the_users_options(RE):
    printed, detector = [], SynSignal(lambda: np.arange(3.0), name="spectrum")

    def plan():
        with np.printoptions(threshold=300, formatter={"float": "{:.1f}".format}):
            yield from learn_waveforms(*simulated_rig(), [30], AlphaILC(ACTUATOR), detectors=[detector])
            printed.append(repr(np.ones(1)))

    def show(_, event):
        printed.extend(repr(event["data"][key]) for key in ("spectrum", "ilc_input"))

    RE(plan(), {"event": show})
    assert printed == ["array([0.0, 1.0, 2.0])", printed[1], "array([1.0])"]
    assert printed[1].count("0.0") == 257


def test_only_a_records_own_arrays_get_a_short_repr_and_only_once():
    record, options = Record("primary", {"one": np.ones(2), "other": np.zeros(1)}), np.get_printoptions()
    with record.quickly_validated():
        assert repr(np.ones(2)) == "array([1., 1.])"
        assert repr(record.data) == "{'ilc_one': array(<2 values>), 'ilc_other': array(<1 values>)}"
        assert np.get_printoptions() == options
    with record.quickly_validated():  # as if nothing had validated it
        pass
    assert np.get_printoptions() == options


@pytest.mark.parametrize(
    "trip",
    [
        lambda documents: orjson.loads(orjson.dumps(documents, option=orjson.OPT_SERIALIZE_NUMPY)),
        lambda documents: msgpack_numpy.unpackb(msgpack.packb(documents, default=msgpack_numpy.encode)),
        lambda documents: pickle.loads(pickle.dumps(documents)),
    ],
    ids=["orjson", "msgpack", "pickle"],
)
def test_the_serialisers_that_sites_use_keep_every_trial(documents, trip):
    assert b"alpha_ilc_bluesky" not in pickle.dumps([doc for name, doc in documents if name == "event"])
    run = load_run(trip(list(documents)))
    assert [trial.accepted for trial in run.trials] == [True, False] + [True] * 5
    for trial, data in zip(run.trials, documents.events(), strict=True):
        np.testing.assert_array_equal(trial.position, data["ilc_position"][: data["ilc_n_samples"]])
        np.testing.assert_array_equal([trial.rms, *trial.error], [data["ilc_rms"], *data["ilc_error"]])


def test_a_follower_sees_the_same_trials_and_keeps_the_arrays_of_four(documents):
    follower, whole = RunFollower(), from_documents(documents)
    for named in documents:
        follower(*named)
    run = follower.run
    assert outcome(run) == outcome(whole) and not any(len(trial.error) for trial in run.trials)
    assert [trial.iteration for trial in (*run.early, run.latest)] == [0, 1, 2, 5]
    np.testing.assert_array_equal(run.latest.error, whole.trials[-1].error)


def test_a_listing_needs_only_scalars_and_agrees_with_the_verdict(documents):
    def scalars(doc):
        return {**doc, "data": {key: value for key, value in doc["data"].items() if np.ndim(value) == 0}}

    listed = outcome(
        from_documents((name, scalars(doc) if name == "event" else doc) for name, doc in documents)
    )
    verdict = judge(from_documents(documents))
    assert (listed["first_ripple"], listed["final_ripple"]) == (verdict.before, verdict.after)
    assert (listed["trials"], listed["accepted"], listed["status"]) == (7, 6, "success")
    assert json.loads(json.dumps(listed, allow_nan=False)) == listed


def test_a_divergence_is_stored_with_its_cause_and_its_run_up():
    walk, capture = Walk(standard_waveforms(ACTUATOR), 30, 5), RawCapture(*np.zeros((3, 10)))
    trial = Trial.of(0, walk, capture, None, DivergenceError("it shakes", cause="resonance"), run_up=3)
    data = trial_record(trial, 20).data
    assert [data[f"ilc_{key}"] for key in ("accepted", "cause", "run_up", "steps")] == [
        False,
        "resonance",
        3,
        2,
    ]


def test_an_identifications_summary_carries_the_response():
    response = Response([(450.25, 0.02, 0.7, 0.01)], band=3e3, doubts=[(10, 1e-3), (3e3, 0.1)])
    found = Identification(replace(ACTUATOR, delay=1e-4, response=response), 1e-9, 1e-11, 1e-6, "uid")
    values = {key[4:]: value for key, value in identification_record(found).data.items()}
    assert read_identification(values, ACTUATOR, "uid") == found


def test_the_stop_document_tells_a_run_that_was_stopped_short(documents):
    *rest, (_, stop) = documents
    run = from_documents([*rest, ("stop", {**stop, "reason": STOPPED_SHORT})])
    assert run.status == "stopped" and "stopped before its end" in str(judge(run))


@pytest.mark.parametrize(
    ("arguments", "points", "status"),
    [
        ({"target_rms": None}, 3, "success"),
        ({"target_rms": None}, 4, "stopped"),
        ({"target_rms": 1e-6}, 4, "success"),
        ({"target_rms": 1e-12}, 4, "stopped"),
        ({}, 4, "success"),  # a plan of the user's own
    ],
)
def test_format_1_tells_it_by_the_count(arguments, points, status):
    (_, start), *rest = load_run(FORMAT_1).documents()
    run = from_documents([("start", {**start, "plan_args": arguments, "num_points": points}), *rest])
    assert run.status == status


def test_format_1_tells_where_its_learner_was_taught():
    learner = load_run(FORMAT_1).learner
    assert (learner.simulated, learner.driver) == (True, "piezo_driver")
