"""The EPICS devices at work on the reference IOC."""

import math
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky.utils import RunEngineInterrupted
from rigs import ACTUATOR, LIMITS, SCHEDULE

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC, DriveLimits, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import EpicsPiezoDriver, EpicsPositionSensor, PiezoStepperMotor
from alpha_ilc_bluesky.ioc import simulated_ioc
from alpha_ilc_bluesky.ioc.process import RunningIoc
from alpha_ilc_bluesky.motion import WatchError
from alpha_ilc_bluesky.plans import check_devices, fly_scan, learn_waveforms

TABLES = standard_waveforms(ACTUATOR)
CLOCK = 1e5  # so coarse that the rounding of rates shows


def whole(signal):
    """Read an array afresh. A new signal's own first ``get`` now and then gives only one element."""
    from epics import ca  # only after ophyd

    return ca.get(ca.create_channel(signal.pvname), timeout=20)


@pytest.fixture(scope="module")
def ioc():
    with simulated_ioc(gain=15.0, scale=-1e-9, float32=True, clock=CLOCK, sample_rate=9_800.0) as running:
        yield running


@pytest.fixture
def rig(ioc, kept, play):
    driver = kept(EpicsPiezoDriver(ioc.prefix, name="driver", drive_limits=LIMITS, gain=15, timeout=20))
    sensor = kept(
        EpicsPositionSensor(ioc.prefix, name="sensor", driver=driver, scale=1e-9, sign=-1, timeout=20)
    )
    driver.wait_for_connection()
    sensor.wait_for_connection()
    yield driver, sensor
    if angle := driver.angle.get():
        play(Walk(TABLES, -30, angle / (2 * math.pi), angle), driver)


def test_the_first_run_on_a_fresh_ioc_has_the_right_shapes_and_learns(RE, documents, ioc, rig, pv):
    """pyepics/pyepics#14. This test must stay the first to use the IOC."""
    assert pv(f"{ioc.prefix}Cap:Data.NORD").get() == 0
    RE(learn_waveforms(*rig, SCHEDULE[:16], AlphaILC(ACTUATOR)))
    keys = next(doc for name, doc in documents if name == "descriptor")["data_keys"]
    events = [doc["data"] for name, doc in documents if name == "event"]
    for event in events:
        assert {key: list(np.shape(value)) for key, value in event.items()} == {
            key: list(entry["shape"]) for key, entry in keys.items()
        }
    assert [event["ilc_accepted"] for event in events] == [True] * 16
    assert events[0]["ilc_n_samples"] == 333
    assert events[0]["ilc_rms"] / events[15]["ilc_rms"] >= 35
    # From 0 V at power-on, too, the outputs moved in small steps.
    assert 0 < pv(f"{ioc.prefix}Sim:LargestJump").get() <= 2.001
    assert not pv(f"{ioc.prefix}Sim:Dropped").get()


def test_a_run_records_the_settings(RE, documents, rig):
    rig[1].delay.put(2e-5)
    RE(learn_waveforms(*rig, [30], AlphaILC(ACTUATOR)))
    configuration = next(doc for name, doc in documents if name == "descriptor")["configuration"]
    assert list(configuration["driver"]["data"].values()) == [15.0] * 4 + [1]  # the gains, and Gen:Simulated
    assert configuration["sensor"]["data"] == {
        "sensor_scale": 1e-9,
        "sensor_sign": -1,
        "sensor_delay": 2e-5,
        "sensor_sample_rate": CLOCK / 10,
    }


def test_the_devices_meet_the_contract(RE, documents, rig):
    RE(check_devices(*rig, ACTUATOR, move=True, timeout=30))
    assert [doc["data"]["ilc_passed"] for name, doc in documents if name == "event"] == [True] * 8


def test_the_motor_moves_and_stops_over_channel_access(RE, ioc, rig, pv):
    motor = PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x")
    for distance in (3e-6, -0.4e-6):
        RE(bps.mv(motor, target := motor.position + distance))
        assert abs(motor.position - target) < 8e-9
    status = motor.set(target + 1e-3)
    time.sleep(0.3)
    motor.stop(success=True)
    status.wait(30)
    assert motor.position < target + 5e-4 and not pv(f"{ioc.prefix}Gen:Busy").get()
    RE(learn_waveforms(*rig, [30], motor.learner))
    assert pv(f"{ioc.prefix}Sim:LargestJump").get() <= 2.001


