"""The measComp devices, on an IOC that imitates that module. No physical board is involved."""

import json
import math
import runpy
import sys
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky.utils import FailedStatus
from rigs import ACTUATOR, LIMITS, SCHEDULE
from sampled import out_and_back
from whole_job import check_commission_move_and_fly

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC, DriveLimits, Walk, standard_waveforms
from alpha_ilc_bluesky.core.drive import CHANNELS, Response
from alpha_ilc_bluesky.devices import EpicsError, MeasCompDriver, MeasCompSensor, PiezoStepperMotor
from alpha_ilc_bluesky.ioc.process import RunningIoc
from alpha_ilc_bluesky.motion import WatchError
from alpha_ilc_bluesky.plans import check_devices, fly_scan, learn_waveforms
from alpha_ilc_bluesky.sim import SimulatedStepper

HERE = Path(__file__).parent
TABLES = standard_waveforms(ACTUATOR)
GENTLE = 2.01  # V: a step of the ramp from power-on, and a bit of the converter


BENCHES = {
    "USB1808": {"points": 60_000},  # the rig file's prefix
    "R43": {"version": "4.3", "points": 60_000},
    "Broken": {"points": 60_000},  # these two may see jumps
    "Broken43": {"version": "4.3", "points": 60_000},
    "Walker": {"preset": "walker", "mass": None, "points": 300_000},
    "Ideal": {"preset": "ideal", "ripple": 0, "noise": 0, "points": 60_000},
    "Phases": {"four_phase": True, "gain": 32, "points": 60_000},
}
on_both_versions = pytest.mark.parametrize("bench", ["USB1808", "R43"], indirect=True)
on_both_broken = pytest.mark.parametrize("bench", ["Broken", "Broken43"], indirect=True)


@pytest.fixture(scope="module")
def ioc():
    with RunningIoc([sys.executable, str(HERE / "meascomp_ioc.py"), json.dumps(BENCHES)], "") as running:
        yield running


@pytest.fixture
def bench(request, ioc, changed):
    """Give a bench's prefix. Its input is set to ±10 V, and its boards are polled often.

    A scan's end is noticed at once, unless the test asks for `late_ends`.
    """
    prefix = getattr(request, "param", "USB1808")
    for name, value in (("B:Ai1Range", 0), ("A:PollSleepMS", 10), ("B:PollSleepMS", 10), ("Sim:hurry", 1)):
        changed(prefix + name, value)
    return prefix


@pytest.fixture
def late_ends(bench, changed):
    changed(f"{bench}Sim:hurry", 0)


@pytest.fixture(scope="module")
def rigs():
    return {}


@pytest.fixture
def make_rig(bench, kept, rigs):
    """Connecting is slow, so unless told ``new`` this gives the bench's last devices, set up afresh."""

    def make(*, new=False, rate=50e3, burst=1.0, gain=16, drive_limits=LIMITS, input_range=10.0):
        if new or bench not in rigs:
            options = {"name": "driver", "drive_limits": drive_limits, "gain": gain, "timeout": 20}
            driver = kept(MeasCompDriver(f"{bench}A:", f"{bench}B:", **options))
            sensor = kept(MeasCompSensor(f"{bench}B:", name="sensor", driver=driver, scale=4e-6, timeout=20))
            rigs[bench] = driver, sensor
        driver, sensor = rigs[bench]
        settings = {
            driver.rate: rate,
            driver.burst: burst,
            driver.angle: 0.0,
            sensor.input_range: input_range,
        }
        for signal, value in (
            settings | {getattr(driver, f"gain_{name}"): gain for name in CHANNELS}
        ).items():
            signal.put(value)
        for device in (driver, sensor):
            device.wait_for_connection(timeout=30)
            device.stop()
        return driver, sensor

    return make


@pytest.fixture
def sim(bench, pv):
    """Read what the simulator knows."""
    return lambda name: pv(f"{bench}Sim:{name}").get()


@pytest.fixture
def truth(sim):
    """The same, and check afterwards that nothing harmed the stage."""
    yield sim
    assert sim("jump") <= GENTLE
    assert not sim("dropped") and not sim("unmodelled")


