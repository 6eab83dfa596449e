"""Room vibration is told from ripple, and what cannot be told apart counts as uncertainty."""

import numpy as np
import pytest
from rigs import ACTUATOR, even_angles

from alpha_ilc_bluesky.core.measure import Background, Gauge

RIPPLE = 3e-9 * (np.arange(1, 7) == 2)


def seen(lines, frequency, background=None, steps=4, seed=0):
    """Return the spectrum of a capture with a known ripple, and lines of these Hz and amplitudes."""
    draw = np.random.default_rng(seed)
    alpha = np.sign(frequency) * even_angles(steps=steps)
    time = alpha / (2 * np.pi * frequency)
    error = 3e-9 * np.cos(2 * alpha) + draw.normal(0, 1e-9, len(alpha))
    for hertz, size in lines:
        error += size * np.cos(2 * np.pi * (hertz * time + draw.random()))
    position = 1e-3 + ACTUATOR.slope * alpha - error
    return Gauge(ACTUATOR).measure(alpha, position, frequency, np.zeros(257), background=background).spectrum


@pytest.mark.parametrize("frequency", [30, -30])
@pytest.mark.parametrize("hertz", [39, 66, 115.5, 129])
def test_a_line_beside_a_harmonic_is_not_taken_for_ripple(hertz, frequency):
    plain, cleaned = (
        seen([(hertz, 7e-9)], frequency, background) for background in (None, Background.unseen())
    )
    off = np.abs(cleaned.values[1:7] - RIPPLE)
    assert off.max() < np.abs(plain.values[1:7] - RIPPLE).max() / 3
    assert (off**2 < 9 * cleaned.variance[1:7]).all()
    assert abs(cleaned.values[0]) < max(abs(plain.values[0]) / 3, 0.1e-9)


def test_the_vibration_spectrum_has_the_lines_in_their_places_and_proportions():
    background = Background.unseen()
    for seed, frequency in enumerate([20, 28, -40] * 3):
        background = seen([(47, 6e-9), (92, 3e-9)], frequency, background, seed=seed).background
    power = background.power()
    assert 9e-18 < power[47] < 18e-18 and power[47] / power[92] == pytest.approx(4, rel=0.2)
    assert np.delete(power, [47, 92]).sum() < 0.1e-18


def test_a_line_that_was_seen_at_another_speed_adds_variance_where_it_hides_on_a_harmonic():
    background = Background.unseen()
    assert seen([(90, 5e-9)], 30, background).variance[3] < 0.3e-9**2  # one speed cannot tell
    for seed in range(3):
        background = seen([(90, 5e-9)], 26, background, seed=seed).background
    variance = seen([(90, 5e-9)], 30, background).variance
    assert 2.5e-9**2 < variance[3] < 10e-9**2 and variance[[1, 2, 4, 5]].max() < 0.3e-9**2


@pytest.mark.parametrize("seed", range(8))
def test_the_stated_variance_covers_the_errors_and_is_mostly_far_below_that_with_the_lines_left_in(seed):
    lines, background = (
        np.random.default_rng(seed).uniform((10, 2e-9), (140, 5e-9), (3, 2)),
        Background.unseen(),
    )
    for index, frequency in enumerate([20, 28, 20, 28, 40]):
        found = seen(lines, frequency, background, seed=index)
        background = found.background
    assert (np.abs(found.values[1:4] - RIPPLE[:3]) ** 2 < 4 * found.variance[1:4]).all()
    assert np.median(found.variance[1:4] / seen(lines, 40, seed=index).variance[1:4]) < 0.25


@pytest.mark.parametrize("hertz", [0.3, 3, 170, 250, 610, 1340])
@pytest.mark.parametrize("frequency", [5, 40, 100])
def test_strong_motion_outside_the_vibration_band_is_not_blown_up(hertz, frequency):
    background = Background.unseen()
    for seed in range(4):
        found = seen([(hertz, 50e-9), (47, 5e-9)], frequency, background, seed=seed)
        background, off = found.background, np.abs(found.values[1:7] - RIPPLE)
        assert off.max() < 50e-9 and (off**2 < 9 * found.variance[1:7]).all()


def test_a_quiet_room_costs_little():
    background = Background.unseen()
    for seed in range(3):
        found = seen([], 30, background, seed=seed)
        background = found.background
    assert (found.variance[1:5] < 2 * found.least[1:5]).all()
