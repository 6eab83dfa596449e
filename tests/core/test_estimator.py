"""The estimator against a Gaussian process that is written out, and each harmonic's measured gain."""

import numpy as np
import pytest

from alpha_ilc_bluesky.core.learn.estimator import Estimator
from alpha_ilc_bluesky.core.learn.gains import Gains, Harmonics
from alpha_ilc_bluesky.core.learn.tuning import PEAK_GAIN, SPEEDS
from alpha_ilc_bluesky.core.measure import ORDERS

SIZE = 21


def fed(speeds, truth, noise=1e-2, seed=0):
    draw, estimator, trials = np.random.default_rng(seed), Estimator.empty(SIZE), []
    for speed in speeds:
        variance = noise**2 * draw.uniform(0.5, 2, SIZE)
        trials.append((speed, truth(speed) + np.sqrt(variance) * draw.normal(size=SIZE), variance))
        estimator = estimator.after(*trials[-1], 0.0)
    return estimator, *map(np.array, zip(*trials, strict=True))


def wavy(speed):
    return np.cos(np.arange(SIZE)) * (1 + 0.1 * np.sin(np.log(speed)))


@pytest.mark.parametrize("speeds", [[30], [20, 40, 20], [20, 28, 40, 28, 0.5, 200, 20]], ids=len)
def test_it_is_the_posterior_of_the_process_in_the_manual(speeds):
    estimator, speeds, measured, variance = fed(speeds, wavy)
    x = np.log(np.append(speeds, np.mean(speeds)) / speeds[0])
    d, xx = np.sqrt(3) * np.abs(x - x[:, None]), np.outer(x, x)
    for k in range(SIZE):
        kernel = np.tensordot(estimator.prior[:, k], [xx**0, xx, xx**2, (1 + d) * np.exp(-d)], 1)
        weights = np.linalg.solve(kernel[:-1, :-1] + np.diag(variance[:, k]), kernel[-1, :-1])
        assert estimator.mean(speeds.mean())[k] == pytest.approx(weights @ measured[:, k], abs=1e-8)
        posterior = kernel[-1, -1] - weights @ kernel[-1, :-1]
        assert estimator.mean_square_error(speeds.mean())[k] == pytest.approx(posterior, rel=1e-5)


def test_coordinates_that_hold_only_noise_drop_out():
    estimator, _, measured, _ = fed([30] * 4, lambda speed: 1.0 * (np.arange(SIZE) < 3))
    assert np.linalg.norm(estimator.mean(30)[12:]) < 0.6 * np.linalg.norm(measured.mean(axis=0)[12:])
    assert estimator.mean(30)[:3] == pytest.approx(1, abs=0.03)


def test_a_distant_speed_leaves_the_near_ones_alone():
    def truth(speed):
        return wavy(speed) + 3 * np.sin(np.arange(SIZE)) * (speed > 100)

    estimator = fed([20, 28, 40, 200], truth, noise=1e-3)[0]
    assert max(np.abs(estimator.mean(speed) - truth(speed)).max() for speed in (20, 28, 40)) < 5e-3
    assert np.abs(estimator.mean(24) - truth(24)).max() < 0.01 * 3


def test_more_speeds_than_rows_are_merged_and_the_range_is_kept():
    speeds = np.random.default_rng(0).permutation(np.geomspace(0.5, 200, 4 * SPEEDS))
    estimator = fed(speeds, wavy, noise=1e-3)[0]
    assert estimator.count == SPEEDS and estimator.span == pytest.approx((0.5, 200))
    assert max(np.abs(estimator.mean(speed) - wavy(speed)).max() for speed in speeds) < 0.02


def test_a_coordinate_that_was_not_measured_stays_as_it_was():
    variance = np.where(np.arange(SIZE) < 10, 1e-4, np.inf)
    estimator = Estimator.empty(SIZE).after(30, np.ones(SIZE), variance, 0.0)
    assert not estimator.mean(30)[10:].any() and (estimator.mean_square_error(30)[10:] > 0.1).all()


WHITE = np.full(len(ORDERS), 1e-4)
IDEAL = 7 / np.maximum(ORDERS, 1) + 0j


def probed(gain, trials, bump=lambda trial: 0):
    """Step towards `IDEAL` on a stage with these gains. Return each trial's estimates and errors."""
    draw, inputs, found, errors = np.random.default_rng(0), 0 * IDEAL, [Gains.unmeasured()], []
    for trial in range(trials):
        noise = draw.normal(0, np.sqrt(WHITE / 2), (2, len(ORDERS))).T @ [1, 1j]
        errors.append(gain * (IDEAL - inputs) + noise + bump(trial))
        found.append(found[-1].after(30, Harmonics(inputs, errors[-1], WHITE), 0 * WHITE))
        inputs = inputs + found[-1].step(errors[-1] / found[-1].gain, WHITE, 7.0)
    return found[1:], np.abs(errors)


def test_a_harmonic_that_responds_as_modelled_is_probed_once_and_then_corrected():
    found, errors = probed(1.0, 3)
    assert (found[-1].gain == 1).all() and errors[1, 1] > 0.9 * errors[0, 1] and errors[2].max() < 0.1


@pytest.mark.parametrize("gain", [-1, 5j, -20j, 0.9 * PEAK_GAIN * -1j])
def test_another_gain_is_measured_then_confirmed_and_does_no_harm(gain):
    found, errors = probed(np.where(ORDERS == 20, gain, 1), 7)
    assert found[1].pending[20] and not found[2].pending[20]
    assert found[2].gain[20] == pytest.approx(gain, rel=0.25)
    assert errors[:, 20].max() < 2.5 * errors[0, 20] and errors[-1, 20] < 0.1 * errors[0, 20]


@pytest.mark.parametrize("lasts", [True, False])
def test_a_disturbance_at_one_harmonic_is_never_confirmed_as_a_gain(lasts):
    found, _ = probed(1.0, 9, lambda trial: 0.3 * (ORDERS == 20) * (trial == 4 or (lasts and trial > 4)))
    assert found[4].pending[20]
    assert all(each.pending[20] or each.gain[20] == 1 for each in found)