@pytest.fixture
def unmoved(truth):
    before = truth("travelled")
    yield
    time.sleep(0.03)
    assert truth("travelled") == before


def test_the_rig_file_learns_with_16_bit_outputs(RE, documents, kept, truth, play):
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


@on_both_versions
def test_the_devices_meet_the_contract(RE, documents, make_rig, truth, bench, changed):
    changed(f"{bench}Sim:hurry", int(bench == "R43"))
    RE(check_devices(*make_rig(burst=0.2), ACTUATOR, move=True, timeout=30))
    assert [doc["data"]["ilc_passed"] for name, doc in documents if name == "event"] == [True] * 9


@on_both_versions
def test_the_motor_moves_on_the_boards(RE, make_rig, truth, play):
    driver, sensor = make_rig(new=True)
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x", tolerance=1e-8)
    start = motor.position
    for distance in (3e-6, 0.0):
        RE(bps.mv(motor, start + distance))
        assert abs(motor.position - start - distance) < 1.5e-8
    RE(learn_waveforms(driver, sensor, [-30], motor.learner))  # which takes over, and ends at angle 0


@pytest.mark.parametrize("bench", ["Walker"], indirect=True)
def test_a_walker_from_the_first_check_to_a_fly_scan(RE, make_rig, truth):
    driver, sensor = make_rig(new=True)
    judge = SimulatedStepper("walker", mass=None)
    motor = check_commission_move_and_fly(RE, driver, sensor, judge, lambda: truth("position"))

    before = truth("travelled")
    with pytest.raises(
        ValueError, match=r"the line takes 20.* s .* driver plays at most 1 s without a pause"
    ):
        RE(fly_scan([], motor, 0, 2e-6, 1e-7))
    ringing = replace(ACTUATOR, response=Response.from_modes([(450, 0.02, 0.7)]))
    driver.burst.put(0.1)
    with pytest.raises(ValueError, match=r"driver plays at most 0.1 s without a pause"):
        RE(learn_waveforms(driver, sensor, [20], AlphaILC(ringing)))
    assert truth("travelled") == before


def test_times_follow_the_rounded_clock_and_the_next_walk_makes_up_for_it(make_rig, play, truth):
    driver, sensor = make_rig(rate=60e3)
    play(Walk(TABLES, 30), driver, sensor)
    rate = 100e6 / 1667
    assert sensor.sample_rate.get() == pytest.approx(rate)
    assert driver.frequency.get() == pytest.approx(30 * rate / 60e3)
    np.testing.assert_allclose(sensor.times.get(), np.arange(1, 2001) / rate)
    assert sensor.angles.get()[-1] == pytest.approx(2 * math.pi)
    play(Walk(TABLES, -30), driver, sensor)
    assert driver.frequency.get() == pytest.approx(-30, rel=1e-9)
    np.testing.assert_allclose(sensor.angles.get(), -60 * math.pi * sensor.times.get())


@pytest.mark.parametrize("bench", ["Ideal"], indirect=True)
def test_a_sampled_walk_is_played_as_given_and_ends_late(make_rig, play, truth, late_ends):
    driver, sensor = make_rig(burst=0.15)
    walk = out_and_back(TABLES, 0.0, 2.4, 0.3)
    driver.prepare(walk).wait(30)
    before = truth("position")
    play(walk, driver, sensor)
    assert time.monotonic() - driver.started > 2 * (0.15 - 2048 / 5e4 + 0.1)  # two bursts, each seen late
    times = sensor.times.get()
    wanted = 3e-7 * walk.angle(times) + 1e-8 * 3 * (times / 0.3) ** 2
    assert np.abs(sensor.positions.get() - before - wanted).max() < 6e-10
    np.testing.assert_allclose(sensor.angles.get(), walk.angle(times))
    np.testing.assert_allclose(driver.outputs.get(), walk.voltages(0.3), atol=1e-5)
    assert driver.plays_samples and driver.angle.get() == pytest.approx(0.2 * 2 * math.pi)


