"""The change detector, on innovations that are made up here."""

import numpy as np
import pytest

from alpha_ilc_bluesky.core.learn.changes import ChangeDetector, gain_change

SIZE = 61
ONE, LOW = np.ones(SIZE), np.arange(SIZE) < 12
SHAPE = np.cos(np.arange(SIZE) ** 2) * np.sqrt(2) * LOW


def run(offsets, seed=0):
    """Return the detector, and each trial's change and outlier, for unit noise about these offsets."""
    draw, detector, findings = np.random.default_rng(seed), ChangeDetector.fresh(SIZE), []
    for offset in offsets:
        detector, *found = detector.after(offset + draw.normal(size=SIZE), 0 * ONE, ONE)
        findings.append(found)
    return detector, *np.swapaxes(findings, 0, 1)


def test_noise_alone_is_seldom_an_outlier_and_hardly_ever_a_change():
    detector, change, outlier = run([0] * 500)
    assert np.mean(outlier > 0) < 1e-3 and np.mean(change > 0) < 1e-3 and detector.scatter.mean() < 0.5


def test_one_large_innovation_is_an_outlier_of_its_own_size():
    _, change, outlier = run([0, 30 * SHAPE, 0, 0])
    assert not change.any() and not outlier[[0, 2, 3]].any() and not outlier[1, 30:].any()
    assert outlier[1].sum() == pytest.approx(900 * SHAPE @ SHAPE, rel=0.15)


def test_two_that_agree_are_a_change_and_two_that_do_not_are_scatter():
    _, change, outlier = run([0, 30 * SHAPE, 30 * SHAPE])
    assert change[2].sum() == pytest.approx(900 * SHAPE @ SHAPE, rel=0.15) and not outlier[2, LOW].any()
    detector, change, _ = run(10 * LOW * np.random.default_rng(1).normal(size=(60, SIZE)))
    assert np.median(detector.scatter[:10]) == pytest.approx(100, rel=0.5) and not change[30:].any()


def test_a_small_lasting_offset_is_found_as_drift():
    _, change, outlier = run([1.5 * SHAPE] * 15)
    assert not change[0].any() and change[-1, LOW].any() and np.mean(outlier > 0) < 0.02


def test_a_change_of_gain_is_told_from_a_change_of_ripple_and_from_noise():
    standard, estimate = 500.0 * (np.arange(SIZE) == 0), 20 * SHAPE
    assert gain_change(0.1 * (estimate + standard), ONE, estimate, standard, False) == pytest.approx(0.1)
    assert not gain_change(0.1 * standard - estimate, ONE, estimate, standard, False)
    assert not gain_change(0.003 * (estimate + standard), ONE, estimate, standard, False)
    assert gain_change(0.1 * standard - estimate, ONE, estimate, standard, True) > 0.04
