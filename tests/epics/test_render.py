"""Rendering a walk into samples. No IOC is involved."""

import math
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import ACTUATOR, LIMITS

from alpha_ilc_bluesky.core import Walk, standard_waveforms
from alpha_ilc_bluesky.devices.render import Pulses, Samples, ramp_to_start

TABLES = standard_waveforms(ACTUATOR)
ANGLES = st.floats(0, 6.28)


@given(st.floats(1, 90), st.floats(1, 90), st.floats(0.001, 3), ANGLES, st.integers(20, 5000))
def test_chunks_join_into_the_walk_and_end_on_its_end(first, last, steps, start, longest):
    walk = Walk(TABLES, (-first, -last), steps, start)
    samples = Samples(walk, 1e4)
    chunks = list(samples.chunks(longest))
    lengths = [len(chunk) for chunk in chunks]
    assert max(lengths) <= min(longest, min(lengths) + 1)
    t = np.minimum(np.arange(1, sum(lengths) + 1) / 1e4, 2 * steps / (first + last))
    angles = start - 2 * np.pi * (first * t + (last**2 - first**2) * t**2 / (4 * steps))
    np.testing.assert_allclose(np.hstack([samples.volts(c) for c in chunks]), TABLES.at(angles), atol=1e-8)
    assert samples.angle_after(0) == start
    assert samples.angle_after(len(samples)) == pytest.approx(start - 2 * math.pi * steps, abs=1e-9)


def test_a_walk_of_a_year_is_not_held_in_memory():
    samples = Samples(Walk(TABLES, 30, steps=1e9), 5e4)
    assert samples.volts(next(samples.chunks(1000))).shape[1] in (999, 1000)


@given(st.floats(2.01e-4, 0.01), st.floats(0.01, 0.99), st.integers(20, 5000))
def test_each_pulse_is_one_rise_within_half_a_sample_of_its_time(dwell, share, longest):
    walk = Walk(TABLES, 5, pulses=0.003 + dwell * np.arange(15), pulse_width=share * dwell)
    pulses = Pulses(walk, 1e4)
    high = np.concatenate([pulses.high(chunk) for chunk in Samples(walk, 1e4).chunks(longest)])
    changes = np.flatnonzero(np.diff(high, prepend=False)) / 1e4
    np.testing.assert_allclose(changes[::2], walk.pulses, rtol=0, atol=0.501e-4)
    np.testing.assert_allclose(changes[1::2] - changes[::2], walk.pulse_width, rtol=0, atol=2e-4)


@given(ANGLES, ANGLES)
def test_the_ramp_to_a_start_is_gentle_and_never_opens_both_clamps(origin, goal):
    with patch("alpha_ilc_bluesky.devices.render.time"):
        points = ramp_to_start(TABLES.at(origin), Walk(TABLES, 30, start=goal), LIMITS)
        path = np.column_stack([TABLES.at(origin), *points])
    assert np.abs(np.diff(path)).max(initial=0) <= 2 + 1e-9
    assert path[:2].max(axis=0).min() == pytest.approx(ACTUATOR.clamp_on)
    np.testing.assert_allclose(path[:, -1], TABLES.at(goal), atol=1e-3)
