"""Walks of both kinds: their voltages, their pulses and the check of what they play."""

import math
from dataclasses import replace

import numpy as np
import pytest

from alpha_ilc_bluesky.core import Actuator, DriveLimits, Walk, standard_waveforms
from alpha_ilc_bluesky.core.drive import SampledWalk, sample_angles

TABLES = standard_waveforms(Actuator(1e-8, 3e-7))
LIMITS = DriveLimits((-150, 150), (0, 150), 1e3)


def sampled(**changes):
    volts = [[100, 100, 100], [0, 0, 0], [0, 40, -20], [5, 5, 5]]
    return SampledWalk(TABLES, **{"times": [0, 1, 4], "angles": [1, 2, 0.5], "volts": volts, **changes})


def test_a_table_walk_plays_its_tables_and_rests_outside_them():
    walk = Walk(TABLES, 2.0, 1)
    assert not walk.needs_samples
    assert walk.pulses.shape == (0,)
    assert walk.voltages([-1, 0.125, 9]) == pytest.approx(TABLES.tables[:, [0, 256, 0]])
    assert walk.travel(0.25) == pytest.approx(math.pi)


def test_a_sampled_walk_joins_its_points():
    walk = sampled(linger=1.0)
    assert walk.needs_samples
    assert (walk.start, walk.end, walk.duration) == (1, 0.5, 4)
    assert (walk.frequency, walk.steps) == pytest.approx((1 / math.tau, 2.5 / math.tau))
    assert walk.voltages([-1, 0.5, 2, 4, 5])[2] == pytest.approx([0, 20, 20, -20, -20])
    assert walk.voltages(0.25).tolist() == [100, 0, 10, 5]
    assert sample_angles(walk, np.array([3, 4.5])) == pytest.approx([1, 0.5])
    assert walk.travel(1) == 1
    assert sampled(angles=[1, 1, 1], travels=[0, 3, 0]).travel(2) == pytest.approx(2)


@pytest.mark.parametrize("walk", [Walk(TABLES, (1.0, 2.0), 6), sampled()])
def test_pulses_keep_their_place_on_a_faster_clock(walk):
    pulsed = replace(walk, pulses=[1, 2], pulse_width=0.5)
    fast = pulsed.retimed(2)
    assert pulsed != walk == replace(walk)
    assert (fast.duration, fast.pulse_width) == (2, 0.25)
    assert fast.voltages(fast.pulses) == pytest.approx(walk.voltages([1, 2]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, 1, 1]}, "rise"),
        ({"times": [1, 2, 3]}, "begin at 0"),
        ({"angles": [0, 1]}, "angles has shape"),
        ({"travels": [0, 1, math.nan]}, "travels holds nan"),
        ({"pulses": [1]}, "pulse_width is 0"),
        ({"pulses": [1, 1.1], "pulse_width": 0.2}, "apart"),
        ({"pulses": [3.9], "pulse_width": 0.2}, "the walk lasts"),
        ({"pulses": [math.nan], "pulse_width": 0.2}, "the walk lasts"),
    ],
)
def test_a_bad_walk_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        sampled(**changes)


def test_limits_are_checked_on_what_is_played():
    LIMITS.check_walk(sampled())
    with pytest.raises(ValueError, match="shear1 slews at 4000 V/s"):
        LIMITS.check_walk(sampled().retimed(100))
    with pytest.raises(ValueError, match="shear1 reaches 40 V at 1 s"):
        replace(LIMITS, shear=(-30, 30)).check_walk(sampled())
    with pytest.raises(ValueError, match="phase1a reaches 140 V at 1 s"):
        DriveLimits.four_phase((-10, 130), 1e3).check_walk(sampled())
    with pytest.raises(ValueError, match="keep the frequency below"):
        LIMITS.check_walk(Walk(TABLES, 30.0))