@pytest.mark.parametrize("bench", ["Ideal"], indirect=True)
def test_a_slow_line_flies_once_the_burst_holds_it(RE, documents, make_rig, truth):
    driver, sensor = make_rig(new=True, burst=1.5, rate=5e3)
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x")
    motor.move(motor.position + 1e-6)  # a new driver first ramps its outputs to angle 0
    RE(fly_scan([], motor, motor.position, motor.position + 1e-7, 1e-7))
    (line,) = load_run(documents).lines
    assert line.speed == pytest.approx(1e-7, rel=0.02) and line.position_error < 2e-9


def test_a_sampled_walk_past_the_converters_range_is_refused_as_it_would_wrap(make_rig, play, unmoved):
    driver, _ = make_rig()
    driver.gain_shear1.put(8.2)  # which is enough for the tables
    with pytest.raises(EpicsError, match=r"shear1 needs 10\.\d+ V from the generator"):
        play(out_and_back(TABLES, 0, 2, 1), driver)
    with pytest.raises(ValueError, match="driver makes no pulses"):
        play(Walk(TABLES, 30, pulses=[0], pulse_width=1e-3), driver)


@on_both_versions
def test_a_walk_in_bursts_gives_one_capture(make_rig, play, truth):
    driver, sensor = make_rig(burst=0.03)
    assert driver.longest_walk == 0.03
    play(Walk(TABLES, -30, steps=3), driver, sensor)
    error = sensor.positions.get() - ACTUATOR.slope * sensor.angles.get()
    assert len(error) == 5000
    assert np.abs(np.diff(error)).max() < 1.5e-8
    assert np.ptp(error) < 0.4 * ACTUATOR.step_length


@on_both_versions
def test_stop_ends_with_the_burst_and_the_outputs_stay(make_rig, play, truth, late_ends):
    driver, _ = make_rig(burst=0.05, rate=10e3)
    before = truth("travelled")
    driver.prepare(Walk(TABLES, 0.1, steps=0.99)).wait(30)
    status = driver.trigger()
    while truth("travelled") == before:
        time.sleep(0.01)
    assert driver.stopping_time == 0.05
    driver.stop(success=True)
    angle = driver.angle.get()
    assert status.success
    assert 0 < angle < 6
    assert not any(board.generator.run.get() for board in (driver.clamps, driver.shears))
    np.testing.assert_allclose(driver.outputs.get(), TABLES.at(angle), atol=1e-6)
    play(Walk(TABLES, -10, angle / (2 * math.pi), angle), driver)


@pytest.mark.parametrize(
    ("options", "frequency", "message"),
    [
        ({"gain": 14}, 30, r"clamp1 needs 10.7143 V .* USB1808A:Ao1 gives -10 to 10 V"),
        ({"rate": 2e3}, 30, "a step at 30 Hz would have 67 points"),
        ({"rate": 250e3}, 30, "USB1808B: is a USB-1808X, whose inputs take at most 200000 Hz"),
        ({"rate": 600e3}, 30, "is a USB-1808X, whose (outputs take at most 5|inputs take at most 2)00000 Hz"),
        ({}, 0.5, "take 2 s, but sensor captures at most 1.19 s"),
    ],
)
def test_what_the_boards_cannot_do_is_refused(RE, make_rig, unmoved, options, frequency, message):
    with pytest.raises((FailedStatus, ValueError), match=message):
        RE(learn_waveforms(*make_rig(**options), [frequency], AlphaILC(ACTUATOR)))


@pytest.mark.parametrize(
    ("name", "value", "options", "message"),
    [
        (
            "A:ModelNumber",
            317,
            {"rate": 130e3},
            "USB1808A: is a USB-1808, whose outputs take at most 125000 Hz",
        ),
        ("B:ModelNumber", 317, {"rate": 60e3}, "USB1808B: is a USB-1808, whose inputs take at most 50000 Hz"),
        ("B:ModelNumber", 254, {}, "USB1808B:ModelNumber is 254, which is none of USB-1808, USB-1808X"),
        ("A:DriverVersion", "4.2", {}, "USB1808A:DriverVersion is '4.2'; measComp R4-3 or later is needed"),
        ("B:DriverVersion", "4.3", {}, "says 4.3, but .* shows a later build, whose outputs jump"),
    ],
)
def test_the_model_and_the_version_are_checked(
    make_rig, play, changed, unmoved, name, value, options, message
):
    changed(f"USB1808{name}", value)
    with pytest.raises(EpicsError, match=message):
        play(Walk(TABLES, 30), *make_rig(**options))


