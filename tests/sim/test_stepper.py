import numpy as np
import pytest
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import Walk, Waveforms, standard_waveforms
from alpha_ilc_bluesky.sim import PRESETS, SimulatedStepper

STANDARD = standard_waveforms(ACTUATOR)
STEP = ACTUATOR.step_length
TIMES = np.arange(1, 334) / 1e4


def bare(**effects):
    return SimulatedStepper("ideal", **{"ripple": 0, "noise": 0, "position": 0, **effects})


@pytest.mark.parametrize(("frequency", "steps"), [(30, 1), (-20, 2.3), ((10, 50), 0.4)])
def test_a_perfect_actuator_walks_straight(frequency, steps):
    stepper, walk = bare(gain=1.1), Walk(STANDARD, frequency, steps)
    times = np.linspace(0, walk.duration, 77)
    np.testing.assert_allclose(
        stepper.measure(stepper.walk(walk), times), 1.1 * 3e-7 * walk.angle(times), atol=1e-15
    )
    assert stepper.angle == pytest.approx(walk.end % (2 * np.pi))


def test_only_a_shear_that_is_clamped_moves_the_mover():
    bump = 5 * np.exp(-(((STANDARD.angles - 1.5 * np.pi) / 0.1) ** 2))  # while group 1 is free
    free = Waveforms(STANDARD.clamp1, STANDARD.clamp2, STANDARD.shear1 + bump, STANDARD.shear2)
    held = Waveforms(STANDARD.clamp1, STANDARD.clamp2, STANDARD.shear1, STANDARD.shear2 + bump)
    assert bare().true_ripple(free, 30) < 1e-14
    assert bare().true_ripple(held, 30) == pytest.approx(1e-8 * bump.std(), rel=0.01, abs=0)


def test_a_wrong_split_shows_and_open_clamps_are_noticed():
    swapped = Waveforms(STANDARD.clamp2, STANDARD.clamp1, STANDARD.shear1, STANDARD.shear2)
    assert bare().true_ripple(swapped, 30) > 300e-9
    stepper = bare()
    stepper.walk(Walk(Waveforms(STANDARD.clamp1, STANDARD.clamp1, STANDARD.shear1, STANDARD.shear2), 30))
    assert stepper.dropped


def test_loading_other_tables_jerks_the_mover():
    stepper = bare()
    stepper.load(STANDARD)
    stepper.load(Waveforms(STANDARD.clamp1, STANDARD.clamp2, STANDARD.shear1 + 2, STANDARD.shear2 + 2))
    assert (stepper.largest_jump, stepper.position / 1e-8) == pytest.approx((2, 2))


def test_the_ripple_has_its_size_and_differs_by_direction_and_seed():
    def shape(seed, frequency):
        motion = SimulatedStepper("ideal", seed).walk(Walk(STANDARD, frequency))
        error = (motion.positions - 3e-7 * motion.angles)[:: np.sign(frequency)]
        return error - error.mean()

    assert shape(0, 30).std() == pytest.approx(75e-9, rel=0.01, abs=0)
    assert np.array_equal(shape(0, 30), shape(0, 30))
    np.testing.assert_allclose(shape(0, 30), shape(0, 20), atol=1e-15)
    assert (shape(0, 30) - shape(0, -30)).std() > 10e-9 < (shape(0, 30) - shape(1, 30)).std()


@pytest.mark.parametrize("effect", [{"imbalance": 0.05}, {"hysteresis": 0.08}, {"contact": 1e-8}])
def test_each_mechanical_effect_adds_ripple(effect):
    assert 1e-9 < bare(**effect).true_ripple(STANDARD, 30) < 50e-9


def test_creep_follows_its_power_law():
    stepper = bare(creep=0.04)
    stepper.walk(Walk(STANDARD, 60))
    assert stepper.position / STEP == pytest.approx(2**-0.04)


def test_sensor_effects():
    def error(**effects):
        stepper = bare(**effects)
        return stepper.measure(stepper.walk(Walk(STANDARD, 30)), TIMES) - 30 * STEP * TIMES

    assert error(noise=2e-9).std() == pytest.approx(2e-9, rel=0.1, abs=0)
    assert error(quantum=1e-8).std() == pytest.approx(1e-8 / np.sqrt(12), rel=0.1, abs=0)
    np.testing.assert_allclose(error(delay=1e-3), -30 * STEP * np.minimum(TIMES, 1e-3), atol=1e-15)
    np.testing.assert_allclose(error(drift=1e-7), 1e-7 * TIMES, atol=1e-15)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_walk_in_two_parts_ends_where_a_whole_one_does(preset):
    whole, parts = SimulatedStepper(preset, pause=0), SimulatedStepper(preset, pause=0)
    whole.walk(Walk(STANDARD, 30))
    parts.walk(Walk(STANDARD, 30), until=0.01)
    parts.walk(Walk(STANDARD, 30, 0.7, parts.angle))
    assert parts.angle == 0 and abs(parts.position - whole.position) < 1e-12


@pytest.mark.parametrize(
    ("preset", "nanometres"),
    [
        ("ideal", [901.2272, 812.9224, -0.3623, 75.0465, 75.071]),
        ("paper", [901.8, 831.4, 11.9, 72.4157, 72.8962]),
        ("harsh", [746.5, 708.0, 24.0, 128.1705, 117.7984]),
    ],
)
def test_the_massless_presets_give_what_the_first_release_gave(preset, nanometres):
    stepper = SimulatedStepper(preset, seed=3)
    found = [stepper.capture(stepper.walk(Walk(STANDARD, f)), TIMES)[1][200] - 2.5e-3 for f in (30, -25)]
    found += [stepper.read() - 2.5e-3, stepper.true_ripple(STANDARD, 20), stepper.true_ripple(STANDARD, -35)]
    assert 1e9 * np.array(found) == pytest.approx(nanometres, abs=1e-4)


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match=r"no preset 'rough'.*harsh"):
        SimulatedStepper("rough")
    with pytest.raises(ValueError, match="no effect 'nois'"):
        SimulatedStepper(nois=1)
