"""The measComp devices, on an IOC that imitates that module. No physical board is involved."""

import json
import math
import runpy
import secrets
import sys
import time
from itertools import pairwise
from pathlib import Path

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from rigs import ACTUATOR, LIMITS, SCHEDULE

from alpha_ilc_bluesky.core import AlphaILC, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import EpicsError, MeasCompDriver, MeasCompSensor, PiezoStepperMotor
from alpha_ilc_bluesky.ioc.process import RunningIoc
from alpha_ilc_bluesky.plans import check_devices, learn_waveforms

HERE = Path(__file__).parent
TABLES = standard_waveforms(ACTUATOR)
GENTLE = 2.01  # V: a step of the glide from power-on, and a bit of the converter


def boards(prefix=None, **options):
    prefix = prefix or f"MC{secrets.token_hex(3)}:"
    settings = json.dumps({"prefix": prefix, **options})
    return RunningIoc([sys.executable, str(HERE / "meascomp_ioc.py"), settings], prefix)


@pytest.fixture(scope="module")
def ioc():
    with boards("USB1808", timer=10e6, late=0.05, points=60_000) as running:
        yield running


@pytest.fixture
def make_rig(ioc, kept):
    def make(prefix=ioc.prefix, timeout=20, sensor=None, **options):
        options = {"drive_limits": LIMITS, "gain": 16, "timeout": timeout} | options
        driver = kept(MeasCompDriver(f"{prefix}A:", f"{prefix}B:", name="driver", **options))
        driver.wait_for_connection(timeout=30)
        options = {"scale": 4e-6, "timeout": timeout} | (sensor or {})
        return driver, kept(MeasCompSensor(f"{prefix}B:", name="sensor", driver=driver, **options))

    return make


@pytest.fixture
def truth(ioc, pv):
    """Read what the simulator knows, and check afterwards that nothing harmed the stage."""

    def read(name):
        return pv(f"{ioc.prefix}Sim:{name}").get()

    yield read
    assert read("jump") <= GENTLE
    assert not read("dropped")


@pytest.fixture
def unmoved(truth):
    before = truth("travelled")
    yield
    time.sleep(0.1)
    assert truth("travelled") == before


def test_the_rig_file_learns_with_16_bit_outputs(RE, documents, ioc, kept, truth, play):
    rig = runpy.run_path(str(HERE.parents[1] / "devices" / "meascomp_rig.py"))
    driver, sensor = kept(rig["driver"]), kept(rig["sensor"])
    RE(learn_waveforms(driver, sensor, SCHEDULE[:16], AlphaILC(ACTUATOR)))
    events = [doc["data"] for name, doc in documents if name == "event"]
    assert [event["ilc_accepted"] for event in events] == [True] * 16
    assert events[0]["ilc_rms"] / events[15]["ilc_rms"] >= 35
    assert driver.shears.first.table.get().dtype == np.float32
    # The array comes late and is also posted part-filled, yet each trial starts where the last ended.
    captures = [event["ilc_position"][: event["ilc_n_samples"]] for event in events]
    gaps = [later[0] - earlier[-1] for earlier, later in pairwise(captures)]
    assert np.abs(gaps).max() < 2e-8
    play(Walk(TABLES, -100, steps=16), driver)


def test_the_devices_meet_the_contract(RE, documents, make_rig, truth):
    RE(check_devices(*make_rig(burst=0.2), ACTUATOR, move=True, timeout=30))
    assert [doc["data"]["ilc_passed"] for name, doc in documents if name == "event"] == [True] * 8


def test_the_motor_moves_on_the_boards(RE, make_rig, truth, play):
    driver, sensor = make_rig()
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x", tolerance=1e-8)
    start = motor.position
    for distance in (3e-6, 0.0):
        RE(bps.mv(motor, start + distance))
        assert abs(motor.position - start - distance) < 1.5e-8
    RE(learn_waveforms(driver, sensor, [-30], motor.learner))  # which takes over, and ends at angle 0


def test_times_follow_the_rounded_clock(make_rig, play, truth):
    driver, sensor = make_rig(rate=60e3)
    play(Walk(TABLES, 30), driver, sensor)
    rate = 10e6 / 167
    assert sensor.sample_rate.get() == pytest.approx(rate)
    assert driver.frequency.get() == pytest.approx(30 * rate / 60e3)
    np.testing.assert_allclose(sensor.times.get(), np.arange(1, 2001) / rate)
    assert sensor.angles.get()[-1] == pytest.approx(2 * math.pi)


