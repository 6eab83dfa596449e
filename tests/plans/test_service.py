"""Verifying a stage in service, and commissioning it only as far as it needs."""

import functools
import time

import pytest
from bluesky import RunEngine
from rigs import ACTUATOR, Documents, ripple

from alpha_ilc_bluesky.catalog import latest_learner, load_run, open_catalog
from alpha_ilc_bluesky.core import AdaptiveILC, Walk, load_learner, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import commission, commission_if_needed, learn_waveforms, verify_stage
from alpha_ilc_bluesky.report import judge

FAULTS = {
    "": lambda stepper: None,
    "step length": lambda stepper: stepper.adjust(gain=0.98),
    "ripple": lambda stepper: stepper.realign(),
    "resonance": lambda stepper: stepper.adjust(
        modes=[(0.95 * f, *rest) for f, *rest in stepper.model.modes]
    ),
    "vibration": lambda stepper: stepper.adjust(vibration=20e-9),
}


@functools.cache
def commissioned():
    plan = commission(*simulated_rig("walker"), ACTUATOR, frequencies=[30])
    return RunEngine(call_returns_result=True)(plan).plan_result.to_dict()


def stage(fault):
    """Return the same walker on another day, back where its commissioning began, and its learner."""
    driver, sensor = simulated_rig("walker")
    FAULTS[fault](driver.stepper)
    return driver, sensor, load_learner(commissioned())


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_and_nothing_is_learned(RE, fault, capsys):
    documents, (driver, sensor, learner) = Documents(), stage(fault)
    before, state, began = learner.service, learner.state, time.time()
    health = RE(verify_stage(driver, sensor, learner), documents).plan_result
    assert health.cause == fault and str(health) in capsys.readouterr().out
    assert health.gain == pytest.approx(
        0.98 if fault == "step length" else 1, abs=0.03 if fault == "ripple" else 0.004
    )
    assert learner.state is state and learner.service.ripples == before.ripples
    assert learner.service.verified >= began and learner.service.gain == health.gain
    run = load_run(documents)
    assert len(run.accepted) == run.start["num_points"]
    assert all(abs(trial.position[-1] - before.position) < 4 * ACTUATOR.step_length for trial in run.trials)
    assert abs(driver.stepper.position - 2.5e-3) < ACTUATOR.step_length < before.position - 2.5e-3
    if fault in ("step length", "resonance"):
        assert judge(run).limit == fault


@pytest.mark.parametrize(("steps", "travel"), [(90, None), (0, (2.47e-3, 2.505e-3))])
def test_it_does_not_go_far_or_out_of_its_travel_to_where_it_was_commissioned(RE, steps, travel):
    driver, sensor, learner = stage("")
    if steps:
        driver.stepper.walk(Walk(standard_waveforms(ACTUATOR), -30, steps))
    RE(verify_stage(driver, sensor, learner, travel=travel))
    assert driver.stepper.extent[1] < 2.505e-3 < learner.service.position


def test_an_untaught_learner_is_refused(RE):
    driver, sensor = simulated_rig()
    with pytest.raises(ValueError, match="has learned nothing"):
        RE(verify_stage(driver, sensor, AdaptiveILC(ACTUATOR)))
    assert not driver.stepper.walks


@pytest.mark.parametrize(
    ("fault", "kinds"),
    [
        ("", ["verify"]),
        ("step length", ["verify", "learn", "verify"]),
        ("ripple", ["verify", "learn", "verify"]),
        ("resonance", ["verify", "identify", "learn", "verify"]),
    ],
)
def test_only_what_is_needed_is_done(RE, fault, kinds):
    documents, (driver, sensor, learner) = Documents(), stage(fault)
    state, plan = learner.state, commission_if_needed(driver, sensor, ACTUATOR, learner)
    result = RE(plan, documents).plan_result
    done = [doc.get("ilc_kind") for name, doc in documents if name == "start"]
    assert [kind for kind in done if kind in ("verify", "identify", "learn")][: len(kinds) + 1] == kinds
    assert learner.state is state and (result is learner) == (not fault)
    assert ripple(driver.stepper, result, 30) < 3e-9 and result.nearest_learned(50) == 30


def test_vibration_is_not_commissioned_away(RE):
    driver, sensor, learner = stage("vibration")
    with pytest.raises(RuntimeError, match="would not help"):
        RE(commission_if_needed(driver, sensor, ACTUATOR, learner))


def test_a_catalog_gives_the_learner_with_its_service_record(RE, tmp_path):
    catalog, learner, (driver, sensor) = open_catalog(tmp_path), AdaptiveILC(ACTUATOR), simulated_rig("ideal")
    RE.subscribe(catalog)
    RE(learn_waveforms(driver, sensor, [30] * 8, learner, steps=2))
    assert RE(verify_stage(driver, sensor, learner)).plan_result.passed
    driver.stepper.adjust(gain=0.97)
    RE(verify_stage(driver, sensor, latest_learner(catalog)))
    service = latest_learner(catalog).service
    assert service.gain == pytest.approx(0.97, abs=1e-3) and service.verified > service.commissioned
    assert service.to_dict()["ripples"] == learner.service.to_dict()["ripples"]
