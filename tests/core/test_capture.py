import numpy as np
import pytest
from rigs import ACTUATOR, LIMITS, MASSLESS, SCHEDULE, capture, even_angles, ripple, train

from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC, CaptureError, FourierBasis, TravelError
from alpha_ilc_bluesky.sim import SimulatedStepper

LAWS = [AlphaILC, AdaptiveILC]


@pytest.mark.parametrize("law", LAWS)
def test_no_clean_trial_is_rejected(law):
    trials = 0
    for preset in MASSLESS:
        for seed in range(5):
            stepper, learner = SimulatedStepper(preset, seed), law(ACTUATOR, limits=LIMITS)
            results = train(stepper, learner, [*SCHEDULE, *[-30] * 4, *[60] * 2, *[(20, 40)] * 2])
            assert min(result.n_used for result in results) >= 0.98 * 166  # the samples at 60 Hz
            trials += len(results)
    assert trials >= 480


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("nan_block", "NaN"),
        ("gap", "gap"),
        ("short", "short"),
        ("empty", "empty"),
        ("zero_tail", "zero-filled tail"),
        ("fringe_jump", "jumps by -?3.*e-07 m.*fringe"),
        ("stuck", "stuck"),
        ("out_of_order", "out of order"),
    ],
)
def test_a_faulty_capture_is_named_and_teaches_nothing(law, fault, reason):
    for seed in range(6):
        stepper, learner = SimulatedStepper("harsh", seed), law(ACTUATOR)
        train(stepper, learner, [30] * seed)
        state = learner.state
        stepper.inject(fault)
        with pytest.raises(CaptureError, match=reason) as caught:
            train(stepper, learner, [30])
        assert not isinstance(caught.value, TravelError)
        assert np.array_equal(learner.state, state)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("where", [[0], [332], [100, 101], [7, 150, 300]])
@pytest.mark.parametrize("size", [np.nan, 5e-8, -1e-3])
def test_isolated_bad_samples_are_left_out(law, where, size):
    spoiled, sound = law(ACTUATOR), law(ACTUATOR)
    alpha, position = capture(SimulatedStepper("harsh"), sound, 30)
    sound.update(np.delete(alpha, where), np.delete(position, where), 30)
    position[where] += size
    assert spoiled.update(alpha, position, 30).n_used == 333 - len(where)
    np.testing.assert_allclose(spoiled.correction(alpha, 30), sound.correction(alpha, 30), atol=1e-9)


@pytest.mark.parametrize("padding", [0.0, np.nan])
def test_padding_after_a_whole_capture_is_dropped(padding):
    learner = AlphaILC(ACTUATOR)
    padded = (np.pad(v, (0, 700), constant_values=padding) for v in capture(SimulatedStepper(), learner, 30))
    assert learner.update(*padded, 30).n_used == 333


@pytest.mark.parametrize("at", [5, 160, 327])
def test_an_eighth_of_a_wavelength_is_a_jump_unless_it_is_declared_real(at):
    alpha, position = capture(SimulatedStepper("harsh"), AlphaILC(ACTUATOR), 30)
    position[at:] += 79e-9
    with pytest.raises(CaptureError, match="max_jump"):
        AlphaILC(ACTUATOR).update(alpha, position, 30)
    assert AlphaILC(Actuator(1e-8, 3e-7, max_jump=2e-7)).update(alpha, position, 30).n_used == 333


@pytest.mark.parametrize("effects", [{"noise": 0, "quantum": 1e-8}, {"noise": 2e-8}, {"noise": 0}])
@pytest.mark.parametrize("rate", [2e3, 2e5])
def test_coarse_noisy_and_perfect_sensors_are_no_fault(effects, rate):
    stepper, learner = SimulatedStepper("paper", **effects), AlphaILC(ACTUATOR, FourierBasis(8))
    train(stepper, learner, [30] * 8, rate=rate)
    assert ripple(stepper, learner, 30) < 15e-9


def test_a_mover_that_stalls_gradually_is_not_a_stuck_sensor():
    alpha = even_angles(2000)
    # The speed touches zero at α = π, where a 1 nm encoder then shows one value for a third of a radian.
    position = 1e-3 + np.round(ACTUATOR.slope * (alpha + np.sin(alpha)) / 1e-9) * 1e-9
    assert np.unique(position, return_counts=True)[1].max() > 80
    assert AlphaILC(ACTUATOR).update(alpha, position, 5).n_used == 2000
    position[200:300] = position[200]
    with pytest.raises(CaptureError, match="stuck"):
        AlphaILC(ACTUATOR).update(alpha, position, 5)


def test_noise_gain_is_what_noise_really_does():
    rng, alpha = np.random.default_rng(0), even_angles(60)
    results = [
        AlphaILC(ACTUATOR).update(alpha, ACTUATOR.slope * alpha + 1e-9 * rng.standard_normal(60), 30)
        for _ in range(200)
    ]
    spread = np.sqrt(np.mean([np.var(result.error) for result in results]))
    assert spread / 1e-9 == pytest.approx(results[0].noise_gain, rel=0.1)
    assert np.mean([result.noise for result in results]) == pytest.approx(1e-9, rel=0.1, abs=0)


def test_enough_samples_by_count_can_still_be_too_few():
    alpha = even_angles(33)
    with pytest.raises(CaptureError, match=r"33 samples are too few.*amplify noise"):
        AlphaILC(ACTUATOR).update(alpha, ACTUATOR.slope * alpha, 300)


@pytest.mark.parametrize(
    ("scale", "diagnosis"),
    [(-1, "reversed"), (1e6, "µm where m"), (-1e3, "reversed.*and.*mm where m"), (0.01, "barely moved")],
)
def test_wrong_travel_is_diagnosed(scale, diagnosis):
    with pytest.raises(TravelError, match=diagnosis):
        train(SimulatedStepper("harsh", sensor_scale=scale), AlphaILC(ACTUATOR), [30])


def test_the_reported_curve_of_a_long_trial_is_the_least_squares_fit_of_the_harmonics_that_it_shows():
    alpha = np.arange(1, 2001) * (16 * np.pi / 2000)
    error = 1e-9 * np.random.default_rng(0).normal(size=len(alpha)) + 2e-10 * np.sin(40 * alpha)
    result = AdaptiveILC(ACTUATOR).update(alpha, ACTUATOR.slope * alpha - error, 40)
    waves = [wave(k * alpha) for k in range(1, 15) for wave in (np.cos, np.sin)]
    per_radian = np.linalg.lstsq(np.column_stack([alpha, 1 + 0 * alpha, *waves]), error)[0][0]
    assert result.step_length - ACTUATOR.step_length == pytest.approx(-2 * np.pi * per_radian, abs=1e-15)
