"""The adaptive law when the stage changes in the middle of a schedule, or only seems to."""

import numpy as np
import pytest
from rigs import ACTUATOR, SCHEDULE, capture, ripple, tables, train

from alpha_ilc_bluesky.core import AdaptiveILC, DivergenceError, LearningWarning, load_learner
from alpha_ilc_bluesky.sim import SimulatedStepper


def walks(stepper, learner, schedule):
    ripples = []
    for frequency in schedule:
        ripples.append(ripple(stepper, learner, frequency))
        train(stepper, learner, [frequency])
    return np.array(ripples)


@pytest.mark.parametrize("when", [2, 4, 6, 7, 8, 12])
def test_an_abrupt_change_is_not_taken_for_a_trend_with_speed(when):
    stepper, learner = SimulatedStepper("paper", when - 2), AdaptiveILC(ACTUATOR)
    train(stepper, learner, SCHEDULE[:when])
    stepper.realign()
    assert walks(stepper, learner, SCHEDULE[when:])[4:].max() < 15e-9
    assert max(ripple(stepper, learner, frequency) for frequency in (21, 24, 27)) < 0.5e-9


@pytest.mark.parametrize("gain", [0.97, 0.8])
def test_nor_is_a_change_of_gain_between_the_first_two_speeds(gain):
    stepper, learner = SimulatedStepper("paper", 2), AdaptiveILC(ACTUATOR)
    train(stepper, learner, SCHEDULE[:4])
    stepper.adjust(gain=gain * stepper.model.gain)
    train(stepper, learner, SCHEDULE[4:])
    assert max(ripple(stepper, learner, frequency) for frequency in (21, 24, 27)) < 1.5e-9


@pytest.mark.parametrize("speeds", [(20, 40), (40, 20), (10, 30, 60), (50, 10, 25), (20, 28, 40)], ids=str)
@pytest.mark.parametrize("seed", [2, 9])
def test_a_speed_that_differs_much_is_no_change_and_the_others_are_kept(speeds, seed):
    stepper, learner = SimulatedStepper("harsh", seed), AdaptiveILC(ACTUATOR)
    train(stepper, learner, np.repeat(speeds, 6))
    assert max(ripple(stepper, learner, frequency) for frequency in speeds) < 0.5e-9


def test_a_bump_in_one_trial_is_not_learned():
    stepper, learner = SimulatedStepper("paper"), AdaptiveILC(ACTUATOR)
    train(stepper, learner, SCHEDULE[:8])
    before, (alpha, position) = tables(learner, 30), capture(stepper, learner, 35)
    learner.update(alpha, position + 60e-9 * np.exp(-(((alpha - 3) / 0.6) ** 2)), 35)
    assert ACTUATOR.h0 * np.std(tables(learner, 30).shear1 - before.shear1) < 0.5e-9
    assert walks(stepper, learner, [35, 35, 30]).max() < 0.6e-9 and learner.covers(30)


def test_after_an_abrupt_change_it_claims_nothing_that_it_has_not_learned_again():
    stepper, learner = SimulatedStepper("paper"), AdaptiveILC(ACTUATOR)
    train(stepper, learner, SCHEDULE[:8])
    stepper.realign()
    train(stepper, learner, [35])
    assert learner.uncertainty(35) == pytest.approx(ripple(stepper, learner, 35), rel=0.2, abs=0)
    learner = load_learner(learner.to_dict())
    train(stepper, learner, [35] * 4)
    with pytest.warns(LearningWarning, match="30 Hz is outside"):
        learner.waveforms(30)


def test_the_guard_does_not_go_back_to_tables_from_before_an_abrupt_change():
    stepper, learner = SimulatedStepper("paper"), AdaptiveILC(ACTUATOR)
    train(stepper, learner, [30] * 8)
    stepper.realign()
    train(stepper, learner, [30] * 5)
    with pytest.raises(DivergenceError, match="best state"):
        for size in 30e-9 * 2.0 ** np.arange(8):
            alpha, position = capture(stepper, learner, 30)
            learner.update(alpha, position + size * np.sin(alpha), 30)
    assert ripple(stepper, learner, 30) < 5e-9
