"""Plans and the motor on a simulated NI board with 16-bit outputs."""

import threading
import time

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from ni.board import CLOCK
from ophyd.sim import SynAxis
from rigs import ACTUATOR, Documents
from sampled import SampledStage
from whole_job import SPEED, check_commission_move_and_fly

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import NIError, PiezoStepperMotor
from alpha_ilc_bluesky.devices.ni.outputs import Stream
from alpha_ilc_bluesky.motion import WatchError
from alpha_ilc_bluesky.plans import fly_grid, fly_scan

STEP = ACTUATOR.step_length
BOTH = pytest.mark.parametrize("kind", ["encoder", "analog"])


@pytest.mark.parametrize(
    ("kind", "effects"), [("encoder", {"preset": "walker", "mass": None}), ("analog", {"preset": "resonant"})]
)
def test_a_stage_from_the_first_check_to_a_fly_scan(RE, make_board, connect, kind, effects):
    stage = SampledStage(vibration=0, position=0, **effects)
    rig = connect(board := make_board(stage), kind)

    def hurry(name, document):  # commissioning in real time is slow, and the test of measComp does that
        board.real_time = name == "stop" or document["plan_name"] in ("check_devices", "fly_scan")

    RE.subscribe(hurry, "start")
    RE.subscribe(hurry, "stop")
    check_commission_move_and_fly(RE, *rig, stage.judge, lambda: stage.position)
    assert not stage.dropped


@pytest.mark.parametrize(
    ("kind", "sensor", "effects", "cause"),
    [
        ("encoder", {"a": "PFI0"}, {}, "frozen"),  # not the pin that the encoder is on
        ("encoder", {}, {"end_stops": (-1, 3 * STEP)}, "end stop"),
        ("analog", {"input_range": 1}, {}, "nan"),  # at its rail
    ],
)
def test_the_monitor_ends_a_move_with_the_mover_held(make_board, connect, kind, sensor, effects, cause):
    stage = SampledStage("paper", position=0, **effects)
    driver, sensor = connect(board := make_board(stage), kind, sensor)
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x", velocity=10 * STEP)
    with pytest.raises(WatchError) as caught:
        motor.set(1e-3).wait(30)
    assert caught.value.cause == cause
    assert 10 * board.edges[CLOCK] / driver.rate < 15  # steps of 530, with room for a busy machine
    held = stage.volts
    time.sleep(0.02)
    sensor.readback.get()
    assert stage.volts is held and not stage.dropped
    np.testing.assert_allclose(held, driver.outputs.get(), atol=0.005)


def test_an_image_gets_one_pulse_as_each_pixel_begins_and_none_in_its_rehearsal(RE, make_board, connect):
    board = make_board()
    motor = PiezoStepperMotor(*connect(board, pulse_line=3), AlphaILC(ACTUATOR), name="x")
    RE(fly_grid([], SynAxis(name="y"), 0, 1, 2, motor, 0, 1.9e-6, 20, dwell=0.004))
    rises = [position for _, levels, position in board.changes if levels]
    centres = np.linspace(0, 1.9e-6, 20)
    np.testing.assert_allclose(rises, [*(centres - 5e-8), *(centres[::-1] + 5e-8)], rtol=0, atol=5e-9)


def test_a_new_process_parks_and_unparks_from_the_outputs_that_it_measures(make_board, connect):
    stage = SampledStage("walker", position=0)
    board = make_board(stage, real_time=False)
    for parked in (False, True, False):  # which starts from 0 V, give or take the converter's noise
        driver, sensor = connect(board)
        motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x")
        motor.parked.put(True)
        motor.parked.put(parked)
        np.testing.assert_allclose(stage.volts[:2], 0 if parked else 150, atol=0.01)
        assert abs(stage.position) < 0.1 * STEP and stage.largest_jump < 1.6
        sensor.destroy()
        driver.destroy()


def test_a_buffer_that_runs_dry_is_named_though_it_is_the_monitor_that_stops_the_walk(
    make_board, connect, monkeypatch
):
    driver, sensor = connect(make_board(SampledStage("paper", position=0)), buffer=0.1)
    monkeypatch.setattr(Stream, "feed", lambda _: False)  # as if its thread were starved
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x")
    with pytest.raises(NIError, match="ran out of samples"):
        motor.set(1e-3).wait(30)


@BOTH
def test_a_line_that_a_pause_cuts_is_flown_again(RE, make_board, connect, kind):
    stage = SampledStage("paper", position=0)
    driver, sensor = connect(make_board(stage), kind)
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(ACTUATOR), name="x")

    def pause_in_the_line():
        while not sensor.readback.get() > 1e-6:
            time.sleep(0.005)
        RE.request_pause()

    threading.Thread(target=pause_in_the_line, daemon=True).start()
    RE.subscribe(documents := Documents())
    with pytest.raises(RunEngineInterrupted):
        RE(fly_scan([], motor, 0, 20e-6, SPEED / 3))
    RE.resume()
    (line,) = load_run(documents).lines
    assert np.interp(line.window, line.time, line.position) == pytest.approx([0, 20e-6], abs=1e-6)
    assert stage.position == pytest.approx(20e-6, abs=1e-8) and not stage.dropped
