"""Both laws on stages that ring: with the response known, unknown and stale."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from rigs import ACTUATOR, capture, ripple, tables, train

from alpha_ilc_bluesky.core import (
    AdaptiveILC,
    AlphaILC,
    CaptureError,
    DivergenceError,
    FourierBasis,
    Response,
    Weights,
    load_learner,
    standard_waveforms,
)
from alpha_ilc_bluesky.sim import SimulatedStepper

SCHEDULE = [f for f in (20, 28, 40) for _ in range(4)]
MODES = [(450, 0.02, 0.7), (1300, 0.015, 0.2)]


def stage(modes, seed=0, **effects):
    quiet = {"vibration": 0, "hum": 0, "cyclic": 0, "amplifier": 0}
    return SimulatedStepper("resonant", seed, modes=modes, **quiet | effects)


def knowing(modes):
    return replace(ACTUATOR, response=Response.from_modes(modes))


def share(stepper, learner, frequency):
    return ripple(stepper, learner, frequency) / stepper.true_ripple(standard_waveforms(ACTUATOR), frequency)


def walk_through(stepper, learner, schedule):
    """Return each walk's ripple as a share of the unlearned, and the error that ended the walking."""
    walks = []
    try:
        for frequency in schedule:
            walks.append(share(stepper, learner, frequency))
            train(stepper, learner, [frequency], steps=2)
    except DivergenceError as error:
        return np.array(walks), error
    return np.array(walks), None


def named_hertz(error):
    assert "identify_actuator" in str(error)
    return float(re.search(r"near (\d+) Hz", str(error))[1])


def drawn(seed):
    draw = np.random.default_rng(seed)
    count = draw.integers(1, 5)
    hertz, damping = 150 * (4000 / 150) ** draw.random(count), draw.uniform(0.01, 0.05, count)
    return stage(list(zip(hertz, damping, draw.dirichlet(np.ones(count)), strict=True)), seed), hertz


@pytest.mark.parametrize("law", [AdaptiveILC, AlphaILC])
@pytest.mark.parametrize("seed", range(20))
def test_an_unidentified_stage_comes_to_no_harm(law, seed):
    (stepper, hertz), learner = drawn(seed), law(ACTUATOR)
    walks, error = walk_through(stepper, learner, SCHEDULE)
    assert np.count_nonzero(walks > 3) <= (law is AlphaILC)
    left = max(share(stepper, learner, f) for f in set(SCHEDULE[: len(walks)]))
    if error:
        assert left <= 1 and 0.75 * hertz.min() < named_hertz(error) < 1.5 * hertz.max()
    else:
        assert left < 0.5


@pytest.mark.parametrize("seed", [8, 34, 147])
def test_a_small_error_that_grows_on_a_high_mode_is_left_alone(seed):
    stepper, learner = drawn(seed)[0], AdaptiveILC(ACTUATOR)
    train(stepper, learner, SCHEDULE, steps=2)
    assert ripple(stepper, learner, 40) < 5e-9


@pytest.mark.parametrize("order", [1, -1], ids=["faster", "slower"])
@pytest.mark.parametrize("hertz", [1350, 1750])
def test_harmonics_learned_below_a_resonance_serve_at_higher_speeds_with_an_honest_uncertainty(hertz, order):
    stepper, learner = stage([(hertz, 0.03, 1)]), AdaptiveILC(ACTUATOR)
    train(stepper, learner, SCHEDULE[::order], steps=2)
    true = {frequency: ripple(stepper, learner, frequency) for frequency in (20, 24, 28, 34, 40)}
    assert true[40] < 1.5e-9 if order == 1 else true[40] > 5 * true[20]
    assert all(1 / 3 < learner.uncertainty(frequency) / true[frequency] < 3 for frequency in true)


@pytest.mark.parametrize("factor", [0.85, 1.15])
@pytest.mark.parametrize("seed", range(3))
def test_modes_that_have_moved_stop_the_learning_and_are_named(factor, seed):
    moved = [(hertz * factor, *rest) for hertz, *rest in MODES]
    stepper, learner = stage(moved, seed), AdaptiveILC(knowing(MODES))
    walks, error = walk_through(stepper, learner, SCHEDULE)
    assert "no longer the one" in str(error) and "again" in str(error) and error.cause == "resonance"
    assert min(abs(named_hertz(error) - mode[0]) for mode in moved) < 40
    assert walks.max() < 1.5 and share(stepper, learner, 20) < 1


