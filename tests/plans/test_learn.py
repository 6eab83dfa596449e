import json
import re
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import homemade
import numpy as np
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from ophyd.sim import SynSignal
from rigs import ACTUATOR, SCHEDULE, Documents

from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC, DriveLimits, load_learner
from alpha_ilc_bluesky.devices import PiezoDriver, PositionSensor, simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms, prepare_learning


def test_the_papers_experiment(RE):
    documents, learner = Documents(), AlphaILC(ACTUATOR)
    driver, sensor = simulated_rig()
    uid = RE(learn_waveforms(driver, sensor, SCHEDULE, learner), documents).plan_result
    rms = documents.column("ilc_rms")
    assert rms[0] / rms[15] >= 35
    assert documents.column("ilc_frequency").tolist() == SCHEDULE
    assert documents.column("ilc_n_samples").tolist() == [10_000 // f for f in SCHEDULE]
    assert uid == documents.last("start")["uid"] == learner.source
    assert (driver.stepper.walks, driver.stepper.largest_jump, learner.updates) == (24, 0, 24)
    assert isinstance(driver, PiezoDriver) and isinstance(sensor, PositionSensor)


@pytest.mark.parametrize("law", [AlphaILC, AdaptiveILC])
def test_each_event_pairs_a_capture_with_the_input_that_produced_it(RE, law):
    documents, schedule = Documents(), [30, (25, 35), -20, -20]
    RE(learn_waveforms(*simulated_rig(), schedule, law(ACTUATOR), steps=2), documents)
    replay = load_learner(documents.last("start")["ilc_learner_json"])
    keys = documents.last("descriptor")["data_keys"]
    for frequency, event in zip(schedule, documents.events(), strict=True):
        assert all(list(np.shape(value)) == keys[key]["shape"] for key, value in event.items())
        count = event["ilc_n_samples"]
        assert np.isnan(event["ilc_position"][count:]).all()
        result = replay.update(event["ilc_angle"][:count], event["ilc_position"][:count], frequency)
        assert result.rms == event["ilc_rms"]
        assert np.array_equal(result.input, event["ilc_input"])
        assert np.array_equal(replay.state, event["ilc_state"])
        # Shear 1 carries the mover from angle 0, so it must show that input.
        played = event["ilc_shear1"][:400:4] - event["ilc_shear1"][0] - 30 * result.angles[:100]
        np.testing.assert_allclose(played, result.input[:100], atol=1e-7)


@pytest.mark.parametrize("with_angles", [False, True])
@pytest.mark.parametrize("law", [AlphaILC, AdaptiveILC])
def test_devices_written_from_the_contract_alone_learn(RE, law, with_angles):
    documents, driver = Documents(), homemade.Driver()
    RE(learn_waveforms(driver, homemade.Sensor(driver, with_angles), SCHEDULE[:16], law(ACTUATOR)), documents)
    rms = documents.column("ilc_rms")
    assert rms[0] / rms[15] >= 35
    assert documents.column("ilc_accepted").all()


def test_the_start_document_is_plain_json_with_md_on_top(RE):
    documents = Documents()
    md = {"stage": "x", "plan_name": "mine", "offsets": np.arange(2), "log": Path("a"), "t": np.float32(2)}
    learner = {"kind": "AlphaILC", "actuator": {"h0": 1e-8, "slope": 3e-7}}
    RE(learn_waveforms(*simulated_rig(), np.array([30, 35]), learner, steps=np.int64(1), md=md), documents)
    start = documents.last("start")
    assert json.loads(json.dumps(start, allow_nan=False)) == start
    assert (start["plan_name"], start["offsets"], start["ilc_format"], start["num_points"]) == (
        "mine",
        [0, 1],
        3,
        2,
    )
    assert start["ilc_learner"]["weights"]["change"] == 4.7e-17
    assert documents.last("descriptor")["data_keys"]["ilc_rms"]["units"] == "m"


def test_detectors_and_a_target(RE):
    documents, counts = Documents(), iter(range(99))
    detector = SynSignal(lambda: next(counts), name="diode")
    plan = learn_waveforms(
        *simulated_rig(), [30] * 20, AlphaILC(ACTUATOR), detectors=[detector], target_rms=5e-9
    )
    RE(plan, documents)
    rms = documents.column("ilc_rms")
    assert rms[-1] <= 5e-9 < rms[-2]
    assert np.diff(documents.column("diode")).tolist() == [1] * (len(rms) - 1)
    assert documents.last("stop")["exit_status"] == "success"


def test_best_effort_callback_shows_the_rms(RE, capsys):
    callback = BestEffortCallback()
    callback.disable_plots()
    RE(learn_waveforms(*simulated_rig(), [30], AlphaILC(ACTUATOR)), callback)
    assert "ilc_rms" in (out := capsys.readouterr().out) and re.search(r"\| +0\.000000\d*[1-9]", out)


def test_the_stub_in_a_plan_of_ones_own(RE):
    documents, learner = Documents(), AlphaILC(ACTUATOR)

    def plan():
        learning = yield from prepare_learning(*simulated_rig(), [20, 30], learner)

        @bpp.run_decorator(md=learning.md)
        def inner():
            while (yield from learning.trial(30)).rms > 5e-9:
                yield from bps.null()
            yield from learning.trial(20)
            yield from learning.trial(21)

        yield from inner()

    with pytest.raises(ValueError, match="21 Hz was not checked"):
        RE(plan(), documents)
    assert documents.column("ilc_iteration").tolist() == list(range(learner.updates))
    assert learner.updates > 3 and learner.source == documents.last("start")["uid"]
    assert RE.rewindable


@pytest.mark.parametrize(
    ("frequencies", "options", "message"),
    [
        ([], {}, "frequencies is empty"),
        (30, {}, "frequencies is 30; give a list"),
        ([30, 0], {}, r"frequencies\[1\] is 0 Hz; give a positive"),
        ([30, 30, np.nan], {}, r"frequencies\[2\] is nan; give a finite"),
        ([30, "35"], {}, r"frequencies\[1\] is '35'"),
        ([30, 300], {}, "300.0 Hz is too high for a sample rate of 10000 Hz.*lower the frequency"),
        ([30, 1e9], {}, "too high"),
        ([30, 1e-3], {}, "10000000 samples.*limit of 200000"),
        (range(1, 10**12), {}, "more than 100000 entries"),
        ([30], {"steps": 1.5}, "steps is 1.5"),
        ([30], {"target_rms": -1}, "target_rms is -1"),
        ([30], {"timeout": None}, "timeout is None"),
        ([30], {"md": {"ilc_format": 7}}, "ilc_format"),
        ([30], {"md": {"gap": float("nan")}}, r"md\['gap'\] is nan"),
        ([30], {"md": {"a.b": 1}}, "has the key .a.b."),
        ([30], {"slope": 7e-7}, "shear1 reaches .* V.*-150 to 150 V; lower the slope"),
        ([30, 100], {"slew": 1e5}, "slews at .* at 100 Hz.*below 5.* Hz"),
    ],
)
def test_a_bad_request_is_refused_before_anything_moves(RE, frequencies, options, message):
    options, documents = dict(options), Documents()
    driver, sensor = simulated_rig(drive_limits=DriveLimits((-150, 150), (0, 150), options.pop("slew", 1e6)))
    learner = AlphaILC(Actuator(1e-8, options.pop("slope", 3e-7)))
    with pytest.raises(ValueError, match=message):
        RE(learn_waveforms(driver, sensor, frequencies, learner, **options), documents)
    assert driver.stepper.outputs is None and not documents


def test_swapped_devices_are_named(RE):
    driver, sensor = simulated_rig()
    with pytest.raises(TypeError, match=r"piezo_sensor.*cannot be the driver.*angle"):
        RE(learn_waveforms(sensor, driver, [30], AlphaILC(ACTUATOR)))


def test_subscribers_find_numpy_as_it_was(RE):
    seen = []
    plan = learn_waveforms(*simulated_rig(), [30], AlphaILC(ACTUATOR))
    RE(plan, {"event": lambda *_: seen.append(np.get_printoptions())})
    assert seen == [np.get_printoptions()]


def test_the_stub_names_each_run_that_it_teaches_in(RE):
    documents, learner, sources = Documents(), AlphaILC(ACTUATOR), []

    def plan():
        learning = yield from prepare_learning(*simulated_rig(), [30], learner)
        for _ in range(2):
            yield from bpp.run_wrapper(bpp.pchain(learning.trial(30), learning.trial(30)), md=learning.md)
            sources.append(learner.source)

    assert list(RE(plan(), documents).run_start_uids) == sources
    assert [name for name, _ in documents] == ["start", "descriptor", "event", "event", "stop"] * 2
