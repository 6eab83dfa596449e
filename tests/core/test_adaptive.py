from dataclasses import replace

import numpy as np
import pytest
from rigs import ACTUATOR, MASSLESS, SCHEDULE, ripple, train

from alpha_ilc_bluesky.core import (
    AdaptiveILC,
    AlphaILC,
    BSplineBasis,
    FourierBasis,
    InverseQuadraticBasis,
    LearningWarning,
    standard_waveforms,
)
from alpha_ilc_bluesky.sim import SimulatedStepper

UNTRAINED = (21, 26.5, 33)


def trained(preset, schedule, make=lambda: AdaptiveILC(ACTUATOR), seeds=5, **effects):
    for seed in range(seeds):
        stepper, learner = SimulatedStepper(preset, seed, **effects), make()
        train(stepper, learner, schedule)
        yield stepper, learner


def typical(runs, frequencies):
    return np.median([[ripple(*run, f) for f in frequencies] for run in runs], axis=0)


@pytest.mark.parametrize("preset", MASSLESS)
def test_it_beats_the_papers_law(preset):
    ours = typical(trained(preset, SCHEDULE), (*UNTRAINED, 20))
    papers = typical(trained(preset, SCHEDULE, lambda: AlphaILC(ACTUATOR)), (*UNTRAINED, 20))
    assert (ours < papers).all()
    if preset == "harsh":
        assert (10 * ours[:3] <= papers[:3]).all()


def test_it_reaches_the_noise_limit():
    runs = trained("ideal", [30] * 24, lambda: AdaptiveILC(ACTUATOR, FourierBasis(14)))
    assert typical(runs, [30]) <= 1.25 * 1e-9 * np.sqrt(29 / (24 * 333))


def test_it_learns_both_directions_at_once():
    assert (typical(trained("ideal", [30, -30] * 10), [30, -30]) < 0.5e-9).all()


@pytest.mark.parametrize("factor", [0.5, 1.8])
def test_it_converges_with_h0_wrong(factor):
    misinformed = trained(
        "paper", [30] * 12, lambda: AdaptiveILC(replace(ACTUATOR, h0=factor * 1e-8)), seeds=4
    )
    assert max(ripple(*run, 30) for run in misinformed) < 0.3e-9
    assert max(ripple(*run, 30) for run in trained("paper", [30] * 12, seeds=4, gain=factor)) < 0.3e-9


@pytest.mark.parametrize("preset", ["ideal", "harsh"])
def test_it_recovers_from_an_abrupt_change_within_ten_steps(preset):
    for stepper, learner in trained(preset, [30] * 16, seeds=5):
        before = ripple(stepper, learner, 30)
        stepper.realign()
        assert ripple(stepper, learner, 30) > 30e-9
        train(stepper, learner, [30] * 10)
        assert ripple(stepper, learner, 30) < 2.5 * before


def test_one_odd_step_is_not_taken_for_a_change():
    ((stepper, learner),) = trained("ideal", [30] * 16, seeds=1)
    before = ripple(stepper, learner, 30)
    stepper.adjust(wander=30e-9)
    train(stepper, learner, [30])
    assert ripple(stepper, learner, 30) < 1.5 * before


def test_it_follows_a_slow_drift():
    stepper, learner = SimulatedStepper("ideal"), AdaptiveILC(ACTUATOR)
    for count in range(80):
        stepper.adjust(ripple=75e-9 + count * 5e-11)  # 4 nm in all; a plain average would lag by 2 nm
        train(stepper, learner, [30])
    assert ripple(stepper, learner, 30) < 0.4e-9


def test_it_averages_out_motion_that_does_not_repeat():
    ours = typical(trained("ideal", [30] * 40, seeds=5, wander=5e-9), [30])
    assert ours < 0.6 * typical(trained("ideal", [30] * 40, lambda: AlphaILC(ACTUATOR), 5, wander=5e-9), [30])


def test_its_resolution_and_uncertainty_follow_the_data():
    resolution = {}
    for preset in ("ideal", "harsh"):
        ((stepper, learner),) = trained(preset, SCHEDULE, seeds=1)
        resolution[preset] = learner.resolution(30)
        assert 0.5 < learner.uncertainty(26.5) / ripple(stepper, learner, 26.5) < 2.5
    assert resolution["harsh"] > 2 * resolution["ideal"]


def test_it_is_cautious_outside_what_it_has_seen_and_says_so():
    ((stepper, learner),) = trained("harsh", SCHEDULE, seeds=1)
    assert learner.covers(26.5) and not learner.covers(60) and not learner.covers(-30)
    assert learner.uncertainty(60) > 20 * learner.uncertainty(30)
    with pytest.warns(LearningWarning, match="outside the 20 to 35 Hz"):
        assert learner.waveforms(60) == learner.waveforms(600)
    with pytest.warns(LearningWarning, match="nothing has been learned backward"):
        assert learner.waveforms(-30) == standard_waveforms(ACTUATOR)
    assert [result.extrapolated for result in train(stepper, learner, [60, 50])] == [True, False]


@pytest.mark.parametrize("basis", [InverseQuadraticBasis(), BSplineBasis(48), None])
@pytest.mark.parametrize(("frequency", "options"), [((25, 35), {}), (-30, {"steps": 3}), (30, {"rate": 2e3})])
def test_other_bases_ramps_long_trials_and_few_samples(basis, frequency, options):
    stepper, learner = SimulatedStepper("ideal"), AdaptiveILC(ACTUATOR, basis)
    size = len(learner.state)
    train(stepper, learner, [frequency] * 10, **options)
    assert ripple(stepper, learner, frequency) < 0.6e-9
    assert len(learner.state) == size


def test_one_learner_covers_half_a_hertz_to_two_hundred():
    stepper, learner = SimulatedStepper("paper", drift=0), AdaptiveILC(ACTUATOR)
    train(stepper, learner, np.repeat([20, 28, 40], 4))
    before = ripple(stepper, learner, 24)
    for frequency in (80, 200, 8, 3, 1.2, 0.5):
        train(stepper, learner, [frequency] * 4, rate=300 * frequency)
    assert ripple(stepper, learner, 24) < 1.5 * before
    for frequency in (0.5, 1, 4, 12, 55, 200):
        assert ripple(stepper, learner, frequency) < min(1e-9, 3 * learner.uncertainty(frequency))


def test_a_perfect_sensor_does_not_break_it():
    assert typical(trained("ideal", SCHEDULE, seeds=2, noise=0), [26.5]) < 0.02e-9