@pytest.mark.parametrize("factor", [0.85, 1.15])
@pytest.mark.parametrize("mode", [(900, 0.02, 0.5), (500, 0.02, 0.2)])
def test_a_mode_that_moves_under_good_tables_does_no_harm(mode, factor):
    stepper, learner = stage([mode]), AdaptiveILC(knowing([mode]))
    train(stepper, learner, [30] * 6)
    stepper.adjust(modes=[(mode[0] * factor, *mode[1:])])
    walks, error = walk_through(stepper, learner, [30] * 10)
    assert walks.max() < 0.2 and ripple(stepper, learner, 30) < 4 * learner.uncertainty(30)
    assert not error or named_hertz(error) == pytest.approx(mode[0] * factor, rel=0.05)


@pytest.mark.parametrize("factor", [0.85, 1.15])
@pytest.mark.parametrize("seed", range(3))
def test_modes_that_move_after_learning_are_named_within_four_trials_at_a_low_speed(factor, seed):
    stepper, learner = stage(MODES, seed), AdaptiveILC(knowing(MODES))
    train(stepper, learner, SCHEDULE)
    stepper.adjust(modes=(moved := [(hertz * factor, *rest) for hertz, *rest in MODES]))
    walks, error = walk_through(stepper, learner, [20] * 4)
    assert error and min(abs(named_hertz(error) - mode[0]) for mode in moved) < 40
    assert walks.max() < 0.1


def test_after_shaking_on_an_unknown_resonance_the_adaptive_law_keeps_only_the_harmonics_below_it():
    stepper, learner = stage([]), AdaptiveILC(ACTUATOR)
    train(stepper, learner, [30] * 6, steps=2)
    angles = np.linspace(0, 2 * np.pi, 512, endpoint=False)

    def harmonics(frequency):
        correction = learner.correction(np.append(angles, 2 * np.pi), frequency)
        return np.abs(np.fft.rfft(correction[:-1] - correction[-1] * angles / (2 * np.pi))) / 256

    before, good = harmonics(30), learner.waveforms(30)
    added = 0.5 * np.sin(8 * good.angles)
    played = replace(good, shear1=good.shear1 + added, shear2=good.shear2 + added)
    alpha, position = capture(stepper, learner, 30, steps=2)
    with pytest.raises(DivergenceError, match=r"near 240 Hz.*keeps only the harmonics"):
        learner.update(alpha, position + 1.5e-7 * np.cos(8 * alpha), 30, played=played)
    np.testing.assert_allclose(harmonics(30)[1:6], before[1:6], atol=0.05)
    assert before[6:].max() > 0.3 and harmonics(30)[6:].max() < 1e-6


def test_a_harmonic_that_is_small_at_one_speed_and_not_at_the_next_is_no_new_resonance():
    modes = [(250, 0.01, 1)]
    stepper, learner = stage(modes, 17), AdaptiveILC(knowing(modes))
    train(stepper, learner, [-f for f in SCHEDULE])
    assert ripple(stepper, learner, -34) < 0.5e-9


@pytest.mark.parametrize(
    "effects",
    [
        {"modes": [(hertz * 0.99, *rest) for hertz, *rest in MODES], "gain": 1.07},  # as amplitude does
        {"hum": 2e-9},
        {"wander": 3e-9},
        {"vibration": 5e-9},
    ],
    ids=["amplitude", "hum", "wander", "vibration"],
)
def test_a_stage_that_has_hardly_changed_is_learned_and_the_uncertainty_is_honest(effects):
    stepper, learner = stage(**{"modes": MODES} | effects), AdaptiveILC(knowing(MODES))
    train(stepper, learner, SCHEDULE)
    for frequency in (24, 34):
        true = ripple(stepper, learner, frequency)
        assert true < 2e-9 and 1 / 3 < learner.uncertainty(frequency) / true < 3