@on_both_versions
def test_a_generator_that_refuses_to_start_works_afterwards(bench, make_rig, play, truth, changed):
    driver, _ = make_rig()
    before = truth("travelled")
    changed(f"{bench}Sim:refuse", 1)
    with pytest.raises(EpicsError, match="A:WaveGenRun did not start"):
        play(Walk(TABLES, 30, steps=0.5), driver)
    np.testing.assert_allclose(driver.outputs.get(), TABLES.at(0.0), atol=1e-6)
    assert truth("travelled") == before
    changed(f"{bench}Sim:refuse", 0)
    play(Walk(TABLES, 30), driver)
    assert truth("travelled") == before + 1667


def test_settings_left_by_another_experiment_are_put_right(make_rig, play, truth, changed):
    left = {"GenExtTrigger": 1, "GenContinuous": 1, "GenRetrigger": 1, "Gen1Type": 1, "Gen2Amplitude": 2}
    left |= {"Gen1Offset": 0.5, "DigExtTrigger": 1, "DigContinuous": 1, "DigFirstChan": 4, "DigNumChans": 2}
    for name, value in left.items():
        changed(f"USB1808B:Wave{name}", value)
    _, sensor = rig = make_rig()
    play(Walk(TABLES, -30), *rig)
    assert np.ptp(sensor.positions.get()) == pytest.approx(ACTUATOR.step_length, rel=0.1)


def walk_to(volts, driver, truth, play):
    steps = round((volts * 4e-6 - truth("position")) / ACTUATOR.step_length)
    if steps:
        play(Walk(TABLES, math.copysign(100, steps), abs(steps)), driver)


def test_readback_and_captures_agree_in_every_range(make_rig, play, truth, changed):
    driver, sensor = rig = make_rig()
    walk_to(2.0, driver, truth, play)
    for state, frequency in enumerate(
        (30, -30, 30, -30)
    ):  # the last is the stock one: 0-5 V, scaled as ±10 V
        changed("USB1808B:Ai1Range", state)
        play(Walk(TABLES, frequency), *rig)
        assert sensor.positions.get()[-1] == pytest.approx(truth("position"), abs=8e-9)
        assert sensor.readback.get() == pytest.approx(truth("position"), abs=8e-9)
    assert sensor.input.mean.get() == pytest.approx(4 * truth("position") / 4e-6 - 10, abs=0.01)


@on_both_versions
@pytest.mark.parametrize(("volts", "frequency"), [(0.5, -100), (4.5, 100)])
def test_either_rail_is_refused(bench, make_rig, play, truth, changed, volts, frequency):
    driver, sensor = rig = make_rig()
    walk_to(volts, driver, truth, play)
    changed(f"{bench}B:Ai1Range", 3)
    with pytest.raises(EpicsError, match="B:WaveDig1VoltWF reached an end of its range of 0 to 5 V"):
        play(Walk(TABLES, frequency, steps=3), *rig)
    assert math.isnan(sensor.readback.get())
    with pytest.raises(EpicsError, match=r"B:Ai1 reached an end of its range of 0 to 5 V; set \S+Ai1Range"):
        sensor.prepare(Walk(TABLES, frequency)).wait(30)


def test_a_saturated_input_is_refused(make_rig, play, truth):
    with pytest.raises(EpicsError, match=r"USB1808B:WaveDig1VoltWF reached the end of its ±0.1 V range"):
        play(Walk(TABLES, 30), *make_rig(input_range=0.1))


def test_readback_is_newer_than_the_walk(make_rig, play, truth):
    driver, sensor = make_rig()
    for frequency in (-30, 30):
        play(Walk(TABLES, frequency), driver)
        assert sensor.readback.get() == pytest.approx(truth("position"), abs=8e-9)


