"""The stage with mass, against scipy's simulation and closed forms."""

import numpy as np
import pytest
from rigs import ACTUATOR
from sampled import SampledStage
from scipy import signal

from alpha_ilc_bluesky.core import Walk, Waveforms, standard_waveforms
from alpha_ilc_bluesky.sim import PRESETS, SimulatedStepper

STANDARD = standard_waveforms(ACTUATOR)
STEP = ACTUATOR.step_length
TICK = 1 / 32 / 1024  # a table point at 32 Hz
MASSLESS = {"modes": (), "lags": (), "amplifier": 0, "sensor_filter": 0}


def bare(**effects):
    return SimulatedStepper("ideal", **{"ripple": 0, "noise": 0, "position": 0, **effects})


def drawn(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 5)
    modes = np.column_stack(
        [rng.uniform(150, 4000, count), 10 ** rng.uniform(-2, 0.3, count), rng.uniform(-0.2, 0.5, count)]
    )
    lags = [(rng.uniform(30, 300), 0.1)]
    return {
        "modes": modes,
        "lags": lags,
        "amplifier": rng.uniform(300, 8e3),
        "sensor_filter": rng.uniform(1e3, 5e3),
    }


def by_scipy(model, inputs, sensed):
    """Filter by each term's own transfer function, with time in ms."""
    times = np.arange(len(inputs)) * TICK * 1e3
    lags = np.poly1d([1.0])
    for hertz in filter(None, (model.amplifier, sensed * model.sensor_filter)):
        lags *= np.poly1d([1e3 / (2 * np.pi * hertz), 1])
    terms = [(share, [(1e3 / (2 * np.pi * f)) ** 2, 1e3 * z / (np.pi * f), 1]) for f, z, share in model.modes]
    terms += [(share, [1e3 / (2 * np.pi * f), 1]) for f, share in model.lags]
    terms += [(1 - sum(share for share, _ in terms), [1.0])]
    return sum(
        share * signal.lsim(([1], (lags * np.poly1d(den)).c), inputs, times)[1] for share, den in terms
    )


@pytest.mark.parametrize("seed", range(4))
def test_two_walks_and_the_pause_between_them_agree_with_lsim(seed):
    effects = {"ripple": 70e-9, "contact": 1e-8, "hysteresis": 0.05, "pause": 100 * TICK, **drawn(seed)}
    stepper, massless = bare(**effects), bare(**effects | MASSLESS)
    times, moved, sensed, inputs = np.arange(1124) * TICK, [], [], []
    for frequency, until in ((32, 700 * TICK), (-32, None)):
        walk = Walk(STANDARD, frequency, 1, stepper.angle)
        motion, kept = stepper.walk(walk, until), times[: 800 if until else None]
        moved.append(motion.position(kept))
        sensed.append(stepper.measure(motion, kept))
        inputs.append(massless.walk(walk, until).position(kept))
    inputs = np.concatenate(inputs)
    np.testing.assert_allclose(np.concatenate(moved), by_scipy(stepper.model, inputs, False), atol=1e-14)
    np.testing.assert_allclose(np.concatenate(sensed), by_scipy(stepper.model, inputs, True), atol=1e-14)


@pytest.mark.parametrize("frequency", [32, (10, 50)])
def test_coinciding_poles_and_ramps_agree_with_lsim(frequency):
    effects = {"modes": [(300, 1, 0.5), (500, 0.02, 0.5)], "amplifier": 300, "sensor_filter": 300}
    stepper, times = bare(**effects), np.arange(1500) * TICK
    walk = Walk(STANDARD, frequency)
    expected = by_scipy(stepper.model, 3e-7 * walk.angle(times), True)
    np.testing.assert_allclose(stepper.measure(stepper.walk(walk), times), expected, atol=3e-11)


def ringing(times, hertz=400, damping=0.01):
    """One mode's answer to a step of 1 m/s in velocity."""
    omega, root = 2 * np.pi * hertz, np.sqrt(1 - damping**2)
    phase = omega * root * times
    decaying = 2 * damping * np.cos(phase) + (2 * damping**2 - 1) / root * np.sin(phase)
    return times + (np.exp(-damping * omega * times) * decaying - 2 * damping) / omega


def test_the_readback_at_rest_shows_the_ringing_and_delays_no_walk():
    read, unread = (bare(modes=[(400, 0.01, 1)], pause=0.0107) for _ in range(2))
    for stepper in (read, unread):
        stepper.walk(Walk(STANDARD, 30, linger=0.002))
    rested = 0.002 + 0.0107 * np.arange(1, 30)
    expected = 30 * STEP * (ringing(rested + 1 / 30) - ringing(rested))
    assert np.ptp(expected) > 10e-9
    np.testing.assert_allclose([read.read() for _ in rested], expected, atol=1e-15)
    assert np.array_equal(*(s.walk(Walk(STANDARD, 30)).position(rested) for s in (read, unread)))


def test_a_jerk_rings():
    stepper = bare(modes=[(400, 1e-9, 1)], pause=1 / 800)
    stepper.load(STANDARD)
    stepper.load(Waveforms(STANDARD.clamp1, STANDARD.clamp2, STANDARD.shear1 + 2, STANDARD.shear2 + 2))
    assert [stepper.read() / 2e-8 for _ in range(2)] == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize("frequency", [25, -45])
