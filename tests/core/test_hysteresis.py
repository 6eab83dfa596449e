"""The hysteresis model against a sample-by-sample one and closed forms; its inverse, its fit and its JSON."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import ACTUATOR, LIMITS

from alpha_ilc_bluesky.core import (
    AdaptiveILC,
    CaptureError,
    DriveLimits,
    Hysteresis,
    load_learner,
    standard_waveforms,
)
from alpha_ilc_bluesky.core.drive import ShearModel
from alpha_ilc_bluesky.core.lines import average_down, fit_sweep, judged, sweep_angle, sweep_walk

MODEL = ShearModel(
    1.5e-6,
    centre=5.0,
    swing=160.0,
    plays=((0, 0.7), (0.04, 0.2), (0.15, 0.15), (0.3, 0.1)),
    bend=(-0.05, 0.1),
    lags=((1e-3, 0.01), (0.03, 0.012), (1.0, 0.0), (30.0, 0.02)),
)
TABLES = standard_waveforms(ACTUATOR)


def wandering(seed, count=300):
    """Voltages with many turns, and some rests."""
    rng = np.random.default_rng(seed)
    return 70 * np.sin(np.cumsum(rng.normal(0, 0.15, count) * (rng.random(count) > 0.2)))


def one_sample_at_a_time(model, volts, interval):
    """The model's equations in a plain loop, from a relaxed state at the first voltage."""
    inputs = (volts - model.centre) / model.swing
    plays, lagged, before, displacements = [inputs[0]] * len(model.plays), None, None, []
    for u in inputs:
        plays = [min(max(z, u - r), u + r) for z, (r, _) in zip(plays, model.plays, strict=True)]
        z = sum(z * w for z, (_, w) in zip(plays, model.plays, strict=True))
        b = z + model.bend[0] * z**2 + model.bend[1] * z**3
        if lagged is None:
            lagged, before = [b] * len(model.lags), b
        for index, (tau, _) in enumerate(model.lags):  # the solution of τ·ẋ + x = b, for a b that ramps
            trail = tau * (b - before) / interval
            lagged[index] = b - trail + (lagged[index] - before + trail) * math.exp(-interval / tau)
        before = b
        displacements.append(b + sum(x * c for x, (_, c) in zip(lagged, model.lags, strict=True)))
    return model.stroke * np.array(displacements)


@given(st.integers(0, 999), st.sampled_from([1e-5, 1e-3, 0.5]), st.integers(1, 299))
def test_the_model_agrees_with_a_loop_wherever_it_is_interrupted(seed, interval, cut):
    volts = wandering(seed)
    first, state = MODEL.follow(MODEL.relaxed(volts[0]), volts[:cut], interval)
    second, _ = MODEL.follow(state, volts[cut:], interval)
    assert np.append(first, second) == pytest.approx(one_sample_at_a_time(MODEL, volts, interval), abs=1e-11)


@given(st.integers(0, 999), st.sampled_from([1e-7, 1e-4, 10.0]), st.sampled_from([1, 3]))
def test_the_inverse_is_exact_from_any_state_and_past_the_measured_swing(seed, interval, scale):
    state = MODEL.follow(MODEL.relaxed(0.0), wandering(seed + 1), 1e-3)[1]
    volts = scale * wandering(seed)
    assert MODEL.invert(state, MODEL.follow(state, volts, interval)[0], interval) == pytest.approx(
        volts, abs=1e-6
    )


def test_a_step_creeps_on_at_rest():
    model = ShearModel(1e-8, lags=((2.0, 0.1),))
    state = model.follow(model.relaxed(0.0), np.array([100.0]), 1e-9)[1]
    assert model.displacement(model.rested(state, 3.0)) == pytest.approx(1e-6 * (1.1 - 0.1 * math.exp(-1.5)))


@pytest.mark.parametrize("sign", [1, -1])
def test_steady_walking_is_what_many_steps_come_to(sign):
    model, table = replace(MODEL, lags=MODEL.lags[:2]), TABLES.shear1
    walked = model.follow(model.relaxed(0.0), np.tile(table[::sign], 12), 1 / (20 * len(table)))[0]
    assert model.periodic(table, 20 * sign) == pytest.approx(walked[-len(table) :][::sign], abs=2e-11)


