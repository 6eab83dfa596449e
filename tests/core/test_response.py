"""A stage's response: its closed form and its fit."""

import numpy as np
import pytest
from scipy.signal import freqs

from alpha_ilc_bluesky.core import Response
from alpha_ilc_bluesky.core.measure.modal import MeasuredGains, fit_response

HERTZ = np.unique(np.outer([11, 14.3, 17, 20], np.arange(1, 121)))


def rational(modes, hertz):
    each = (freqs([share], [f**-2, 2 * damping / f, 1], hertz)[1] - share for f, damping, share in modes)
    return 1 + sum(each)


def test_it_is_the_sum_of_its_modes():
    modes = [(450, 0.02, 0.7), (1300, 0.015, -0.2)]
    response = Response.from_modes(modes)
    np.testing.assert_allclose(response(HERTZ), rational(modes, HERTZ), rtol=1e-10)
    np.testing.assert_allclose(response(-HERTZ), rational(modes, HERTZ).conj(), rtol=1e-10)
    assert str(response) == "resonances at 450 Hz (2.0% damping), 1300 Hz (1.5% damping)"


def test_it_settles_when_the_ringing_of_a_start_is_a_ten_thousandth_of_a_step():
    omega, seconds = 2 * np.pi * 400, Response.from_modes([(400, 0.03, 1)]).settling_time(30)
    assert 30 / omega * np.exp(-0.03 * omega * seconds) == pytest.approx(1e-4)


@pytest.mark.parametrize("mode", [(0, 0.1, 1), (400, -0.1, 1), (400, 0.1, np.nan), (400, 0.1), 400])
def test_a_bad_mode_is_refused(mode):
    with pytest.raises(ValueError, match="a mode"):
        Response.from_modes([mode])


@pytest.mark.parametrize("seed", range(6))
def test_modes_narrower_than_the_spacing_of_the_lines_are_found(seed):
    draw = np.random.default_rng(seed)
    count = seed % 3 + 1
    modes = [(draw.uniform(200, 350) * 2.3**k, draw.uniform(0.01, 0.05), 0.9 / count) for k in range(count)]
    true = 0.8 * rational(modes, HERTZ) * np.exp(-2j * np.pi * HERTZ * 1e-4)
    noise = draw.normal(0, 0.1 / np.sqrt(2), (2, len(HERTZ)))
    model = fit_response(MeasuredGains(HERTZ, true + [1, 1j] @ noise, np.full(len(HERTZ), 0.1)), 0.01)
    found = np.array(model.response.modes)
    np.testing.assert_allclose(found[:, 0], np.array(modes)[:, 0], rtol=0.005)
    np.testing.assert_allclose(found[:, 1], np.array(modes)[:, 1], rtol=0.25)
    assert abs(model.gain - 0.8) < 3 * model.gain_error < 0.15
    fitted = model.gain * model.response(HERTZ) * np.exp(-2j * np.pi * HERTZ * model.delay)
    assert (np.abs(fitted - true) < 3 * model.response.error(HERTZ)).all()


def test_noise_alone_is_given_no_mode():
    noise = np.random.default_rng(0).normal(0, 0.3 / np.sqrt(2), (2, len(HERTZ)))
    assert not fit_response(
        MeasuredGains(HERTZ, 1 + [1, 1j] @ noise, np.full(len(HERTZ), 0.3)), 0.01
    ).response.terms
