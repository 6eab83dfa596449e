"""The NI devices through the real nidaqmx package, on a simulated board."""

import sys
import time
from dataclasses import replace

import nidaqmx.utils
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky import plans as bp
from ni.board import CLOCK, LIMITS, Task
from nidaqmx.errors import DaqNotFoundError
from rigs import ACTUATOR
from sampled import SampledStage, out_and_back

from alpha_ilc_bluesky.core import Actuator, DriveLimits, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import NIDriver, NIEncoderSensor, NIError
from alpha_ilc_bluesky.values import MAX_SAMPLES

STANDARD = standard_waveforms(ACTUATOR)
STEP = ACTUATOR.step_length
CODE = 16 * 20 / 65536  # V at the actuator
GENTLE = 1.6  # V: one sample of a shear's reset at 40 Hz, which is more than a step of the ramp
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
    assert board.most_buffered == 20_000  # with those in the FIFO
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


def test_a_fifo_that_the_bus_does_not_refill_ends_the_walk_where_it_is(make_board, connect):
    board = make_board(real_time=False)
    driver, sensor = connect(board)
    board.bus_stalls_at = 2500
    with pytest.raises(NIError, match=r"the bus did not refill its FIFO.*-200016"):
        play(Walk(STANDARD, 30, 10), sensor, driver)
    assert driver.angle.get() == pytest.approx(np.pi)
    assert_held_at_its_angle(board, driver)


def test_a_stall_plays_no_more_than_the_buffer_though_the_fifo_could_hold_more(make_board, connect):
    board = make_board()
    driver, _ = connect(board, rate=2e3, buffer=1)  # the FIFO holds another second
    start(Walk(STANDARD, 10, 100), driver)
    until(lambda: board.edges.get(CLOCK, 0) > 300)
    assert board.most_buffered == 2000


@BOTH
def test_a_sampled_walk_is_played_as_given_and_a_stop_holds_its_own_voltages(make_board, connect, kind):
    board = make_board(real_time=False, resolution=1e-10, scale=1e-6)
    driver, sensor = connect(board, kind, buffer=0.02)
    driver.prepare(walk := out_and_back(STANDARD, 0.0, 2.4, 0.3))
    before = sensor.readback.get()
    play(walk, sensor, driver)
    times = sensor.times.get()
    wanted = 3e-7 * walk.angle(times) + 1e-8 * 3 * (times / 0.3) ** 2
    assert np.abs(sensor.positions.get() - before - wanted).max() < 6e-10
    assert driver.plays_samples and driver.angle.get() == pytest.approx(0.2 * 2 * np.pi)

    board.real_time = True
    walk = out_and_back(STANDARD, driver.angle.get(), 2.4, 30)
    walk = replace(walk, volts=walk.volts + np.outer([0, 0, 3, 3], np.ones(4001)))
    driver.buffered_samples, edges = 100_000, board.edges[CLOCK]
    start(walk, driver)
    until(lambda: board.edges[CLOCK] > edges + 1000)
    driver.stop(success=True)
    np.testing.assert_allclose(
        board.stage.volts, walk.voltages((board.edges[CLOCK] - edges) / 5e4), atol=CODE
    )
    np.testing.assert_allclose(board.stage.volts, driver.outputs.get(), atol=CODE)
    assert board.stage.largest_jump <= GENTLE


@BOTH
def test_a_slow_line_is_averaged_down_as_it_comes(make_board, connect, kind):
    board = make_board(real_time=False, resolution=1e-10, scale=1e-6)
    driver, sensor = connect(board, kind, buffer=0.4)
    driver.prepare(walk := Walk(STANDARD, 0.1e-6 / STEP, 2e-6 / STEP))  # 20 s, a million samples
    before = sensor.readback.get()
    play(walk, sensor, driver)
    times = sensor.times.get()
    assert 0.8 * MAX_SAMPLES < len(times) <= MAX_SAMPLES and times[-1] == pytest.approx(20, abs=2e-4)
    assert np.abs(sensor.positions.get() - before - 0.1e-6 * times).max() < 3e-10
    assert board.most_buffered == 20_000 and board.most_unread <= 40_000


