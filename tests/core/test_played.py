"""Tables that a learner is told were played, and the tables that it hands out."""

from dataclasses import replace

import numpy as np
import pytest
from rigs import ACTUATOR, capture, ripple, tables, train

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, Waveforms, standard_waveforms
from alpha_ilc_bluesky.core.learn import seeded_learner
from alpha_ilc_bluesky.sim import SimulatedStepper


@pytest.mark.parametrize("law", [AlphaILC, AdaptiveILC])
def test_it_recovers_the_correction_from_another_learners_tables(law):
    stepper, other, learner = SimulatedStepper("ideal"), law(ACTUATOR), law(ACTUATOR)
    train(stepper, other, [30] * 6)
    shifted = Waveforms(*tables(other, 30).tables + np.c_[[0, 0, 3, -2]])
    result = learner.update(*capture(stepper, other, 30), 30, played=shifted)
    np.testing.assert_allclose(result.input, other.correction(result.angles, 30), atol=1e-6)
    assert ripple(stepper, learner, 30) < 1e-9


@pytest.mark.parametrize("law", [AlphaILC, AdaptiveILC])
def test_it_converges_on_captures_that_are_a_round_late(law):
    stepper, learner = SimulatedStepper("paper"), law(ACTUATOR)
    waiting = tables(learner, 30), capture(stepper, learner, 30)
    for _ in range(16):
        (played, samples), waiting = waiting, (tables(learner, 30), capture(stepper, learner, 30))
        learner.update(*samples, 30, played=played)
    assert ripple(stepper, learner, 30) < 0.6e-9


@pytest.mark.parametrize(
    ("played", "message"),
    [
        (standard_waveforms(replace(ACTUATOR, clamp_on=120)), "clamp tables differ"),
        (Waveforms(*standard_waveforms(ACTUATOR).tables * [[1], [1], [1], [0.7]]), "shear resets differ"),
        (np.zeros((4, 1024)), "played is a ndarray"),
    ],
)
def test_tables_of_another_shape_are_refused(played, message):
    learner = AdaptiveILC(ACTUATOR)
    with pytest.raises((ValueError, TypeError), match=message):
        learner.update(*capture(SimulatedStepper("ideal"), learner, 30), 30, played=played)
    assert not learner.updates


def test_tables_are_read_only_and_never_stale_if_the_state_changes_while_they_are_made(monkeypatch):
    learner = AdaptiveILC(ACTUATOR)
    fresh, solve = learner.state, learner._solve
    train(SimulatedStepper("ideal"), learner, [30] * 3)

    def interrupted(*arguments):
        learner.state = fresh
        return solve(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(learner, "_solve", interrupted)
        assert tables(learner, 31) != standard_waveforms(ACTUATOR)
    assert tables(learner, 31) == standard_waveforms(ACTUATOR)
    with pytest.raises(ValueError, match="read-only"):
        tables(learner, 31).shear1[0] = 0


def test_a_seeded_learner_plays_its_corrections_exactly():
    draw, alpha = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 50)
    given = {f: draw.normal(size=(97, 2)) @ [0.01, 0.01j] for f in (5, 20, 21, 40, -30)}
    learner = seeded_learner(ACTUATOR, {f: (harmonics, np.ones(97)) for f, harmonics in given.items()})
    for f, c in given.items():
        wanted = c[0].real * alpha / (2 * np.pi) + ((np.exp(1j * np.outer(alpha, range(97))) - 1) @ c).real
        np.testing.assert_allclose(learner.correction(alpha, f), wanted, atol=1e-7)
