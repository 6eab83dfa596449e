"""The NI devices through the real nidaqmx package, on a simulated board."""

import sys
import time

import nidaqmx.utils
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky import plans as bp
from ni.board import LIMITS
from nidaqmx.errors import DaqNotFoundError
from rigs import ACTUATOR
from sampled import SampledStage

from alpha_ilc_bluesky.core import Actuator, DriveLimits, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import NIDriver, NIError

STANDARD = standard_waveforms(ACTUATOR)
STEP = ACTUATOR.step_length
CODE = 16 * 20 / 65536  # V at the actuator
GENTLE = 1.6  # V: one sample of a shear's reset at 40 Hz, which is more than a step of the glide
BOTH = pytest.mark.parametrize("kind", ["encoder", "analog"])


def start(walk, *devices):
    for device in devices:
        device.prepare(walk).wait(10)
    return [device.trigger() for device in devices]


def play(walk, *devices):
    for status in start(walk, *devices):
        status.wait(30)


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def assert_held_at_its_angle(board, driver):
    np.testing.assert_allclose(board.stage.volts, STANDARD.at(driver.angle.get()), atol=CODE)
    np.testing.assert_allclose(board.stage.volts, driver.outputs.get(), atol=CODE)
    assert not board.stage.dropped


@BOTH
@pytest.mark.parametrize("average", [1, 4])
def test_a_capture_is_on_the_rounded_clock_and_in_step_with_the_outputs(make_board, connect, kind, average):
    board = make_board(real_time=False, resolution=-1e-10, scale=-1e-6)
    driver, sensor = connect(board, kind, rate=70e3, sensor={"average": average})
    assert driver.rate == 100e6 / 1429 == sensor.sample_rate.get() * average
    for frequency, steps in ((40, 1.3), ((-20, -50), 2)):
        walk = Walk(STANDARD, frequency, steps, driver.angle.get(), linger=0.003)
        driver.prepare(walk)
        before = sensor.readback.get()
        play(walk, sensor, driver)
        times = sensor.times.get()
        assert times[-1] == pytest.approx(walk.duration + 0.003, abs=1.5 / sensor.sample_rate.get())
        error = sensor.positions.get() - before - 3e-7 * (walk.angle(times) - walk.start)
        assert np.abs(error).max() < 6e-10 and abs(error.mean()) < 2e-10  # a sample out of step is 1 nm
        assert_held_at_its_angle(board, driver)
    assert board.stage.largest_jump <= GENTLE


@BOTH
def test_a_stop_holds_the_outputs_reports_the_angle_and_leaves_no_old_capture(make_board, connect, kind):
    board = make_board(scale=1.5e-5)  # an analogue code is 4.6 nm, within the tolerance wherever it stops
    driver, sensor = connect(board, kind)
    play(Walk(STANDARD, 40), sensor, driver)
    before = sensor.readback.get()
    statuses = start(Walk(STANDARD, 10, 150), sensor, driver)
    until(lambda: sensor.readback.get() - before > 0.3 * STEP)
    driver.stop(success=True)
    for status in statuses:
        status.wait(5)
    position = sensor.readback.get()
    time.sleep(0.02)
    assert sensor.readback.get() == position and not len(sensor.positions.get())
    assert_held_at_its_angle(board, driver)
    play(Walk(STANDARD, -40, 0.5, driver.angle.get()), sensor, driver)
    assert sensor.readback.get() - position == pytest.approx(-STEP / 2, abs=5e-9)


def test_a_long_walk_streams_through_a_bounded_buffer(make_board, connect):
    board = make_board(real_time=False)
    driver, sensor = connect(board, rate=10e3)
    driver.prepare(Walk(STANDARD, 40, 1e6))  # seven hours
    assert board.most_buffered == 20_000
    walk = Walk(STANDARD, 40, 1000.25)
    driver.prepare(walk)
    before = sensor.readback.get()
    driver.trigger().wait(60)
    assert (sensor.readback.get() - before) / STEP == pytest.approx(1000.25, abs=0.01)
    assert board.most_buffered == 20_000
    assert_held_at_its_angle(board, driver)


