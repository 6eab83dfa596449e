"""The motor as a flyer, judged by the simulated mover's true motion."""

import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import event_model
import homemade
import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from ophyd.utils import LimitError
from ophyd_async.core import FlyMotorInfo
from rigs import ACTUATOR, Documents, train
from virtual import VirtualClock

from alpha_ilc_bluesky.catalog import open_catalog
from alpha_ilc_bluesky.core import AdaptiveILC, LearningWarning, Response
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import DriverBusyError, Line, WatchError
from alpha_ilc_bluesky.sim import SimulatedStepper

STEP, HOME = ACTUATOR.step_length, 2.5e-3


def line(start=0.0, steps=6.0, frequency=30.0):
    """A line ``start`` steps from home."""
    return FlyMotorInfo(
        start_position=HOME + start * STEP,
        end_position=HOME + (start + steps) * STEP,
        time_for_move=abs(steps) / frequency,
    )


def make(preset="ideal", learner=None, motor=(), plays_samples=False, **effects):
    """Return a motor, and a list that gains the true motion of each walk."""
    driver, sensor = simulated_rig(preset, plays_samples=plays_samples, **effects)
    motions, capture = [], driver.on_motion
    driver.on_motion = lambda motion: (motions.append(motion), capture(motion))
    return PiezoStepperMotor(
        driver, sensor, learner or AdaptiveILC(ACTUATOR), name="x", **dict(motor)
    ), motions


def fly(motor, info):
    motor.prepare(info).wait(20)
    motor.kickoff().wait(20)
    motor.complete().wait(20)
    return motor.flown


def truth(flown, motion):
    """Return the true start and end of a line, and its RMS about a straight line in time."""
    times = np.linspace(*flown.stored.window, 2000)
    positions = motion.position(times)
    error = positions - np.polynomial.Polynomial.fit(times, positions, 1)(times)
    return positions[0], positions[-1], error.std()


@pytest.fixture(scope="module")
def taught():
    train(SimulatedStepper("paper"), learner := AdaptiveILC(ACTUATOR), [30] * 8 + [-30] * 8, steps=3)
    return learner.to_dict()


@pytest.mark.parametrize(("start", "steps"), [(3.3, 10.6), (-2.2, 5.1), (4.7, -10.6)])
def test_a_line_is_one_straight_walk_from_its_start_to_its_end(taught, start, steps):
    (motor, motions), info = make("paper", taught), line(start, steps)
    motor.prepare(info).wait(20)
    before = len(motions)
    assert 1 <= (info.start_position - motor.position) / STEP * np.sign(steps) < 1.5
    motor.kickoff().wait(20)
    motor.complete().wait(20)
    first, last, ripple = truth(motor.flown, motions[-1])
    assert len(motions) == before + 2 and motor.flown.stored.learned  # the first takes up the turn
    assert abs(first - info.start_position) < 3e-8 and abs((last - first) / (steps * STEP) - 1) < 2e-3
    assert ripple < 1.5e-9 and motor.driver.stepper.largest_jump < 1e-3


@pytest.mark.parametrize(("start", "steps"), [(3.3, 10.6), (-2.2, 0.3), (4.7, -5.1)])
def test_with_samples_each_snaking_line_is_the_only_walk_and_is_where_it_was_asked_for(taught, start, steps):
    motor, motions = make("paper", taught, plays_samples=True)
    lines = [line(start, steps), line(start + steps, -steps)] * 4
    fly(motor, lines[0])
    for info in lines[1:]:
        before, flown = len(motions), fly(motor, info)
        assert len(motions) == before + 1 and flown.walk.duration < info.time_for_move + 0.06
    times = np.linspace(*flown.window, 2000)
    error = motions[-1].position(times) - np.linspace(info.start_position, info.end_position, 2000)
    assert np.sqrt(np.mean(error**2)) < 4e-9 and motor.driver.stepper.largest_jump < 1e-6


@pytest.mark.parametrize("plays_samples", [False, True])
def test_pulses_come_as_the_mover_enters_each_pixel(taught, plays_samples):
    (motor, _), info, seen = make("paper", taught, plays_samples=plays_samples), line(2, 5), []
    motor.driver.pulse_listeners.append(lambda motion, times: seen.extend(motion.position(np.array(times))))
    fly(motor, Line(info.start_position, info.end_position, info.time_for_move, pixels=10))
    assert seen == pytest.approx(HOME + STEP * (2 + np.arange(10) / 2), abs=5e-8)


@pytest.mark.parametrize("tells_outputs", [True, False])
def test_a_sampled_line_that_was_stopped_leaves_no_jump_for_the_next(taught, tells_outputs, monkeypatch):
    clock = VirtualClock(monkeypatch.setattr)
    driver, sensor = clock.rig("paper")
    if not tells_outputs:
        monkeypatch.setattr(driver.outputs, "get", lambda **_: np.empty(0))
    motor = PiezoStepperMotor(driver, sensor, taught, name="x")
    motor.prepare(line(1, 10)).wait(20)
    homemade.before(driver, "trigger", lambda: clock.call_later(0.1234, motor.stop))
    motor.kickoff()
    assert "was stopped" in str(motor.complete().exception(20))
    del driver.trigger
    assert fly(motor, line(4, 3)).error < 1e-7 and driver.stepper.largest_jump < 1e-6


