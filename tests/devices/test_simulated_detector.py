from dataclasses import replace

import numpy as np
import pytest
from ophyd import SoftPositioner
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import Walk, standard_waveforms
from alpha_ilc_bluesky.devices import SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.sim import SiemensStar

PULSES = 0.01 + 1e-3 * np.arange(80)
WALK = replace(Walk(standard_waveforms(ACTUATOR), 30, 3), pulses=PULSES, pulse_width=5e-4)


def play(driver):
    driver.prepare(WALK).wait(5)
    driver.trigger().wait(5)


def test_the_star_is_a_square_wave_in_angle_whose_edges_have_the_beams_width():
    star, angles = SiemensStar((1e-3, 2e-3), spokes=6, beam=20e-9), np.radians([15, 45, 75, -15])
    passed = star(1e-3 + 3e-6 * np.cos(angles), 2e-3 + 3e-6 * np.sin(angles))
    np.testing.assert_allclose(passed, [0.15, 1, 0.15, 1])
    across = np.linspace(-60e-9, 60e-9, 1201)
    slope = -np.gradient(star(1e-3 + 3e-6, 2e-3 + across))
    assert np.ptp(across[slope > slope.max() / 2]) == pytest.approx(20e-9, abs=2e-10)
    assert star(1e-3 + 4e-6, 2e-3 + 4e-6) == 1


@pytest.mark.parametrize(("info", "livetime"), [({}, 1e-3), ({"livetime": 4e-4}, 4e-4)])
def test_each_pulse_counts_the_light_at_the_true_position_during_its_exposure(info, livetime):
    (driver, _), slow, motions = simulated_rig(), SoftPositioner(name="y", init_pos=0.25), []
    driver.on_motion, start = motions.append, driver.stepper.true_position()
    detector = SimulatedDetector(driver, slow, lambda x, y: y + (x - start) / 10e-6, flux=1e11)
    detector.prepare(info), detector.kickoff()
    waiting = detector.complete()
    assert not waiting.done
    play(driver)
    waiting.wait(5)
    (page,) = detector.collect_pages()
    x = np.array([motions[0].position(np.linspace(t, t + livetime, 200)).mean() for t in PULSES])
    np.testing.assert_allclose(page["data"]["detector_true_x"], x, rtol=0, atol=0.2e-9)
    expected = 1e11 * livetime * (0.25 + (x - start) / 10e-6)
    assert 0.7 < np.std((page["data"]["detector_counts"] - expected) / np.sqrt(expected)) < 1.3
    assert set(page["data"]) == set(detector.describe_collect())


def test_it_counts_nothing_unless_armed_and_a_stop_completes_it():
    driver, _ = simulated_rig()
    detector = SimulatedDetector(driver)
    play(driver)
    detector.kickoff()
    waiting = detector.complete()
    detector.stop()
    waiting.wait(5)
    play(driver)
    assert not list(detector.collect_pages())
    with pytest.raises(TypeError, match="pulses of a simulated driver"):
        SimulatedDetector(SoftPositioner(name="x"))