def test_a_buffer_that_runs_dry_ends_the_walk_where_it_is(make_board, connect):
    board = make_board()
    driver, sensor = connect(board, buffer=0.04)
    with driver.board.lock:  # as if the process had stalled
        statuses = start(Walk(STANDARD, 30, 100), sensor, driver)
        time.sleep(0.06)
    for status in statuses:
        with pytest.raises(NIError, match=r"ran out of samples.*raise the driver's buffer"):
            status.wait(5)
    assert driver.angle.get() == pytest.approx(0.2 * 2 * np.pi)
    assert_held_at_its_angle(board, driver)
    play(Walk(STANDARD, 30, 0.8, driver.angle.get()), sensor, driver)
    assert driver.angle.get() == 0 and board.stage.largest_jump <= GENTLE


def test_the_encoder_is_followed_through_its_wraps(make_board, connect):
    board = make_board(real_time=False, resolution=STEP / 2**31.5)  # it wraps every 1.4 steps
    driver, sensor = connect(board, buffer=0.006, sensor={"position": 0.01})
    driver.prepare(Walk(STANDARD, 40))
    for frequency, steps in ((40, 3), (-40, 6.5)):
        play(Walk(STANDARD, frequency, steps), sensor, driver)
        assert np.abs(np.diff(sensor.positions.get())).max() < 0.01 * STEP
        assert sensor.positions.get()[-1] == pytest.approx(0.01 + board.stage.position, abs=1e-8)
        assert sensor.readback.get() == pytest.approx(0.01 + board.stage.position, abs=1e-13)


def test_the_clock_counter_wraps_too(make_board, connect):
    board = make_board(real_time=False)
    driver, _ = connect(board)
    board.pulses["/Dev1/PFI15"] = 2**32 - 100
    play(Walk(STANDARD, 40, 0.4), driver)
    assert driver.angle.get() == pytest.approx(0.8 * np.pi)


def test_an_input_at_its_rail_gives_no_position(make_board, connect):
    driver, sensor = connect(make_board(real_time=False), "analog", sensor={"input_range": 1})
    with pytest.raises(NIError, match=r"sensor reached 1.000 V, the end of its range"):
        play(Walk(STANDARD, -40, 3), sensor, driver)
    assert np.isnan(sensor.readback.get()) and not len(sensor.positions.get())


def test_a_new_driver_finds_the_outputs_and_never_drops_the_mover(make_board, connect):
    board = make_board(real_time=False)
    driver, sensor = connect(board)
    play(Walk(STANDARD, 40, 0.25), driver)  # clamp 2 is open
    with pytest.raises(NIError, match=r"another task is using.*destroy"):
        connect(board)
    held = board.stage.volts
    for device in (driver, sensor):
        device.destroy()
    driver, _ = connect(board)
    assert board.stage.volts is held
    np.testing.assert_allclose(driver.outputs.get(), held, atol=CODE)
    play(Walk(STANDARD, 40), driver)
    assert_held_at_its_angle(board, driver)
    assert board.stage.largest_jump <= GENTLE


def test_four_phases_get_clamp_plus_and_minus_shear_through_their_own_gains(make_board, connect):
    stage = SampledStage("ideal", four_phase=True, ripple=0, noise=0, h0=8e-8, touch=7, grip=31)
    board = make_board(stage, gain=[5, -5, 6, 7], real_time=False)
    limits = DriveLimits.four_phase((-10, 45), slew=5e4)
    driver, sensor = connect(board, drive_limits=limits, gain=[5, -5, 6, 7])
    tables = standard_waveforms(Actuator(8e-8, 3e-7, clamp_on=34, clamp_off=4))
    play(Walk(tables, 20, 2.3), sensor, driver)
    assert np.std(sensor.positions.get() - 20 * STEP * sensor.times.get()) < 1e-9
    c1, c2, s1, s2 = tables.at(driver.angle.get())
    np.testing.assert_allclose(stage.volts, [c1 + s1, c1 - s1, c2 + s2, c2 - s2], atol=0.002)
    assert not stage.dropped


def test_both_sit_in_a_baseline_and_a_count_leaves_a_walk_alone(RE, make_board, connect):
    board = make_board()
    driver, sensor = connect(board)
    play(Walk(STANDARD, 40), sensor, driver)
    position = board.stage.position
    RE.preprocessors.append(SupplementalData(baseline=[driver, sensor]))
    RE(bp.count([driver, sensor], 2))
    assert board.stage.position == position
    statuses = start(Walk(STANDARD, 10, 150), sensor, driver)
    RE(bp.count([driver, sensor]))
    assert not any(status.done for status in statuses)