def test_a_walk_in_bursts_gives_one_capture(make_rig, play, truth):
    driver, sensor = make_rig(burst=0.03)
    play(Walk(TABLES, -30, steps=3), driver, sensor)
    error = sensor.positions.get() - ACTUATOR.slope * sensor.angles.get()
    assert len(error) == 5000
    assert np.abs(np.diff(error)).max() < 1.5e-8
    assert np.ptp(error) < 0.4 * ACTUATOR.step_length


def test_stop_ends_with_the_burst_and_the_outputs_stay(make_rig, play, truth):
    driver, _ = make_rig(burst=0.05, rate=10e3)
    before = truth("travelled")
    driver.prepare(Walk(TABLES, 0.1, steps=0.99)).wait(30)
    status = driver.trigger()
    while truth("travelled") == before:
        time.sleep(0.01)
    driver.stop(success=True)
    angle = driver.angle.get()
    assert status.success
    assert 0 < angle < 6
    assert not any(board.generator.run.get() for board in (driver.clamps, driver.shears))
    np.testing.assert_allclose(driver.outputs.get(), TABLES.at(angle), atol=1e-6)
    play(Walk(TABLES, -1, angle / (2 * math.pi), angle), driver)


@pytest.mark.parametrize(
    ("options", "frequency", "message"),
    [
        ({"gain": 14}, 30, r"clamp1 needs 10.7143 V .* USB1808A:Ao1 gives -10 to 10 V"),
        ({"rate": 2e3}, 30, "a step at 30 Hz would have 67 points"),
        ({"rate": 200e3}, 30, "USB1808B:WaveDigDwellActual is -9999: the board cannot sample at 200000 Hz"),
        ({}, 0.5, "USB1808B:WaveDigNumPoints holds 60000 after"),
    ],
)
def test_what_the_boards_cannot_do_is_refused(RE, make_rig, unmoved, options, frequency, message):
    with pytest.raises(FailedStatus, match=message):
        RE(learn_waveforms(*make_rig(**options), [frequency], AlphaILC(ACTUATOR)))


def test_a_generator_that_refuses_its_rate_works_afterwards(make_rig, play, truth):
    driver, _ = make_rig(rate=500e3)
    before = truth("travelled")
    with pytest.raises(EpicsError, match="USB1808A:WaveGenRun did not start at 500000 Hz"):
        play(Walk(TABLES, 30, steps=0.5), driver)
    np.testing.assert_allclose(driver.outputs.get(), TABLES.at(0.0), atol=1e-6)
    assert truth("travelled") == before
    driver.rate.put(50e3)
    play(Walk(TABLES, 30), driver)
    assert truth("travelled") == before + 1667


def test_a_saturated_input_is_refused(make_rig, play, truth):
    with pytest.raises(EpicsError, match=r"USB1808B:WaveDig1VoltWF reached the end of its ±0.1 V range"):
        play(Walk(TABLES, 30), *make_rig(sensor={"input_range": 0.1}))


def test_readback_is_newer_than_the_walk(make_rig, play, truth):
    driver, sensor = make_rig()
    for frequency in (30, -30):
        play(Walk(TABLES, frequency), driver)
        assert sensor.readback.get() == pytest.approx(truth("position"), abs=8e-9)


def test_a_missing_clock_wire_leaves_the_outputs_alone(make_rig, play, pv):
    with boards(wired=False) as unwired:
        driver, _ = make_rig(unwired.prefix, timeout=3)
        with pytest.raises(EpicsError, match=r"A:WaveGenRun did not finish \(is the clock wired to it\?\)"):
            play(Walk(TABLES, 30, steps=0.5), driver)
        driver.stop()
        with pytest.raises(EpicsError, match="A:WaveGenRun is already running"):
            play(Walk(TABLES, 30), driver)
        assert pv(f"{unwired.prefix}Sim:jump").get() <= GENTLE


def test_bad_settings(make_rig):
    with pytest.raises(ValueError, match="four waveforms need two boards"):
        MeasCompDriver("USB1808A:", "USB1808A:", name="driver", drive_limits=LIMITS, gain=16)
    with pytest.raises(ValueError, match="channel must be from 1 to 8, not 0"):
        make_rig(sensor={"channel": 0})
    with pytest.raises(TypeError, match="driver must be the MeasCompDriver"):
        MeasCompSensor("USB1808B:", name="sensor", driver=None, scale=1e-6)