def test_an_abrupt_change_is_not_taken_for_a_new_resonance():
    stepper, learner = stage(MODES), AdaptiveILC(knowing(MODES))
    train(stepper, learner, [30] * 6)
    stepper.realign()
    train(stepper, learner, [30] * 10)
    assert ripple(stepper, learner, 30) < 0.5e-9


def test_tables_that_shook_the_stage_are_never_played_again():
    stepper, learner, played = stage([(400, 0.03, 1)]), AlphaILC(ACTUATOR), []
    for _ in range(3):  # a user who tries again
        with pytest.raises(DivergenceError, match="resonate near"):
            for _ in range(20):
                played.append((tables(learner, 40), share(stepper, learner, 40)))
                train(stepper, learner, [40], steps=2)
        assert share(stepper, learner, 40) <= 1
    assert sum(walk > 1.5 for _, walk in played) <= 1


@pytest.mark.parametrize("hertz", [180, 800, 1500, 3000])
def test_ringing_is_no_spike_or_lost_fringe_but_a_lost_fringe_still_is(hertz):
    stepper = stage([(hertz, 0.01, 1)])
    for frequency in (20, 30, -40, 60):
        alpha, position = capture(stepper, AlphaILC(ACTUATOR), frequency, steps=2)
        assert AlphaILC(ACTUATOR).update(alpha, position, frequency).n_used >= len(alpha) - 2
    alpha, position = capture(stepper, AlphaILC(ACTUATOR), 30, steps=2)
    position[400:] += 316e-9
    with pytest.raises(CaptureError, match="fringe"):
        AlphaILC(ACTUATOR).update(alpha, position, 30)


@pytest.mark.parametrize("frequency", [30, -30])
def test_the_papers_law_keeps_its_rate_through_a_known_resonance(frequency):
    modes = [(240, 0.02, 1)]  # on harmonic 8, with the higher ones turned by 180°
    stepper = SimulatedStepper("ideal", modes=modes, noise=0)
    learner = AlphaILC(knowing(modes), FourierBasis(14), Weights.from_gain(0.5, ACTUATOR.h0))
    errors = np.array([result.rms_samples for result in train(stepper, learner, [frequency] * 5)])
    np.testing.assert_allclose(errors[1:] / errors[:-1], 0.5, atol=0.03)


def test_convergence_is_slow_where_the_stage_passes_little():
    learner = AlphaILC(knowing([(150, 0.02, 1)]), FourierBasis(14), Weights.from_gain(0.5, ACTUATOR.h0))
    assert learner.convergence(frequency=5).rate == pytest.approx(0.5, abs=0.01)
    # At 60 Hz the last harmonic is passed by 1/30, and the law undoes a tenth of that.
    passed = 1 / ((14 * 60 / 150) ** 2 - 1)
    undone = passed**2 * 1.01 / (passed**2 + 0.01)
    assert learner.convergence(frequency=60).rate == pytest.approx(1 - 0.5 * undone, abs=0.01)


def test_a_fall_of_the_gain_is_followed_at_every_speed_at_once():
    stepper, learner = stage(MODES), AdaptiveILC(knowing(MODES))
    train(stepper, learner, SCHEDULE)
    stepper.adjust(gain=0.8)
    assert ripple(stepper, learner, 34) > 50e-9
    train(stepper, learner, [24] * 3)
    assert ripple(stepper, learner, 24) < 1e-9 and ripple(stepper, learner, 34) < 2e-9


@pytest.mark.parametrize("law", [AdaptiveILC, AlphaILC])
def test_a_loaded_learner_keeps_its_response_and_continues_bit_for_bit(law):
    stepper, learner = stage(MODES), law(knowing(MODES))
    train(stepper, learner, [30, 30])
    twin = load_learner(json.dumps(learner.to_dict(), allow_nan=False))
    samples = capture(stepper, learner, 30)
    for each in (twin, learner):
        each.update(*samples, 30, run_up=each.actuator.run_up(30))
    assert twin.actuator == learner.actuator and np.array_equal(twin.state, learner.state)
