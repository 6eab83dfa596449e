"""Plans and the motor on a simulated NI board with 16-bit outputs."""

import threading
import time

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from ni.board import CLOCK
from rigs import ACTUATOR, Documents
from sampled import SampledStage
from whole_job import SPEED, check_commission_move_and_fly

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import NIError, PiezoStepperMotor
from alpha_ilc_bluesky.devices.ni.outputs import Stream
from alpha_ilc_bluesky.motion import WatchError
from alpha_ilc_bluesky.plans import fly_scan

STEP = ACTUATOR.step_length
BOTH = pytest.mark.parametrize("kind", ["encoder", "analog"])


@BOTH
def test_a_stage_with_mass_from_the_first_check_to_a_fly_scan(RE, make_board, connect, kind):
    stage = SampledStage("resonant", vibration=0, position=0)
    rig = connect(board := make_board(stage), kind)

    def hurry(name, document):  # commissioning in real time is slow, and one sensor shows that it works
        board.real_time = name == "stop" or document["plan_name"] in ("check_devices", "fly_scan")

    if kind == "analog":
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