@pytest.mark.parametrize(
    ("options", "walk", "message"),
    [
        ({"gain": 10}, Walk(STANDARD, 30), "clamp1 needs 15 V from the board"),
        ({"rate": 2e3}, Walk(STANDARD, 30), "fewer than 100"),
        ({}, Walk(STANDARD, 30, start=1), "the outputs would jump"),
        ({}, Walk(STANDARD, 1, 1e6), "split it"),
    ],
)
def test_a_walk_that_cannot_be_played_is_refused_before_anything_moves(
    make_board, connect, options, walk, message
):
    board = make_board()
    driver, _ = connect(board, **options)
    with pytest.raises(ValueError, match=message):
        driver.prepare(walk)
    assert driver.trigger().done and not board.stage.volts.any()


def test_a_capture_that_cannot_be_taken_is_refused(make_board, connect):
    board = make_board()
    driver, sensor = connect(board)
    with pytest.raises(ValueError, match=r"holds 16 s, but this walk needs 20 s.*average"):
        sensor.prepare(Walk(STANDARD, 10, 200))
    sensor.prepare(Walk(STANDARD, 10))
    with pytest.raises(NIError, match="prepared for different walks"):
        play(Walk(STANDARD, 20), driver)
    assert_held_at_its_angle(board, driver)


def test_a_clock_pin_that_is_wired_to_something_is_named(make_board, connect):
    board = make_board(real_time=False)
    board.grounded.add("/Dev1/PFI15")
    driver, _ = connect(board)
    with pytest.raises(NIError, match=r"counted 0 of its .* leave its clock_pin unconnected"):
        play(Walk(STANDARD, 40, 0.4), driver)
    assert_held_at_its_angle(board, driver)


def test_a_board_that_is_unplugged_fails_the_walk_and_takes_no_other(make_board, connect):
    board = make_board()
    driver, sensor = connect(board)
    statuses = start(Walk(STANDARD, 10, 150), sensor, driver)
    board.unplugged = True
    for status in statuses:
        with pytest.raises(
            NIError, match="failed while walking on Dev1: The specified device is not present"
        ):
            status.wait(5)
    board.unplugged = False
    with pytest.raises(NIError, match="lost the board during a walk; make a new driver"):
        driver.prepare(Walk(STANDARD, 10))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"device": "Dev2"}, NIError, "on Dev2: NI-DAQmx knows no board of that name"),
        ({"channels": (0, 1, 2, 4)}, NIError, "does not exist on this device. Dev1/ao4"),
        ({"rate": 2e6, "buffer": 1}, NIError, "higher than the fastest rate"),
        ({"channels": (0, 1, 2, 2)}, ValueError, "four different outputs"),
        ({"gain": (16, 16)}, ValueError, "one number or four"),
        ({"buffer": 1e3}, ValueError, "shorten it"),
    ],
)
def test_a_bad_setting_gets_one_line_and_leaves_no_task(make_board, options, error, message):
    board = make_board()
    with pytest.raises(error, match=message) as caught:
        NIDriver(**{"device": "Dev1", "name": "driver", "drive_limits": LIMITS, "gain": 16, **options})
    assert "\n" not in str(caught.value) and not board.tasks


def test_without_the_driver_or_the_package_the_user_is_told_what_to_install(monkeypatch):
    def missing(*_):
        raise DaqNotFoundError("Could not find an installation of NI-DAQmx.")

    monkeypatch.setattr(nidaqmx.utils, "_select_interpreter", missing)
    with pytest.raises(NIError, match=r"^NI's driver, NI-DAQmx, is not installed; .* installdriver$"):
        NIDriver("Dev1", name="driver", drive_limits=LIMITS, gain=16)
    monkeypatch.setitem(sys.modules, "nidaqmx", None)
    with pytest.raises(NIError, match=r"alpha-ilc-bluesky\[ni\]"):
        NIDriver("Dev1", name="driver", drive_limits=LIMITS, gain=16)
