"""Limits inside the update, and the divergence guard."""

from dataclasses import replace

import numpy as np
import pytest
from rigs import ACTUATOR, LIMITS, SCHEDULE, capture, even_angles, ripple, tables, train
from scipy.optimize import minimize

from alpha_ilc_bluesky.core import (
    AdaptiveILC,
    AlphaILC,
    DivergenceError,
    DriveLimits,
    FourierBasis,
    Weights,
    standard_waveforms,
)
from alpha_ilc_bluesky.sim import SimulatedStepper

LAWS = [AlphaILC, AdaptiveILC]
TIGHT = [DriveLimits((-90, 90), (0, 150), 5e5), DriveLimits((-150, 150), (0, 150), 6.2e4)]


@pytest.mark.parametrize("limits", TIGHT)
def test_the_constrained_update_is_the_constrained_optimum(limits):
    """Against SLSQP on a problem that is set up here from the geometry alone."""
    alpha, grid = even_angles(), np.linspace(0, 2 * np.pi, 1025)

    def functions(a):
        return np.column_stack([a, np.sin(a), np.cos(a) - 1, np.sin(2 * a), np.cos(2 * a) - 1])

    def shears(theta):
        u = functions(grid) @ theta
        x = np.clip((grid[:-1] - np.array([[4], [1]]) * np.pi / 3) / (np.pi / 3), 0, 1)
        return standard_waveforms(ACTUATOR).tables[2:] + u[:-1] - u[-1] * (10 * x**3 - 15 * x**4 + 6 * x**5)

    def headroom(theta):
        volts = shears(theta)
        steps, most = np.roll(volts, -1, axis=1) - volts, limits.slew / (30 * 1024)
        return np.concatenate(
            [limits.shear[1] - volts, volts - limits.shear[0], most - steps, most + steps]
        ).ravel()

    ideal = np.array([8.0, 5.0, -3.0, 2.0, 4.0])
    best = minimize(
        lambda theta: np.trapezoid((functions(grid) @ (theta - ideal)) ** 2, grid) / 1e3,
        np.zeros(5),
        method="SLSQP",
        constraints={"type": "ineq", "fun": headroom},
        options={"ftol": 1e-13, "maxiter": 300},
    ).x
    learner = AlphaILC(ACTUATOR, FourierBasis(2), Weights.from_gain(1, 1e-8), limits=limits)
    assert learner.update(alpha, 3e-7 * alpha - 1e-8 * functions(alpha) @ ideal, 30).constrained
    assert headroom(ideal).min() < 0
    np.testing.assert_allclose(learner.waveforms(30).tables[2:], shears(best), atol=0.05)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("limits", TIGHT)
def test_learning_against_a_limit_keeps_it_and_equal_shear_speeds(law, limits):
    stepper, learner = SimulatedStepper("harsh"), law(ACTUATOR, limits=limits)
    before = ripple(stepper, learner, 30)
    for _ in range(6):
        (result,) = train(stepper, learner, [30])
        played = learner.waveforms(30)
        limits.check(played, 30)
        both = (played.clamp1 > 0) & (played.clamp2 > 0)
        np.testing.assert_allclose(*np.diff(played.tables[2:])[:, both[1:] & both[:-1]], atol=1e-9)
    assert result.constrained
    assert ripple(stepper, learner, 30) < 0.8 * before
    limits.check(tables(learner, 32), 32)  # faster than it learned


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("schedule", [[30] * 40, SCHEDULE * 2, list(np.linspace(30, 32, 40))])
def test_a_delay_of_1_ms_ends_in_the_guard_with_the_best_state(law, schedule):
    for seed in range(3):
        stepper, learner = SimulatedStepper("paper", seed, delay=1e-3), law(ACTUATOR, limits=LIMITS)
        seen = []
        with pytest.raises(DivergenceError, match=r"h0.*delay.*basis"):
            for frequency in schedule:
                played = tables(learner, 30)
                seen.append((train(stepper, learner, [frequency])[0].rms_samples, played))
        assert tables(learner, 30) == min(seen, key=lambda entry: entry[0])[1]


def test_a_gain_past_the_reported_range_ends_in_the_guard():
    learner = AlphaILC(ACTUATOR, weights=Weights.from_gain(1, 1e-8))
    stepper = SimulatedStepper("ideal", gain=1.0, ripple=2e-8)
    with pytest.raises(DivergenceError):
        for _ in range(30):
            alpha, position = capture(stepper, learner, 30)
            learner.update(alpha, position + 1.2e-8 * learner.correction(alpha, 30), 30)


@pytest.mark.parametrize("law", LAWS)
def test_ripple_that_buys_a_truer_speed_at_the_limits_does_not_trip_it(law):
    actuator = replace(ACTUATOR, h0=8e-8, clamp_on=34, clamp_off=4)
    stepper = SimulatedStepper("harsh", h0=8e-8, touch=7, grip=31, gain=0.6)
    results = train(stepper, law(actuator, limits=DriveLimits.four_phase((-10, 45), 5e4)), [30] * 12)
    assert results[-1].constrained and results[-1].rms_samples < 0.6 * results[0].rms_samples


@pytest.mark.parametrize("law", LAWS)
def test_abrupt_changes_and_a_long_stay_at_the_noise_floor_do_not_trip_it(law):
    stepper, learner = SimulatedStepper("harsh", wander=2e-9), law(ACTUATOR)
    for _ in range(10):
        train(stepper, learner, [30] * 25 + [-30, 30, 20, 40] * 3)
        stepper.realign()
    assert learner.updates == 370
