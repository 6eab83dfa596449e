"""The stub that measures each shear, on the simulated walker."""

from dataclasses import replace

import pytest
from rigs import ACTUATOR, LIMITS

from alpha_ilc_bluesky.core import DriveLimits, LearningWarning
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans.hysteresis import measure_hysteresis

START = 2.5e-3


def measure(RE, rig, travel=(START, START + 2e-5), actuator=ACTUATOR):
    plan = measure_hysteresis(*rig, actuator, frequency=20.0, retries=1, timeout=10.0, travel=travel)
    return RE(plan).plan_result


@pytest.mark.parametrize(
    ("limits", "sign", "travel"),
    [
        (LIMITS, 1, (START, START + 2e-5)),
        (DriveLimits.four_phase((-85, 235), 5e5), -1, (-START, -START + 2e-5)),
    ],
)
def test_it_finds_the_loop_and_the_creep_inside_the_travel(RE, limits, sign, travel):
    effects = {"loop_width": 0.1, "creep_per_decade": 0.02, "sensor_scale": sign}
    driver, sensor = simulated_rig("walker", mass=None, drive_limits=limits, **effects)
    sensor.inject("stuck")
    found = measure(RE, (driver, sensor), travel, replace(ACTUATOR, sensor_sign=sign))
    assert not found.problem
    for shear in found.shears:
        assert shear.loop_width == pytest.approx(0.1, abs=0.01)
        assert shear.creep == pytest.approx(0.02, abs=0.003)
        assert shear.misfit < 2e-9
    low, high = sorted(sign * end for end in driver.stepper.extent)
    assert travel[0] - 1e-8 < low < high < travel[1]
    assert not driver.stepper.dropped
    assert driver.stepper.largest_jump < 1e-9


def test_a_driver_that_plays_only_tables_is_not_measured(RE):
    driver, sensor = simulated_rig("walker", plays_samples=False)
    assert measure(RE, (driver, sensor)) is None
    assert driver.stepper.walks == 0


def test_it_says_why_it_does_without(RE):
    driver, sensor = simulated_rig("walker", mass=None)
    driver.longest_walk = 0.5
    with pytest.warns(LearningWarning, match="do without a hysteresis model: a sweep takes 1.9 s"):
        assert measure(RE, (driver, sensor)).problem
    assert driver.stepper.walks == 0
    del driver.longest_walk
    sensor.inject("stuck", times=2)
    with pytest.warns(LearningWarning, match="2 sweep.s. were rejected"):
        assert not measure(RE, (driver, sensor)).shears