@pytest.mark.parametrize("how", ["abort", "halt", "stop", "error"])
def test_the_stage_stops_when_a_plan_of_the_users_own_ends(RE, how):
    motor, _ = make(real_time=True, plays_samples=True)

    def plan():
        yield from bps.open_run()
        yield from bps.prepare(motor, line(1, 900), wait=True)
        yield from bps.kickoff(motor, wait=True)
        if how == "error":
            raise KeyError
        threading.Thread(target=getattr(RE, how)).start()
        yield from bps.complete(motor, wait=True)

    with pytest.raises((KeyError, RunEngineInterrupted)):
        RE(plan())
    motor.complete().exception(20)
    assert motor.flown is None and motor.position < HOME + 100 * STEP


def test_a_direction_that_was_not_learned_is_marked_as_standard():
    train(SimulatedStepper("ideal"), learner := AdaptiveILC(ACTUATOR), [30] * 2)
    motor, motions = make(learner=learner)
    with pytest.warns(LearningWarning):
        flown = fly(motor, line(-1, -3))
    assert not flown.stored.learned and truth(flown, motions[-1])[2] > 3e-8
    info = line(-7, -3)
    fly(motor, Line(info.start_position, info.end_position, 0.1, learning=True))  # and warns of nothing


def test_the_run_up_lets_a_measured_resonance_die():
    modes, ripples = ((200.0, 0.02, 0.9),), []
    for actuator in (ACTUATOR, replace(ACTUATOR, response=Response.from_modes(modes))):
        motor, motions = make(learner=AdaptiveILC(actuator), modes=modes, ripple=0)
        ripples.append(truth(fly(motor, line(20, 3)), motions[-1])[2])
    assert ripples[1] < 2e-10 and ripples[0] > 2e-9


def test_a_sensor_that_counts_down_and_a_motor_in_microns_with_an_offset():
    learner = AdaptiveILC(replace(ACTUATOR, sensor_sign=-1))
    motor, motions = make(learner=learner, motor={"egu": "um"}, sensor_scale=-1, ripple=0)
    motor.set_current_position(0)
    flown = fly(motor, SimpleNamespace(start_position=5, end_position=15, time_for_move=0.2))
    assert truth(flown, motions[-1])[:2] == pytest.approx((HOME - 5e-6, HOME - 15e-6), abs=1e-8)
    stored = flown.stored
    assert np.interp(stored.window, stored.time, stored.position) == pytest.approx([5e-6, 15e-6], abs=1e-8)


def test_kickoff_is_done_at_the_start_and_timestamps_give_a_frame_its_position():
    (motor, _), info = make(real_time=True, ripple=0), line(2, 4, frequency=8)
    stepper, frames = motor.driver.stepper, []
    motor.prepare(info).wait(20)
    motor.kickoff().wait(20)
    assert stepper.true_position() > info.start_position - 0.05 * STEP
    assert not motor.complete().done
    with pytest.raises(DriverBusyError, match="flying a line"):
        motor.set(HOME)
    for _ in range(5):
        frames.append((time.time(), stepper.true_position(), time.time()))
        time.sleep(0.03)
    motor.complete().wait(20)
    stored, (before, true, after) = motor.flown.stored, np.transpose(frames)
    low, high = (np.interp(when, stored.timestamp, stored.position) for when in (before - 0.02, after + 0.02))
    assert (low - 1e-8 < true).all() and (true < high + 1e-8).all()


def test_bluesky_flies_it_and_databroker_reads_the_capture(RE, tmp_path):
    (motor, motions), documents, catalog = make(), Documents(), open_catalog(tmp_path)
    RE(bps.prepare(motor, line(1, 15), wait=True))
    RE(bp.fly([motor]), [documents, catalog])
    for name, document in documents:
        event_model.schema_validators[event_model.DocumentNames[name]].validate(document)
    assert list(motor.collect()) == []
    run = catalog.db[-1]
    table, (began,) = run.table("ilc_capture"), run.table("ilc_lines")["ilc_began"]
    stamps, positions = (np.concatenate(list(table[key])) for key in ("ilc_timestamp", "ilc_position"))
    filled = np.isfinite(stamps)
    assert len(table) == 2 and filled.sum() == len(motor.sensor.times.get())
    assert np.abs(positions[filled] - motions[-1].position(stamps[filled] - began)).max() < 6e-9


def test_a_paused_line_is_held_and_then_flown_whole(RE):
    (motor, motions), info = make(real_time=True), line(2, 15)

    def plan():
        yield from bps.open_run()
        yield from bps.checkpoint()
        yield from bps.prepare(motor, info, wait=True)
        yield from bps.kickoff(motor, wait=True)
        yield from bps.pause()
        yield from bps.complete(motor, wait=True)

    with pytest.raises(RunEngineInterrupted):
        RE(plan())
    assert not motor.moving and motor.flown is None and motor.position < info.end_position
    RE.resume()
    assert truth(motor.flown, motions[-1])[:2] == pytest.approx((HOME + 2 * STEP, HOME + 17 * STEP), abs=4e-7)


