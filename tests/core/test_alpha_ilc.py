import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import ACTUATOR, SCHEDULE, even_angles, ripple, train
from scipy.integrate import simpson

from alpha_ilc_bluesky.core import (
    Actuator,
    AlphaILC,
    BSplineBasis,
    FourierBasis,
    InverseQuadraticBasis,
    LearningWarning,
    Weights,
)
from alpha_ilc_bluesky.sim import SimulatedStepper

H0, SLOPE = ACTUATOR.h0, ACTUATOR.slope
ALPHA = even_angles()
FINE = np.linspace(0, 2 * np.pi, 2001)
BASES = [InverseQuadraticBasis(), FourierBasis(14), BSplineBasis(40)]


def disturbance(alpha):
    return 50e-9 * np.sin(2 * alpha + 1) + 20e-9 * np.cos(3 * alpha) + 4e-9 * alpha


def step(learner, gain=1.0, alpha=ALPHA, offset=0.0, d=disturbance):
    position = SLOPE * alpha + gain * H0 * learner.correction(alpha, 30) + d(alpha) + offset
    return learner.update(alpha, position, 30)


def test_papers_result_on_the_paper_preset():
    runs = [train(SimulatedStepper("paper", seed), AlphaILC(ACTUATOR), SCHEDULE) for seed in range(10)]
    rms = np.array([[result.rms for result in run] for run in runs])
    assert np.median(rms[:, 0] / rms[:, 15]) >= 35
    typical = np.median(rms, axis=0)
    assert typical[8] > 2 * typical[7] and typical[16] > 2 * typical[15]  # it rises at changes of frequency


@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_true_ripple_falls_with_the_gain_off(gain):
    factors = []
    for seed in range(10):
        stepper, learner = SimulatedStepper("ideal", seed, gain=gain), AlphaILC(ACTUATOR)
        before = ripple(stepper, learner, 30)
        train(stepper, learner, SCHEDULE[:15])
        factors.append(before / ripple(stepper, learner, SCHEDULE[15]))
    assert np.median(factors) >= 35


def test_rms_and_step_length_match_closed_forms():
    result = step(AlphaILC(ACTUATOR, FourierBasis(5)), d=lambda a: 30e-9 * (1 - np.cos(a)))
    assert result.rms == pytest.approx(30e-9 / np.sqrt(2), rel=1e-9, abs=0)
    assert result.rms_samples == pytest.approx(30e-9 / np.sqrt(2), rel=1e-9, abs=0)
    result = step(AlphaILC(ACTUATOR, FourierBasis(5)), d=lambda a: 1e-8 * a)
    assert result.step_length == pytest.approx(2 * np.pi * (SLOPE + 1e-8), rel=1e-9, abs=0)


@pytest.mark.parametrize("gain", [0.1, 0.5, 1.0])
def test_a_learning_gain_removes_that_share_of_the_error(gain):
    learner = AlphaILC(ACTUATOR, FourierBasis(5), Weights.from_gain(gain, H0))
    first, second = step(learner), step(learner)
    assert second.rms / first.rms == pytest.approx(1 - gain, abs=1e-9)
    assert learner.convergence().rate == pytest.approx(1 - gain, abs=1e-9)
    assert learner.convergence().gain_range == pytest.approx((0, 2 / gain))


def test_an_input_weight_leaves_the_predicted_error():
    learner = AlphaILC(ACTUATOR, FourierBasis(5), Weights(input=0.25 * H0**2))
    rms = [step(learner).rms for _ in range(25)]
    assert rms[-1] / rms[0] == pytest.approx(0.25 / 1.25, rel=1e-6)


@given(
    basis=st.sampled_from(BASES),
    depth=st.floats(0, 0.95),
    change=st.floats(0.05, 2),
    gain=st.floats(0.6, 1.5),
    seed=st.integers(0, 99),
)
def test_convergence_is_monotonic_in_the_norm_of_h(basis, depth, change, gain, seed):
    def error_weight(alpha):
        return 1 + depth * np.sin(3 * alpha)

    learner = AlphaILC(ACTUATOR, basis, Weights(error_weight, 0.0, change * H0**2))
    # A disturbance that the basis holds, so that the final correction is known.
    shape = np.linalg.lstsq(basis(FINE), disturbance(FINE + seed))[0]
    origin = basis(np.zeros(1))[0]
    shape -= (
        (origin @ shape) * (ones := np.linalg.lstsq(basis(FINE), np.ones_like(FINE))[0]) / (origin @ ones)
    )

    def distance():
        gap = learner.correction(FINE, 30) + basis(FINE) @ shape / (gain * H0)
        return np.sqrt(simpson((error_weight(FINE) + change) * gap**2, x=FINE))

    rate = learner.convergence(gain).rate
    assert rate < 1
    for _ in range(4):
        before = distance()
        step(learner, gain, d=lambda a: basis(a) @ shape)
        assert distance() <= rate * before * (1 + 1e-6) + 1e-7