@pytest.mark.filterwarnings("ignore::alpha_ilc_bluesky.core.LearningWarning")
def test_lines_fly_and_teach_over_channel_access(RE, documents, ioc, rig, pv):
    motor = PiezoStepperMotor(*rig, AdaptiveILC(ACTUATOR), name="x")
    start, speed = motor.position + 5e-6, 25 * ACTUATOR.step_length
    began, ends = time.time(), (start, start + 10e-6)
    RE(fly_scan([], motor, *ends, speed, lines=14, snake=True, learn=True))
    lines = load_run(documents).lines
    assert [line.taught for line in lines] == [True] * 14
    for first, last, way in ((lines[0], lines[-2], 1), (lines[1], lines[-1], -1)):
        assert last.ripple < 1.5e-9 < 50e-9 < first.ripple  # the sensor's noise is 1 nm
        assert last.speed == pytest.approx(way * speed, rel=1e-3)
        assert np.interp(last.window, last.time, last.position) == pytest.approx(ends[::way], abs=3e-8)
    stamps = np.concatenate([[began], *(line.timestamp[[0, -1]] for line in lines), [time.time()]])
    assert (np.diff(stamps) > 0).all()
    assert pv(f"{ioc.prefix}Sim:Position").get() == pytest.approx(start, abs=1e-8)
    assert pv(f"{ioc.prefix}Sim:LargestJump").get() <= 2.001


def test_a_frozen_sensor_stops_the_motor_over_channel_access(ioc, rig, pv):
    motor = PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x")
    position, fault = pv(f"{ioc.prefix}Sim:Position"), pv(f"{ioc.prefix}Sim:Fault")
    start, status = position.get(), motor.set(motor.position + 1e-3)
    while not rig[0].busy.get():
        time.sleep(0.01)
    fault.put("freeze", wait=True)
    try:
        with pytest.raises(WatchError, match="sensor") as caught:
            status.wait(30)
    finally:
        fault.put(0, wait=True)
    assert caught.value.cause == "frozen"
    assert not rig[0].busy.get() and position.get() - start < 2e-4


def test_times_and_angles_follow_the_rates_that_the_hardware_reports(rig, play):
    driver, sensor = rig
    play(Walk(TABLES, 193.0, steps=20), *rig)
    frequency = CLOCK / round(CLOCK / 193)
    assert frequency - 193 > 0.04
    assert driver.frequency.get() == pytest.approx(frequency, rel=1e-12)
    times = sensor.times.get()
    np.testing.assert_allclose(times, np.arange(1, len(times) + 1) / 10_000)  # asked for 9,800 Hz
    np.testing.assert_allclose(sensor.angles.get(), 2 * np.pi * frequency * times)


def test_the_delay_is_taken_off_the_times(rig, play):
    sensor, walk = rig[1], Walk(TABLES, 20)
    sensor.delay.put(1.25e-3)
    play(walk, *rig)
    times = sensor.times.get()
    assert times[0] == pytest.approx(13e-4 - 1.25e-3)
    assert times[-1] == pytest.approx(walk.duration, abs=1e-4)
    assert sensor.positions.get()[0] == pytest.approx(-1e-9 * sensor.data.get()[13], abs=1e-15)


@pytest.mark.parametrize("size", [256, 4096])
def test_a_table_up_to_nelm_uploads_in_float32(ioc, rig, play, pv, size):
    """bluesky/ophyd#1206."""
    tables = standard_waveforms(Actuator(h0=1e-8, slope=3e-7, table_size=size))
    play(Walk(tables, 30), *rig)
    held = whole(pv(f"{ioc.prefix}Gen:Shear1"))
    assert held.dtype == np.float32
    np.testing.assert_array_equal(held, (tables.shear1 / 15).astype(np.float32))


