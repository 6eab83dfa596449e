import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import ACTUATOR, LIMITS, even_angles
from scipy.integrate import quad

from alpha_ilc_bluesky.core import (
    Actuator,
    AdaptiveILC,
    AlphaILC,
    DriveLimits,
    FourierBasis,
    Walk,
    Waveforms,
    standard_waveforms,
)
from alpha_ilc_bluesky.core.drive.handover import shifted, unshifting

STANDARD = standard_waveforms(ACTUATOR)


@st.composite
def actuators(draw):
    transition = draw(st.floats(0.3, 0.9))
    free1, free2 = draw(st.floats(4.2, 4.4)), draw(st.floats(1.0, 1.2))
    return Actuator(
        1e-8,
        draw(st.floats(2e-7, 3e-7)),
        contact1=(free1 + draw(st.floats(0.5, 0.9)) - 2 * np.pi, free1),
        contact2=(free2 + draw(st.floats(0.5, 1.0)) - 2 * np.pi, free2),
        transition=transition,
        table_size=draw(st.sampled_from([500, 1024])),
    )


@given(actuator=actuators(), law=st.sampled_from([AlphaILC, AdaptiveILC]), seed=st.integers(0, 999))
def test_enhanced_tables(actuator, law, seed):
    rng, alpha, learner = np.random.default_rng(seed), even_angles(), law(actuator)
    wiggle = 3e-8 * np.sin(rng.integers(1, 5) * alpha + rng.uniform(0, 6)) + rng.uniform(-5e-8, 5e-8) * alpha
    learner.update(alpha, actuator.slope * alpha + wiggle, 30)
    tables, standard = learner.waveforms(30), standard_waveforms(actuator)
    angles = np.append(tables.angles, 2 * np.pi)
    wanted = np.diff(actuator.slope / actuator.h0 * angles + learner.correction(angles, 30))

    assert np.array_equal(tables.tables[:, 0], standard.tables[:, 0])  # fixed at angle 0
    assert np.array_equal(tables.tables[:2], standard.tables[:2])
    assert np.maximum(tables.clamp1, tables.clamp2).min() == actuator.clamp_on
    assert tables.clamp1[0] == tables.clamp2[0] == actuator.clamp_on
    for clamp, shear in ((tables.clamp1, tables.shear1), (tables.clamp2, tables.shear2)):
        touching = (clamp > 0) & (np.roll(clamp, -1) > 0)
        assert touching[-1]  # so the next line also covers the wrap: the table is periodic
        np.testing.assert_allclose((np.roll(shear, -1) - shear)[touching], wanted[touching], atol=1e-7)


def test_default_geometry():
    middles = (np.arange(6) + 0.5) * np.pi / 3
    clamp1, clamp2 = STANDARD.at(middles)[:2]
    np.testing.assert_allclose(clamp1, [150, 150, 150, 75, 0, 75], atol=0.01)
    np.testing.assert_allclose(clamp2, [75, 0, 75, 150, 150, 150], atol=0.01)
    rising = (STANDARD.at(middles + 0.01) > STANDARD.at(middles))[2:]
    assert rising.tolist() == [[1, 1, 1, 1, 0, 1], [1, 0, 1, 1, 1, 1]]
    LIMITS.check(STANDARD, 100)


@pytest.mark.parametrize("frequency", [30, -25, (20, 40), (-40, -10)])
def test_angle_is_the_integral_of_the_frequency(frequency):
    walk = Walk(STANDARD, frequency, steps=2.5, start=1.0)
    first, last = walk.ramp
    t = 0.6 * walk.duration
    assert walk.angle(t) == pytest.approx(
        1 + 2 * np.pi * quad(lambda s: first + (last - first) * s / walk.duration, 0, t)[0]
    )
    np.testing.assert_allclose(
        walk.angle([-1, walk.duration, 9]), 1 + np.sign(first) * np.array([0, 5, 5]) * np.pi
    )


@given(angle=st.floats(0, 6.28), frequency=st.sampled_from([30, -30]), shift=st.floats(-20, 20))
def test_a_shift_is_given_back_without_a_jump_and_only_out_of_contact(angle, frequency, shift):
    shift = np.array([shift, 7.0])
    outputs = shifted(STANDARD, shift).at(angle)
    for walk in unshifting(ACTUATOR, STANDARD, shift, angle, frequency):
        path = np.linspace(walk.start, walk.end, 400)
        np.testing.assert_allclose(walk.waveforms.at(path[0]), outputs, atol=1e-3)
        volts, plain = walk.waveforms.at(path), STANDARD.at(path)
        touching = np.minimum(volts[:2, 1:], volts[:2, :-1]) > 0.01
        assert np.abs(np.diff(volts[2:] - plain[2:])[touching]).max(initial=0) < 1e-9
        outputs = volts[:, -1]
    np.testing.assert_allclose(outputs, STANDARD.at(walk.end), atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Walk(STANDARD, (30, -30)), "through zero"),
        (lambda: Walk(STANDARD, 30, steps=-1), "steps is -1"),
        (lambda: Waveforms([0, 1], [0, 1], [0, np.nan], [0, 1]), r"shear1\[1\] is nan"),
        (lambda: Waveforms([0, 1], [0, 1], [0], [0, 1]), "one length"),
        (lambda: DriveLimits((5, -5), (0, 1), 1), "low below high"),
        (lambda: DriveLimits((-50, 50), (0, 150), 1e6).check(STANDARD, 30), "shear1 reaches -?8.* V.*slope"),
        (lambda: DriveLimits((-150, 150), (0, 100), 1e6).check(STANDARD, 30), "clamp1 reaches 150 V"),
        (lambda: LIMITS.check(STANDARD, (30, 400)), "at 400 Hz.*below 2.* Hz"),
        (lambda: AlphaILC(ACTUATOR, FourierBasis(3)).waveforms(0), "frequency is 0 Hz"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