def test_the_gain_range_is_tight():
    learner = AlphaILC(ACTUATOR, weights=Weights(lambda a: 1 + 0.95 * np.sin(3 * a), 0, H0**2))
    assert learner.convergence().rate == pytest.approx(0.92, abs=0.02)
    edge = learner.convergence().gain_range[1]
    assert learner.convergence(0.99 * edge).rate < 1 < learner.convergence(1.01 * edge).rate


@given(basis=st.sampled_from(BASES), offset=st.floats(-0.05, 0.05))
def test_a_position_offset_changes_nothing(basis, offset):
    plain, moved = AlphaILC(ACTUATOR, basis), AlphaILC(ACTUATOR, basis)
    assert step(moved, offset=offset).rms == pytest.approx(step(plain).rms, rel=1e-7, abs=0)
    np.testing.assert_allclose(moved.correction(FINE, 30), plain.correction(FINE, 30), atol=1e-6)


def test_a_table_weight_is_its_linear_interpolation():
    table = [1.0, 0.2, 3.0, 0.7]

    def function(alpha):
        return np.interp(alpha, np.arange(5) * np.pi / 2, [*table, table[0]])

    learners = [AlphaILC(ACTUATOR, weights=Weights(weight)) for weight in (table, function, 1.0)]
    for learner in learners:
        step(learner)
    by_table, by_function, flat = (learner.correction(FINE, 30) for learner in learners)
    np.testing.assert_allclose(by_table, by_function, atol=1e-8)
    assert np.abs(by_table - flat).max() > 0.5


def own_basis(alpha):
    return np.column_stack([alpha, *(f(k * alpha) for k in range(1, 7) for f in (np.sin, np.cos))])


@pytest.mark.parametrize("basis", [*BASES, own_basis])
@pytest.mark.parametrize(("frequency", "steps"), [(30, 1), (-30, 1), ((20, 40), 1), (30, 3), ((-40, -20), 2)])
def test_every_basis_learns_every_kind_of_walk(basis, frequency, steps):
    stepper, learner = SimulatedStepper("ideal", gain=0.9), AlphaILC(ACTUATOR, basis)
    train(stepper, learner, [frequency] * 9, steps=steps)
    assert ripple(stepper, learner, frequency) < 0.7e-9


def test_weights_that_learn_too_slowly_warn_with_a_remedy():
    with pytest.warns(LearningWarning, match=r"h0 = 1e-09.*0\.021.*from_gain"):
        AlphaILC(Actuator(1e-9, 3e-8))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Weights(error=-1), "weights.error is -1"),
        (lambda: Weights(change=float("nan")), "weights.change is nan"),
        (lambda: Weights(input=[0, -2, 0, 0]), "weights.input is -2 at angle 1.571"),
        (lambda: Weights(error=np.cos), "weights.error is -.* at angle 1.57"),
        (lambda: Weights(error=lambda a: [1, 2]), "one number for each angle"),
        (lambda: Weights.from_gain(1.5, H0), "learning gain is 1.5"),
        (lambda: AlphaILC(ACTUATOR, weights=Weights(lambda a: a > 3, 0, 0)), "undetermined"),
        (lambda: AlphaILC(ACTUATOR, lambda a: np.column_stack([a, 2 * a, a**2])), "too alike"),
        (lambda: AlphaILC(ACTUATOR, np.sin), "one row an angle"),
        (lambda: FourierBasis(10**9), "harmonics is 1e.09; give a whole number from 1 to 128"),
        (lambda: AlphaILC(Actuator(H0, SLOPE, table_size=64), FourierBasis(40)), "raise table_size"),
        (lambda: Actuator(0, SLOPE), "h0 is 0"),
        (lambda: Actuator(H0, "3e-7"), "slope is '3e-7'"),
        (lambda: Actuator(H0, SLOPE, contact1=(-0.1, 4)), "both clamps must hold at angle 0"),
        (lambda: Actuator(H0, SLOPE, contact1=(-1.1, 3)), "neither clamp"),
    ],
)
def test_bad_settings_name_the_value(make, message):
    with pytest.raises(ValueError, match=message):
        make()