def test_a_pulse_rises_as_the_mover_passes_each_pixel(make_board, connect):
    board = make_board(real_time=False)
    board.levels = 1 << 5  # left high by another program
    driver, _ = connect(board, pulse_line=5, buffer=0.01)
    assert driver.makes_pulses and not board.levels
    play(Walk(STANDARD, 10), driver)
    assert not board.changes
    before, pulses = board.stage.position, 0.01 + 0.001234 * np.arange(60)
    play(Walk(STANDARD, 10, pulses=pulses, pulse_width=4e-4), driver)
    edges, levels, positions = np.array(board.changes).T
    assert levels.tolist() == [1 << 5, 0] * 60 and set(edges[1::2] - edges[::2]) == {20}
    half_a_sample = 10 * STEP / 1e5
    assert np.abs(positions[::2] - before - 10 * STEP * pulses).max() < half_a_sample + 5e-11


def test_pulses_stop_with_the_walk_and_leave_the_line_low(make_board, connect):
    board = make_board()
    driver, _ = connect(board, pulse_line=0)
    start(Walk(STANDARD, 1, 100, pulses=[0.01, 50], pulse_width=40), driver)
    until(lambda: board.levels)
    driver.stop(success=True)
    assert not board.levels
    play(Walk(STANDARD, 40, 1, driver.angle.get()), driver)
    assert len(board.changes) == 1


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
    board.edges[CLOCK] = 2**32 - 100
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
        ({}, Walk(STANDARD, 30, pulses=[0], pulse_width=1e-3), "was given no pulse_line"),
        ({"pulse_line": 0}, Walk(STANDARD, 30, pulses=[0, 2e-5], pulse_width=1e-5), "would run together"),
        ({"gain": (16, 16, 8.2, 16)}, out_and_back(STANDARD, 0, 2, 1), "shear1 needs 10.* V from the board"),
        ({}, out_and_back(STANDARD, 0, 2, 0.002), "slews at"),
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


def test_a_capture_of_another_walk_is_refused(make_board, connect):
    board = make_board()
    driver, sensor = connect(board)
    sensor.prepare(Walk(STANDARD, 10))
    with pytest.raises(NIError, match="prepared for different walks"):
        play(Walk(STANDARD, 20), driver)
    assert_held_at_its_angle(board, driver)


@pytest.mark.parametrize("internal_route", [True, False])
def test_a_pin_carries_the_clock_only_if_it_must_and_is_freed(make_board, connect, internal_route):
    board = make_board(real_time=False, internal_route=internal_route)
    driver, _ = connect(board)
    play(Walk(STANDARD, 40, 0.4), driver)
    assert_held_at_its_angle(board, driver)
    assert driver.clock_pin == (None if internal_route else "PFI15")
    assert board.driven == (set() if internal_route else {"/Dev1/PFI15"})
    driver.destroy()
    assert not board.driven


def test_a_clock_pin_that_cannot_serve_is_named_before_the_walk(make_board):
    board = make_board(internal_route=False)
    options = {"name": "driver", "drive_limits": LIMITS, "gain": 16}
    with pytest.raises(NIError, match=r"cannot route that signal.*give the driver a clock_pin.*-89136"):
        NIDriver("Dev1", clock_pin=None, **options)
    driver = NIDriver("Dev1", clock_pin="PFI8", **options)
    with pytest.raises(ValueError, match="drives its clock onto PFI8, which is an input of sensor"):
        NIEncoderSensor(driver, name="sensor", resolution=1e-9)
    board.tasks.append(Task("edges", ["ctr2"], settings={"output": "/Dev1/PFI8"}, committed=True))
    with pytest.raises(NIError, match=r"another task is using that pin or route.*-89137"):
        driver.prepare(Walk(STANDARD, 40))
    driver.destroy()
    assert len(board.tasks) == 1 and not board.edges


def test_a_clock_pin_that_is_wired_to_something_is_named(make_board, connect):
    board = make_board(real_time=False, internal_route=False)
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
        ({"pulse_line": "P0.0"}, ValueError, "pulse_line is 'P0.0'"),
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