def test_zero_padding_never_reaches_the_learner(RE, documents, rig, gateway):
    """epics-extensions/ca-gateway#16: a gateway asks the IOC for NELM elements, and gets zeros."""
    gateway({})
    RE(learn_waveforms(*rig, [20, 35], AlphaILC(ACTUATOR)))
    events = [doc["data"] for name, doc in documents if name == "event"]
    assert [event["ilc_n_samples"] for event in events] == [500, 285]
    assert min(np.nanmin(event["ilc_position"]) for event in events) > 2e-3


@pytest.mark.parametrize("late", ["Cap:Data", "Cap:Length", ("_RBV", "Angle", "Out", "Busy", "Shear1")])
def test_a_caching_gateway_never_gives_a_stale_capture(ioc, rig, play, pv, gateway, late):
    (driver, sensor), position = rig, pv(f"{ioc.prefix}Sim:Position")
    play(Walk(TABLES, 30), *rig)
    gateway({late: 0.1})
    for frequency, steps in ((-30, 1), (-30, 1), (30.2, 1.25), (-30, 0.25)):
        play(Walk(TABLES, frequency, steps, driver.angle.get()), *rig)
        assert sensor.positions.get()[-1] == pytest.approx(position.get(), abs=2e-8)
        assert len(sensor.positions.get()) == pytest.approx(1e4 * steps / abs(frequency), abs=1)
        assert driver.frequency.get() == pytest.approx(frequency, rel=1e-3)
        np.testing.assert_allclose(driver.outputs.get(), TABLES.at(driver.angle.get()), atol=1e-3)


def test_the_devices_sit_in_a_count_and_a_baseline(RE, documents, ioc, rig, play, pv):
    play(Walk(TABLES, 30), *rig)
    walks = pv(f"{ioc.prefix}Sim:Walks")
    before = walks.get()
    RE.preprocessors.append(SupplementalData(baseline=list(rig)))
    RE(bp.count(rig))
    readings = [doc["data"]["sensor_readback"] for name, doc in documents if name == "event"]
    assert readings == pytest.approx([pv(f"{ioc.prefix}Sim:Position").get()] * 3, abs=1e-8)
    assert walks.get() == before


def test_other_threads_read_count_and_stop_during_a_walk(RE, rig):
    driver, sensor = rig
    driver.prepare(Walk(TABLES, 0.03, steps=0.99)).wait(30)
    status = driver.trigger()
    RE(bp.count(rig))
    with ThreadPoolExecutor(4) as threads:
        readings = list(threads.map(lambda _: sensor.readback.get(), range(100)))
        assert np.ptp(readings) < ACTUATOR.step_length and not status.done
        list(threads.map(lambda _: driver.stop(success=True), range(3)))
    assert status.success and not driver.busy.get()


def test_a_capture_that_is_cut_short_ends_at_its_length(ioc, kept, rig, play, pv):
    """Also shows that a PV can be given another name."""
    driver = rig[0]
    names = {"length": f"{ioc.prefix}Cap:Length.HOPR"}
    pv(names["length"]).set(101).wait(20)
    sensor = kept(EpicsPositionSensor(ioc.prefix, name="short", driver=driver, pvs=names, timeout=20))
    play(Walk(TABLES, 30), driver, sensor)
    assert len(sensor.positions.get()) == 100


def test_a_capture_of_100_000_samples_arrives(RE, documents, rig):
    """pyepics/pyepics#84."""
    sensor = rig[1]
    sensor.rate.set(1e5).wait(20)
    try:
        RE(learn_waveforms(*rig, [10], AlphaILC(ACTUATOR), steps=10))
    finally:
        sensor.rate.set(9_800).wait(20)
    (trial,) = [doc["data"] for name, doc in documents if name == "event"]
    assert (trial["ilc_n_samples"], trial["ilc_accepted"]) == (100_000, True)
    assert trial["ilc_step_length"] == pytest.approx(ACTUATOR.step_length, rel=0.1)