def test_the_loop_is_as_wide_as_stated():
    model = replace(MODEL, lags=(), bend=(0, 0))
    volts, metres = model.loop()
    assert volts[[64, 192]] == pytest.approx([5, 5])
    assert (metres[192] - metres[64]) / model.stroke == pytest.approx(model.loop_width)


def dahl(volts):
    """A loop of another kind than the model's: the gain recovers exponentially after each turn."""
    state, lost = 0.0, []
    for change in np.diff(volts, prepend=volts[0]):
        state += (np.sign(change) - state) * -math.expm1(-abs(change) / 30)
        lost.append(state)
    return 1e-8 * (volts - 12 * np.array(lost))


def sweep(limits=LIMITS, actuator=ACTUATOR, shear=0):
    angle = sweep_angle(actuator, shear)
    tables = standard_waveforms(actuator)
    return sweep_walk(actuator, limits, tables, shear, angle, tables.at(angle))


def test_the_fit_finds_a_known_model_through_noise_drift_and_a_reversed_sensor():
    walk, true = sweep(), replace(MODEL, lags=tuple((10.0**k, 0.01) for k in range(-3, 2)))
    positions = 2.5e-3 - one_sample_at_a_time(true, walk.volts[2], walk.times[1]) + 5e-9 * walk.times
    positions += np.random.default_rng(0).normal(0, 1e-9, len(positions))
    positions[::97] = np.nan
    found = fit_sweep(replace(ACTUATOR, sensor_sign=-1), 0, walk, walk.times, positions)
    assert found.misfit < 1.5e-9 < 30e-9 < found.linear_misfit
    assert found.creep == pytest.approx(true.creep, rel=0.1)
    volts = np.append([70, -70], wandering(1))
    assert np.std(one_sample_at_a_time(found, volts, 0.01) - one_sample_at_a_time(true, volts, 0.01)) < 3e-9
    assert not judged([found, found]).problem


def test_a_loop_of_another_kind_is_mostly_explained_and_a_poor_fit_is_not_used():
    walk = sweep()
    found = fit_sweep(ACTUATOR, 0, walk, walk.times, dahl(walk.volts[2]))
    assert found.misfit < found.linear_misfit / 5
    shaken = fit_sweep(ACTUATOR, 0, walk, walk.times, dahl(walk.volts[2]) + 1e-7 * np.sin(80 * walk.times))
    assert judged([found, shaken]).problem.startswith("shear 2's model leaves 4.")
    with pytest.raises(CaptureError, match="did not follow"):
        fit_sweep(ACTUATOR, 0, walk, walk.times, 1e-7 * np.sin(80 * walk.times))


@pytest.mark.parametrize("shear", [0, 1])
def test_a_sweep_keeps_to_tight_four_phase_limits_and_ends_where_it_began(shear):
    limits = DriveLimits.four_phase((-80, 210), 2e3)
    walk = sweep(limits, shear=shear)
    limits.check_walk(walk)
    assert walk.volts[:, -1] == pytest.approx(walk.volts[:, 0])
    assert walk.volts[:2, 0].tolist() == [[150, 0], [0, 150]][shear]
    assert np.ptp(walk.volts, axis=1) == pytest.approx(120 * np.eye(4)[2 + shear], abs=0.2)


@pytest.mark.parametrize("hysteresis", [None, Hysteresis((MODEL, MODEL)), Hysteresis(problem="no room")])
def test_the_model_travels_with_the_learner(hysteresis):
    learner = AdaptiveILC(ACTUATOR)
    learner.hysteresis = hysteresis
    assert load_learner(json.dumps(learner.to_dict())).hysteresis == hysteresis


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plays": [[0.1, 1]]}, "begin with"),
        ({"plays": [[0, 1], [0.1, -2]]}, "negative"),
        ({"lags": [[0, 0.01]]}, "time constants"),
        ({"bend": [2, 0]}, "falls"),
        ({"stroke": math.nan}, "stroke"),
        ({"width": 1}, "malformed"),
    ],
)
def test_a_model_with_no_inverse_is_refused(changes, message):
    values = Hysteresis((MODEL, MODEL)).to_dict()
    values["shears"][1] |= changes
    with pytest.raises(ValueError, match=message):
        Hysteresis.from_dict(values)


def test_averaging_down_keeps_a_straight_line_straight():
    times = np.arange(1003.0)
    positions = np.where(times % 50 == 7, np.nan, 3 * times)
    fewer, means = average_down(times, positions, 100)
    assert len(fewer) == 92
    assert means == pytest.approx(3 * fewer)