@pytest.mark.parametrize("when", ["run-up", "line"])
def test_a_sensor_fault_ends_the_line_and_leaves_nothing_to_collect(when):
    motor, _ = make(real_time=True)
    motor.prepare(line(1.1, 10, frequency=1) if when == "run-up" else line(1.1, 300)).wait(20)
    fault = motor.driver.stepper.fail("nan", after=0.01 if when == "run-up" else 0.2)
    kicked = motor.kickoff()
    assert isinstance(motor.complete().exception(20), WatchError)
    assert motor.driver.stepper.walked - fault.start < 2 and list(motor.collect()) == []
    assert isinstance(kicked.exception(20), WatchError) == (when == "run-up")


def test_a_stop_before_the_start_fails_the_kickoff():
    motor, _ = make(real_time=True)
    motor.prepare(line(1.1, 1, frequency=0.2)).wait(20)
    kicked = motor.kickoff()
    threading.Timer(0.05, motor.stop).start()
    assert "was stopped" in str(kicked.exception(20)) and not motor.complete().success


@pytest.mark.parametrize(
    ("fault", "reason"), [("error", "loss of the beam"), ("hang", "did not finish its capture")]
)
def test_a_lost_capture_is_recorded_and_is_no_error(fault, reason):
    motor, _ = make(motor={"timeout": 0.05})
    motor.sensor.inject(fault)
    assert reason in fly(motor, line()).stored.reason and len(motor.flown.positions) == 0
    assert len(fly(motor, line()).positions) > 2000


def test_padding_is_cut_off_a_capture():
    motor, _ = make(ripple=0)
    motor.sensor.inject("zero_tail")
    flown = fly(motor, line())
    assert 0 < len(flown.times) == np.count_nonzero(motor.sensor.positions.get()) and flown.positions.all()


@pytest.mark.parametrize("limits", [(-1.0, 9), (-9, 6.4)])
def test_run_up_and_run_out_count_against_the_limits(limits):
    motor, _ = make(motor={"limits": HOME + STEP * np.array(limits)})
    with pytest.raises(LimitError, match="with its run-up and run-out"):
        motor.prepare(line())
    assert motor.driver.stepper.outputs is None


@pytest.mark.parametrize("plays_samples", [False, True])
def test_the_room_that_a_line_asks_for_is_enough(plays_samples):
    motor, motions = make(ripple=0, plays_samples=plays_samples)
    for info in (line(0.3), line(6.3, -6)):
        motor.limits = None
        motor.limits = low, high = motor.check_line(info)
        fly(motor, info)
        assert all(low - 1e-8 < position < high + 1e-8 for position in motions[-1].positions[[0, -1]])


def test_a_line_too_long_to_capture_is_refused_with_the_limit_or_flown_without():
    motor, _ = make()
    motor.sensor.longest_capture = 0.1
    with pytest.raises(ValueError, match=r"captures at most 0.1 s \(1000 samples"):
        motor.prepare(line())
    assert motor.driver.stepper.outputs is None
    motor.capture.put(False)
    assert fly(motor, line()).fault == "" and len(motor.sensor.positions.get()) == 0
    assert len(list(motor.collect())) == 1 and motor.position > HOME + 6 * STEP


@pytest.mark.parametrize(
    ("info", "error", "message"),
    [
        ((HOME, HOME + 1e-6, 1), TypeError, "FlyMotorInfo"),
        (
            SimpleNamespace(start_position=HOME, end_position=HOME, time_for_move=1),
            ValueError,
            "two positions",
        ),
        (
            SimpleNamespace(start_position=HOME, end_position=np.nan, time_for_move=1),
            ValueError,
            "end_position",
        ),
        (SimpleNamespace(start_position=HOME, end_position=0, time_for_move=0), ValueError, "time_for_move"),
        (line(frequency=1e4), ValueError, "slews at"),
    ],
)
def test_a_bad_line_is_refused_before_anything_moves(info, error, message):
    motor, _ = make()
    with pytest.raises(error, match=message):
        motor.prepare(info)
    assert motor.driver.stepper.outputs is None


def test_each_kickoff_needs_its_own_prepare():
    motor, _ = make()
    for method in (motor.kickoff, motor.complete):
        with pytest.raises(RuntimeError, match="prepare"):
            method()
    fly(motor, line())
    with pytest.raises(RuntimeError, match="prepare"):
        motor.kickoff()


def test_a_pair_written_from_the_contract_alone_flies():
    driver = homemade.Driver()
    motor = PiezoStepperMotor(driver, homemade.Sensor(driver), AdaptiveILC(ACTUATOR), name="x")
    stored = fly(motor, Line(-0.004, -0.00402, 0.4)).stored
    assert stored.speed == pytest.approx(-1.1 * 5e-5, rel=0.01)  # its shears are a tenth stronger
    assert stored.ripple == pytest.approx(np.hypot(7e-8, 4e-8) / np.sqrt(2), rel=0.05)