@pytest.mark.parametrize("success", [True, False])
def test_stop_holds_the_outputs_part_way(ioc, rig, pv, success):
    driver, walk = rig[0], Walk(TABLES, 0.06, steps=0.99)
    for status in [device.prepare(walk) for device in rig]:
        status.wait(30)
    statuses = [device.trigger() for device in rig]
    while not driver.busy.get():
        time.sleep(0.01)
    for device in rig:
        device.stop(success=success)
    assert [(status.done, status.success) for status in statuses] == [(True, success)] * 2
    assert (driver.busy.get(), rig[1].armed.get()) == (0, 0)
    assert 0 < driver.angle.get() < walk.end
    np.testing.assert_allclose(driver.outputs.get(), TABLES.at(driver.angle.get()), atol=1e-4)


@pytest.mark.parametrize("ending", ["resume", "abort", "halt"])
def test_a_pause_in_mid_walk(RE, documents, ioc, rig, pv, ending):
    driver, sensor = rig

    def pause_once_walking():
        while not driver.busy.get():
            time.sleep(0.01)
        RE.request_pause()

    threading.Thread(target=pause_once_walking, daemon=True).start()
    with pytest.raises(RunEngineInterrupted):
        RE(learn_waveforms(*rig, [10], AlphaILC(ACTUATOR), steps=15))
    assert (driver.busy.get(), sensor.armed.get()) == (0, 0)
    getattr(RE, ending)()
    assert (driver.busy.get(), sensor.armed.get()) == (0, 0)
    assert len(load_run(documents).trials) == (ending == "resume")
    assert pv(f"{ioc.prefix}Sim:LargestJump").get() <= 2.001
    assert not pv(f"{ioc.prefix}Sim:Dropped").get()


@pytest.fixture(scope="module")
def linked():
    with RunningIoc([sys.executable, str(Path(__file__).with_name("linked_ioc.py"))], "LINKED:") as running:
        yield running


@pytest.fixture
def linked_rig(linked, kept):
    limits = DriveLimits.four_phase((-150, 300), 1e6)
    driver = kept(EpicsPiezoDriver(linked.prefix, name="driver", drive_limits=limits, gain=2, timeout=20))
    return driver, kept(EpicsPositionSensor(linked.prefix, name="sensor", driver=driver, timeout=20))


def test_records_that_nobody_has_written_are_not_in_alarm(linked, kept):
    driver = kept(EpicsPiezoDriver("BARE:", name="driver", drive_limits=LIMITS, timeout=20))
    sensor = kept(EpicsPositionSensor("BARE:", name="sensor", driver=driver, timeout=20))
    assert [pv.get() for pv in (driver.busy, driver.count, driver.angle, sensor.armed, sensor.count)] == [
        0
    ] * 5
    assert not driver.outputs.get().any()


def test_the_database_works_when_linked_as_its_comments_say(RE, documents, linked_rig, pv):
    """The hardware behind it is a four-phase rig."""
    driver = linked_rig[0]
    RE(learn_waveforms(*linked_rig, [30, 30, 31], AlphaILC(ACTUATOR)))
    first, _, last = (doc["data"]["ilc_rms"] for name, doc in documents if name == "event")
    assert last < first / 5
    clamp1, clamp2, shear1, shear2 = driver.played.waveforms.tables
    received = [2 * whole(pv(f"BOARD:Gen:{name}")) for name in ("Clamp1", "Clamp2", "Shear1", "Shear2")]
    np.testing.assert_allclose(received, [clamp1 + shear1, clamp1 - shear1, clamp2 + shear2, clamp2 - shear2])
    # The put to Load crosses Channel Access, and completes only once the hardware has answered.
    driver.frequency_start.set(40).wait(20)
    driver.load.set(1).wait(20)
    assert driver.frequency_start_rbv.get() == pytest.approx(40)


def test_a_late_array_is_waited_for(linked_rig, play):
    """bluesky/ophyd#814: each trial must get its own samples, even after one that was given up."""
    driver, sensor = linked_rig
    walk = Walk(TABLES, 30)
    play(walk, driver)
    for given_up in (False, False, True, False):
        sensor.prepare(walk).wait(30)
        play(walk, driver)
        if not given_up:
            sensor.trigger().wait(30)
            assert sensor.positions.get()[-1] == pytest.approx(sensor.readback.get(), abs=5e-8)