def test_the_monitor_ends_a_move_into_a_rail_with_its_burst(make_rig, play, truth, changed):
    driver, sensor = make_rig(new=True, burst=0.15, rate=10e3)
    walk_to(1.0, driver, truth, play)
    changed("USB1808B:Ai1Range", 3)
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x")
    with pytest.raises(WatchError):
        motor.set(1e-3).wait(30)
    assert 0 < truth("position") - 5 * 4e-6 < 2 * 0.15 * abs(driver.frequency.get()) * ACTUATOR.step_length
    play(Walk(TABLES, -100, steps=10 + driver.angle.get() / (2 * math.pi), start=driver.angle.get()), driver)


def test_readback_follows_a_walk_that_is_being_captured(make_rig, truth):
    driver, sensor = rig = make_rig()
    for status in [device.prepare(Walk(TABLES, -4, steps=3)) for device in rig]:
        status.wait(30)
    readings = [sensor.readback.get()]
    assert readings[0] == pytest.approx(truth("position"), abs=8e-9) and driver.started is None
    statuses = [device.trigger() for device in rig]
    while not all(status.done for status in statuses):
        readings.append(sensor.readback.get())
    assert all(status.success for status in statuses)
    assert np.diff(readings).max() < 1e-7
    assert np.isin(readings, sensor.positions.get()).sum() >= 2
    assert sensor.readback.get() == pytest.approx(truth("position"), abs=8e-9)


def test_the_devices_sit_in_a_count_and_a_baseline(RE, documents, make_rig, play, truth):
    rig = make_rig()
    play(Walk(TABLES, -30), *rig)
    before = truth("travelled")
    RE.preprocessors.append(SupplementalData(baseline=list(rig)))
    RE(bp.count(rig))
    readings = [doc["data"]["sensor_readback"] for name, doc in documents if name == "event"]
    assert readings == pytest.approx([truth("position")] * 3, abs=8e-9)
    assert truth("travelled") == before


@pytest.mark.parametrize("bench", ["Phases"], indirect=True)
def test_a_four_phase_rig_gets_clamp_plus_and_minus_shear(RE, documents, make_rig, truth):
    rig = driver, _ = make_rig(drive_limits=DriveLimits.four_phase((-150, 300), 1e6), gain=32)
    RE(learn_waveforms(*rig, [30] * 3, AlphaILC(ACTUATOR)))
    first, _, last = (doc["data"] for name, doc in documents if name == "event")
    assert last["ilc_rms"] < first["ilc_rms"] / 5
    clamp1, clamp2, shear1, shear2 = TABLES.at(0.0)
    phases = [clamp1 + shear1, clamp1 - shear1, clamp2 + shear2, clamp2 - shear2]
    np.testing.assert_allclose(driver.outputs.get(), phases, atol=1e-4)


@on_both_versions
def test_a_caching_gateway_never_gives_a_stale_capture(make_rig, play, truth, gateway):
    rig = _, sensor = make_rig()
    gateway({"VoltWF": 0.15, "": 0.01})
    for frequency in (30, -30, -30):  # captures of one length
        play(Walk(TABLES, frequency), *rig)
        assert sensor.positions.get()[-1] == pytest.approx(truth("position"), abs=8e-9)
    assert sensor.readback.get() == pytest.approx(truth("position"), abs=8e-9)


@pytest.fixture
def recover(sim, pv, bench, play, changed):
    """Check that a failed walk made no jump and bars the next, and that reset() is the way on."""
    pv(f"{bench}Sim:forget").put(1, wait=True)

    def check(driver, sensor, fault):
        driver.stop()
        sensor.stop()
        changed(f"{bench}Sim:{fault}", 0)
        with pytest.raises(
            EpicsError, match=r"Run (is already running|has run since).* call reset\(\) on driver"
        ):
            play(Walk(TABLES, 30), driver)
        assert sim("jump") <= GENTLE and not driver.clock.run.get()
        driver.reset()
        assert not driver.outputs.get().any()
        pv(f"{bench}Sim:forget").put(1, wait=True)
        play(Walk(TABLES, 30), driver, sensor)
        assert np.ptp(sensor.positions.get()) == pytest.approx(ACTUATOR.step_length, rel=0.1)
        assert sim("jump") <= GENTLE

    return check