@pytest.mark.parametrize("preset", ["resonant", "mirror"])
def test_true_ripple_is_that_of_a_long_walk_in_a_quiet_room(preset, frequency):
    stepper = SimulatedStepper(preset, vibration=0)
    walk = Walk(STANDARD, frequency, 20)
    times = np.linspace(19, 20, 1025) / abs(frequency)
    expected = np.std(stepper.walk(walk).position(times) - 3e-7 * walk.angle(times))
    assert SimulatedStepper(preset).true_ripple(STANDARD, frequency) == pytest.approx(
        expected, rel=5e-4, abs=0
    )


def test_true_response_is_the_sum_of_its_terms():
    model, s = PRESETS["mirror"], 1j * np.linspace(0, 3000, 50)
    expected = (
        0.231
        + 0.057 / (1 + s / 67.8)
        + sum(a / (1 + 2 * z * s / f + (s / f) ** 2) for f, z, a in model.modes)
    )
    expected *= np.exp(-2 * np.pi * s * 138e-6) / (1 + s / 5e3) / (1 + s / 2e3)
    stepper = SimulatedStepper("mirror", amplifier=5e3, sensor_filter=2e3)
    np.testing.assert_allclose(stepper.true_response(s.imag), expected, rtol=1e-10)


def test_new_modes_start_at_rest():
    stepper = bare(modes=[(400, 0.001, 1)])
    stepper.start(Walk(STANDARD, 30))
    stepper.adjust(modes=[(300, 0.01, 0.5), (900, 0.01, 0.5)])
    stepper.finish(1.0)
    assert stepper.read() == stepper.position == pytest.approx(STEP)


def spectrum(values):
    power = np.abs(np.fft.rfft(values * np.hanning(len(values)))) ** 2
    return np.fft.rfftfreq(len(values), 1e-3), power / power.sum()


@pytest.mark.parametrize("seed", range(3))
def test_vibration_moves_the_stage_in_narrow_lines_and_hum_only_the_reading(seed):
    times = 1 + np.arange(60_000) / 1e3
    shaken, humming = bare(vibration=5e-9, seed=seed), bare(hum=2e-9, mains=60, seed=seed)
    motion = shaken.walk(Walk(STANDARD, 30))
    hertz, power = spectrum(motion.position(times) - STEP)
    assert motion.position(times).std() == pytest.approx(5e-9, rel=0.15, abs=0)
    assert power[(hertz > 10) & (hertz < 140)].sum() > 0.999 and (power > 1e-4).sum() * hertz[1] < 2
    assert np.array_equal(shaken.measure(motion, times), motion.position(times))
    motion = humming.walk(Walk(STANDARD, 30))
    hertz, power = spectrum(error := humming.measure(motion, times) - STEP)
    assert np.ptp(motion.position(times)) == 0 and hertz[power.argmax()] == 60
    assert error.std() == pytest.approx(2e-9, rel=1e-3, abs=0)


def test_cyclic_error_repeats_with_each_fringe_at_any_speed():
    errors = []
    for frequency in (20, 35):
        stepper = bare(cyclic=5e-10)
        positions = np.arange(400) * 316.4e-9 / 100
        errors.append(
            stepper.measure(stepper.walk(Walk(STANDARD, frequency)), positions / STEP / frequency) - positions
        )
    np.testing.assert_allclose(errors[0][:300], errors[1][100:], atol=1e-15)
    assert errors[0].max() == pytest.approx(5e-10, rel=1e-3, abs=0)


def test_the_gain_changes_along_the_travel():
    stepper = bare(gain_slope=-2000, position=1e-3)
    for _ in range(2):
        stepper.walk(Walk(STANDARD, 30, 50))
    assert stepper.position - 1e-3 == pytest.approx(-np.expm1(-2000 * 100 * STEP) / 2000, rel=1e-9)


def test_the_mover_slips_at_an_end_stop_and_leaves_it_at_once():
    stepper = bare(end_stops=(-STEP, 2.5 * STEP))
    for frequency, steps, expected in ((30, 5, 2.5), (-30, 1, 1.5), (-30, 9, -1), (30, 1, 0)):
        stepper.walk(Walk(STANDARD, frequency, steps))
        assert stepper.position / STEP == pytest.approx(expected, abs=1e-9)
    assert stepper.extent == pytest.approx((-STEP, 2.5 * STEP))


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ({"modes": (450, 0.02, 1)}, r"give a list of \(frequency, damping, share\)"),
        ({"modes": [(450, 0, 1)]}, "a damping in modes is 0"),
        ({"lags": [(60, np.nan)]}, "a share in lags is nan"),
        ({"modes": [(450, 0.1, 0)] * 33}, "takes 32"),
        ({"amplifier": -1}, "amplifier is -1"),
        ({"end_stops": (1, 0)}, "low below high"),
        ({"end_stops": (-1e-5, 1e-5)}, "the mover is at 0.0025 m, outside"),
    ],
)
def test_bad_effects_are_refused(effects, message):
    with pytest.raises(ValueError, match=message):
        SimulatedStepper(**effects)


def test_fine_samples_move_the_stage_as_their_tables_do():
    stage, rate = SampledStage("resonant", 4, vibration=0, hum=0), 32 * 8192
    walk, times = Walk(STANDARD, -32, 2), np.arange(16385) / rate
    stage.volts, angles = STANDARD.at(0.0), walk.angle(times)
    sensed = [
        stage.play(STANDARD.at(part[1:]), rate, part, STANDARD) for part in (angles[:5001], angles[5000:])
    ]
    stage.judge.adjust(noise=0, quantum=0, drift=0)
    expected = stage.judge.measure(
        stage.judge.walk(walk), times[:-1] + 0.5 / rate
    )  # a staircase leads its line
    np.testing.assert_allclose(np.concatenate(sensed), expected, atol=1e-10, rtol=0)
