"""Four-phase wiring, judged at the terminals by arithmetic that is written out here."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import ACTUATOR, LIMITS, even_angles, ripple, tables, train
from scipy.optimize import minimize

from alpha_ilc_bluesky.core import (
    Actuator,
    AdaptiveILC,
    AlphaILC,
    DriveLimits,
    FourierBasis,
    Weights,
    load_learner,
    standard_waveforms,
)
from alpha_ilc_bluesky.sim import SimulatedStepper

BIMORPH = Actuator(8e-8, 3e-7, clamp_on=34, clamp_off=4)
PHASES = DriveLimits.four_phase((-10, 45), slew=5e4)
STANDARD = standard_waveforms(BIMORPH)


def phases(volts):
    clamp1, clamp2, shear1, shear2 = volts
    return np.array([clamp1 + shear1, clamp1 - shear1, clamp2 + shear2, clamp2 - shear2])


def slews(volts, frequency):
    return np.abs(np.roll(volts, -1, axis=1) - volts) * volts.shape[1] * abs(frequency)


@st.composite
def tight_limits(draw):
    """Ranges that differ from phase to phase, and a slew, all of which the standard tables only just fit."""
    volts = phases(STANDARD.tables)
    spare = np.reshape(draw(st.lists(st.floats(0.001, 2), min_size=8, max_size=8)), (2, 4))
    ranges = np.column_stack([volts.min(axis=1) - spare[0], volts.max(axis=1) + spare[1]])
    return DriveLimits.four_phase(ranges, draw(st.floats(1.001, 2)) * slews(volts, 30).max())


def test_each_output_is_a_clamp_plus_or_minus_a_shear():
    assert PHASES.to_terminals([30, 5, 2, -1]).tolist() == [32, 28, 4, 6]
    assert PHASES.from_terminals([32, 28, 4, 6]).tolist() == [30, 5, 2, -1]
    assert LIMITS.to_terminals([30, 5, 2, -1]).tolist() == LIMITS.from_terminals([30, 5, 2, -1]).tolist()
    assert LIMITS.to_terminals([30, 5, 2, -1]).tolist() == [30, 5, 2, -1]
    assert PHASES.ranges == ((-10, 45),) * 4 and LIMITS.ranges == ((0, 150),) * 2 + ((-150, 150),) * 2


@given(
    limits=tight_limits(),
    law=st.sampled_from([AlphaILC, AdaptiveILC]),
    frequency=st.sampled_from([30, -30]),
    seed=st.integers(0, 999),
)
def test_no_phase_leaves_its_range_and_one_pair_always_holds(limits, law, frequency, seed):
    rng, learner = np.random.default_rng(seed), law(BIMORPH, limits=limits)
    alpha = np.sign(frequency) * even_angles()
    wiggle = np.sin(np.outer(alpha, rng.integers(1, 12, 3)) + rng.uniform(0, 6, 3)) @ rng.uniform(0, 6e-8, 3)
    learner.update(alpha, rng.uniform(0.65, 1.3) * BIMORPH.slope * alpha + wiggle, frequency)
    played = tables(learner, frequency)
    assert played != STANDARD
    volts, (low, high) = phases(played.tables), np.transpose(limits.phases)
    assert (volts.min(axis=1) >= low).all() and (volts.max(axis=1) <= high).all()
    assert slews(volts, frequency).max() <= limits.slew
    pairs = phases(played.at(np.linspace(0, 2 * np.pi, 5000))).reshape(2, 2, -1).mean(axis=1)
    np.testing.assert_allclose(pairs.max(axis=0), BIMORPH.clamp_on, atol=1e-3)


@pytest.mark.parametrize(
    "limits",
    [
        DriveLimits.four_phase([(-7, 45), (-10, 40.3), (-10, 41), (-6.2, 45)], 5e4),
        DriveLimits.four_phase((-20, 60), 1.1e4),
    ],
)
def test_the_update_is_the_best_that_the_phases_allow(limits):
    """Against SLSQP, on a problem that is set up here from the geometry alone."""
    actuator = replace(BIMORPH, table_size=256)
    alpha, grid, standard = even_angles(), np.linspace(0, 2 * np.pi, 257), standard_waveforms(actuator).tables

    def functions(a):
        return np.column_stack([a, np.sin(a), np.cos(a) - 1, np.sin(2 * a), np.cos(2 * a) - 1])

    def outputs(theta):
        u = functions(grid) @ theta
        x = np.clip((grid[:-1] - np.array([[4], [1]]) * np.pi / 3) / (np.pi / 3), 0, 1)
        return phases([*standard[:2], *standard[2:] + u[:-1] - u[-1] * (10 * x**3 - 15 * x**4 + 6 * x**5)])

    def headroom(theta):
        volts, (low, high) = outputs(theta), np.transpose(limits.phases)[..., None]
        steps, most = np.roll(volts, -1, axis=1) - volts, limits.slew / (30 * 256)
        return np.concatenate([high - volts, volts - low, most - steps, most + steps]).ravel()

    ideal = np.array([1.0, 0.6, -0.4, 0.3, 0.5])
    best = minimize(
        lambda theta: np.trapezoid((functions(grid) @ (theta - ideal)) ** 2, grid) / 10,
        np.zeros(5),
        method="SLSQP",
        constraints={"type": "ineq", "fun": headroom},
        options={"ftol": 1e-13, "maxiter": 300},
    ).x
    learner = AlphaILC(actuator, FourierBasis(2), Weights.from_gain(1, 8e-8), limits=limits)
    assert learner.update(alpha, 3e-7 * alpha - 8e-8 * functions(alpha) @ ideal, 30).constrained
    np.testing.assert_allclose(phases(learner.waveforms(30).tables), outputs(best), atol=0.01)


@pytest.mark.parametrize("law", [AlphaILC, AdaptiveILC])
def test_four_phases_learn_as_well_as_clamps_and_shears(law):
    left, roomy = [], Actuator(1e-7, 2.5e-7, clamp_on=35, clamp_off=5)
    legs = {"h0": 1e-7, "touch": 8, "grip": 32}
    for actuator, limits, effects in ((ACTUATOR, LIMITS, {}), (roomy, PHASES, legs)):
        stepper, learner = SimulatedStepper("harsh", **effects), law(actuator, limits=limits)
        train(stepper, learner, [30] * 10)
        left.append(ripple(stepper, learner, 30))
    assert left[1] < 1.25 * left[0] < 4e-9


def test_a_stored_learner_keeps_its_wiring():
    limits = DriveLimits.four_phase([(-10, 45), (-9, 44), (-8, 43), (-7, 42)], 5e4)
    stored = json.loads(json.dumps(AdaptiveILC(BIMORPH, limits=limits).to_dict()))
    assert load_learner(stored).limits == limits


def test_the_slope_that_the_message_offers_fits():
    with pytest.raises(ValueError, match=r"phase1[ab] reaches .* -10 to 45 V; lower the slope to 69% "):
        PHASES.check(standard_waveforms(replace(BIMORPH, slope=6e-7)), 30)
    PHASES.check(standard_waveforms(replace(BIMORPH, slope=0.69 * 6e-7)), 30)
    with pytest.raises(ValueError, match="phase"):
        PHASES.check(standard_waveforms(replace(BIMORPH, slope=0.70 * 6e-7)), 30)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DriveLimits.four_phase((45, -10), 1), "low below high"),
        (lambda: DriveLimits.four_phase(48, 1), "phases is 48"),
        (lambda: DriveLimits.four_phase([(0, 48)] * 2, 1), "or four such pairs"),
        (lambda: DriveLimits.four_phase([(0, 48)] * 3 + [(0, np.nan)], 1), "phase2b is nan"),
        (lambda: PHASES.to_terminals([1, 2, 3]), r"shape \(3,\)"),
        (lambda: PHASES.check(standard_waveforms(ACTUATOR), 30), "phase1a reaches .*clamp_on"),
        (lambda: PHASES.check(STANDARD, 200), "phase.. slews .* below 138"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