@pytest.mark.parametrize(("bench", "board"), [("Broken", "A:"), ("Broken43", "B:")], indirect=["bench"])
def test_an_underrun_halts_both_boards_without_a_jump(
    bench, board, make_rig, play, sim, changed, recover, late_ends
):
    rig = make_rig(rate=2e3, burst=30)
    changed(f"{bench}Sim:{board}underrun", 150)
    before = sim("travelled")
    with pytest.raises(EpicsError, match=f"^{bench}{board} had an output underrun"):
        play(Walk(TABLES, 0.1, steps=2.5), *rig)
    assert 150 < sim("travelled") - before < 25_000  # of 50,000
    rig[0].rate.put(50e3)
    recover(*rig, f"{board}underrun")


@pytest.mark.parametrize(
    ("bench", "board", "user"), [("Broken", "A:", "plan"), ("Broken43", "B:", "motor")], indirect=["bench"]
)
def test_an_underrun_is_named_though_the_monitor_trips_first(
    RE, bench, board, user, make_rig, changed, recover, late_ends
):
    driver, sensor = rig = make_rig(new=True, rate=10e3)
    changed(f"{bench}Sim:{board}underrun", 1000)
    with pytest.raises((EpicsError, FailedStatus), match=rf"{bench}{board} had an output underrun.* reset"):
        if user == "plan":
            RE(learn_waveforms(*rig, [30], AlphaILC(ACTUATOR), steps=15))
        else:
            motor = PiezoStepperMotor(*rig, AlphaILC(ACTUATOR), name="x")
            motor.set(motor.position - 25e-6).wait(60)
    if board == "B:":
        with pytest.raises(
            EpicsError, match=r"B: has stopped reading its inputs, as it does after an output"
        ):
            sensor.readback.get()
    driver.rate.put(50e3)
    recover(*rig, f"{board}underrun")


@on_both_broken
def test_a_missing_clock_wire_leaves_the_outputs_alone(bench, make_rig, play, changed, recover):
    driver, _ = rig = make_rig()
    changed(f"{bench}Sim:unwired", 1)
    driver.prepare(Walk(TABLES, 30, steps=0.5)).wait(30)
    driver.timeout = 0.3
    with pytest.raises(EpicsError, match=r"A:WaveGenRun did not finish .*\(is the clock wired to both\?\)"):
        driver.trigger().wait(30)
    driver.timeout = 20
    recover(*rig, "unwired")


@pytest.mark.parametrize("bench", ["Broken43"], indirect=True)
def test_on_r4_3_a_walk_whose_end_was_never_noted_bars_the_next(make_rig, play, monkeypatch):
    """As when Python is killed in mid-walk: the outputs stay at its end, and Ao1 at its start."""
    killed, _ = make_rig()
    monkeypatch.setattr(killed.clamps, "hold", lambda volts: None)
    play(Walk(TABLES, 30, steps=0.5), killed)
    driver, _ = make_rig(new=True)
    with pytest.raises(EpicsError, match="A:WaveGenRun has run since Broken43A:Ao1 was last set"):
        play(Walk(TABLES, 30), driver)
    driver.reset()
    play(Walk(TABLES, 30), driver)


def test_bad_settings(make_rig):
    with pytest.raises(ValueError, match="four waveforms need two boards"):
        MeasCompDriver("USB1808A:", "USB1808A:", name="driver", drive_limits=LIMITS, gain=16)
    with pytest.raises(ValueError, match="channel must be from 1 to 8, not 0"):
        MeasCompSensor("USB1808B:", name="sensor", driver=make_rig()[0], scale=1e-6, channel=0)
    with pytest.raises(TypeError, match="driver must be the MeasCompDriver"):
        MeasCompSensor("USB1808B:", name="sensor", driver=None, scale=1e-6)
