"""The guard, on trials that are made up here. It is given no learner."""

import numpy as np
import pytest

from alpha_ilc_bluesky.core.learn.guard import Guard, Observation
from alpha_ilc_bluesky.core.measure import ORDERS

RIPPLE = 70.0 / np.maximum(ORDERS, 1) * (ORDERS > 0) * (ORDERS < 7) + 0j


def at(order):
    return 1.0 * (order == ORDERS)


def trial(played, error, frequency=30.0):
    rms = np.hypot(np.linalg.norm(error) / np.sqrt(2), 1)
    return Observation(frequency, rms, played + 0j, error + 0j, np.full(len(ORDERS), 0.1))


def after(*trials):
    """Return the guard after an unlearned trial, a good one and these; and what it said of each of these."""
    guard, found = Guard(), []
    for each in (trial(0 * RIPPLE, RIPPLE), trial(RIPPLE, 0 * RIPPLE), *trials):
        guard, divergence = guard.after(each)
        found.append(divergence)
    return guard, found[2:]


def test_a_harmonic_that_its_input_has_amplified_is_a_resonance_and_is_not_played_again():
    guard, (divergence,) = after(trial(RIPPLE + 3 * at(20), -60j * at(20)))
    assert (divergence.cause, divergence.hertz) == ("resonance", 600)
    assert guard.check_next(RIPPLE + 2.5 * at(20)) and not guard.check_next(RIPPLE + at(20))


def test_the_same_error_with_unchanged_tables_is_not_their_doing():
    assert after(trial(RIPPLE, -60j * at(20)))[1] == [None]


def test_an_error_that_keeps_growing_is_stopped_long_before_it_shakes():
    sizes = 3 * 1.5 ** np.arange(5)
    _, found = after(*(trial(RIPPLE + size * at(9), size * at(9)) for size in sizes))
    assert found[:2] == [None] * 2 and found[-1].cause == "delay" and "grew" in found[-1].what


def test_errors_that_differ_from_speed_to_speed_are_no_growth():
    trials = [trial(RIPPLE, 3 * 1.5**k * at(2), 20 * 1.2**k) for k in range(6)]
    assert after(*trials)[1] == [None] * 6


def test_an_abrupt_change_replaces_the_best_trial():
    guard, found = after(trial(RIPPLE, 1j * RIPPLE - RIPPLE))
    assert found == [None] and guard.best.rms == pytest.approx(np.linalg.norm(RIPPLE), rel=1e-3)


def test_a_step_that_overshoots_everywhere_alike_is_a_wrong_gain():
    guard = Guard().after(trial(0 * RIPPLE, RIPPLE))[0]
    assert guard.after(trial(RIPPLE, -3 * RIPPLE, 100))[1].cause == "gain"
