"""The quick arithmetic of an update, against the same sums written out."""

import numpy as np
import pytest

from alpha_ilc_bluesky.core import FourierBasis
from alpha_ilc_bluesky.core.measure.design import Table, Waves
from alpha_ilc_bluesky.core.measure.space import space_of


@pytest.mark.parametrize("harmonics", [1, 2, 7, 8, 31, 96])
@pytest.mark.parametrize("steps", [1, -3.4, 200])
def test_sums_of_waves_equal_the_written_out_design(harmonics, steps):
    draw, space = np.random.default_rng(harmonics), space_of(FourierBasis(harmonics))
    alpha, size = 2 * np.pi * steps * (np.sort(draw.random(700)) - 0.4), draw.integers(2, space.size + 1)
    waves, matrix = Waves(space, alpha, size), Table.of(space, alpha, size).matrix
    samples, weights = draw.normal(size=len(alpha)), draw.normal(size=size + 1)
    for found, wanted in (
        (waves.gram(), matrix.T @ matrix),
        (waves.project(samples), samples @ matrix),
        (waves.evaluate(weights), matrix @ weights),
    ):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-11 * np.abs(wanted).max())
