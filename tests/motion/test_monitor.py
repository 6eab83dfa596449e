"""The following-error monitor on a virtual clock, judged by where the simulated mover truly went."""

import logging
import threading

import bluesky.plan_stubs as bps
import homemade
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from fault_causes import CAUSES
from rigs import ACTUATOR
from virtual import VirtualClock

from alpha_ilc_bluesky.core import AdaptiveILC, TravelError
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import Axis, Line, WatchError
from alpha_ilc_bluesky.plans import learn_waveforms

STEP, HOME = ACTUATOR.step_length, 2.5e-3


@pytest.fixture
def clock(monkeypatch):
    return VirtualClock(monkeypatch.setattr)


@pytest.fixture
def rig(clock):
    def make(preset="ideal", limits=None, frequency=30, instant=False, **effects):
        driver, sensor = clock.rig(preset, **effects)
        driver.real_time = not instant
        learner, limits = AdaptiveILC(ACTUATOR), limits and sorted(HOME + STEP * np.array(limits))
        motor = PiezoStepperMotor(driver, sensor, learner, name="x", limits=limits, velocity=frequency * STEP)
        return motor, driver.stepper

    return make


def steps_past_the_limits(motor, stepper):
    return max(stepper.extent[1] - motor.high_limit, motor.low_limit - stepper.extent[0]) / STEP


@pytest.mark.parametrize("seed", range(70))
def test_any_fault_ends_a_move_in_time_inside_the_limits_and_by_its_name(rig, seed):
    """Draw a fault, its moment, a speed and a move that ends on a soft limit."""
    rng, fault = np.random.default_rng(seed), list(CAUSES)[seed % len(CAUSES)]
    frequency, sign = np.exp(rng.uniform(np.log(8), np.log(200))), rng.choice([-1, 1])
    allowed, gain, moment = max(3 / frequency, 0.15), rng.uniform(0.7, 1.3), rng.uniform(0, 0.15)
    steps = gain * frequency * (moment + allowed * rng.uniform(0.4, 3))
    wall = HOME + sign * max(gain * frequency * moment, 0.01) * STEP
    stops = {"end_stops": sorted((wall, HOME - sign * 1e-3))} if fault == "end stop" else {}
    motor, stepper = rig("paper", (-sign, sign * steps), frequency, seed=seed, gain=gain, **stops)
    if not stops:
        size = rng.choice([-1, 1]) * rng.uniform(6, 40) * STEP if fault == "jump" else None
        stepper.fail(fault, after=moment, size=size)
    error = motor.set(motor.limits[int(sign > 0)]).exception(60)
    assert isinstance(error, WatchError) and not stepper.dropped, error
    assert error.cause in CAUSES[fault], error
    assert steps_past_the_limits(motor, stepper) <= 1 and stepper.walked - moment <= allowed


@pytest.mark.parametrize("user", ["motor", "plan"])
def test_a_fault_is_caught_as_soon_while_the_run_engine_is_blocked(RE, rig, user):
    (motor, stepper), held = rig(), threading.Event()
    failure, blocked = stepper.fail("freeze", after=0.1), threading.Event()
    motor.driver.angle.subscribe(lambda **_: held.set(), run=False)
    stopped_meanwhile = []

    def block():
        RE.loop.call_soon_threadsafe(lambda: (blocked.set(), stopped_meanwhile.append(held.wait(60))))
        blocked.wait(60)

    homemade.before(motor.driver, "trigger", block)
    trial = learn_waveforms(motor.driver, motor.sensor, [30], motor.learner, steps=60)
    with pytest.raises((TravelError, FailedStatus)):
        RE(trial if user == "plan" else bps.mv(motor, HOME + 60 * STEP))
    assert stopped_meanwhile == [True] and stepper.walked - failure.start <= 0.15


def test_a_subscriber_that_blocks_does_not_blind_the_monitor():
    motor = PiezoStepperMotor(*simulated_rig("ideal", real_time=True), AdaptiveILC(ACTUATOR), name="x")
    stepper, held, stopped_meanwhile = motor.driver.stepper, threading.Event(), []
    motor.driver.angle.subscribe(lambda **_: held.set(), run=False)

    def block(value, **_):
        if value > HOME + STEP and not stopped_meanwhile and motor.moving:
            stepper.fail("nan")
            stopped_meanwhile.append(held.wait(30))

    motor.subscribe(block)
    assert isinstance(motor.set(HOME + 3000 * STEP).exception(60), WatchError)
    assert stepper.walked < 30


def fly(motor, first, last, frequency):
    motor.prepare(Line(HOME + first * STEP, HOME + last * STEP, abs(last - first) / frequency)).wait(60)
    motor.kickoff()
    return motor.complete().exception(60)


@pytest.mark.parametrize("seed", range(20))
def test_a_line_of_long_steps_is_stopped_inside_the_limits(rig, seed):
    rng = np.random.default_rng(seed)
    frequency, gain, sign = np.exp(rng.uniform(np.log(8), np.log(200))), rng.uniform(1.05, 1.3), (-1) ** seed
    motor, stepper = rig("paper", gain=gain, seed=seed, plays_samples=seed % 4 < 2)
    ends = sign * 5, sign * rng.uniform(25, 60)
    line = Line(HOME + ends[0] * STEP, HOME + ends[1] * STEP, abs(ends[1] - ends[0]) / frequency)
    motor.limits = (
        min(HOME - STEP, *motor.check_line(line)) - 1e-12,
        max(HOME + STEP, *motor.check_line(line)) + 1e-12,
    )
    assert fly(motor, *ends, frequency).cause == "limit"
    assert steps_past_the_limits(motor, stepper) <= 0 and motor.flown is None


@pytest.mark.parametrize("seed", range(18))
def test_a_fault_ends_a_sampled_line_in_time_and_by_its_name(rig, seed):
    rng, fault = np.random.default_rng(seed), list(CAUSES)[seed % 6]
    frequency, sign = np.exp(rng.uniform(np.log(5), np.log(150))), rng.choice([-1, 1])
    allowed, (motor, stepper) = max(3 / frequency, 0.15), rig("paper", seed=seed)
    motor.prepare(Line(HOME, HOME + sign * 4 * allowed * frequency * STEP, 4 * allowed)).wait(60)
    size = rng.choice([-1, 1]) * rng.uniform(6, 40) * STEP if fault == "jump" else None
    failure = stepper.fail(fault, after=rng.uniform(0, 2 * allowed), size=size)
    motor.kickoff()
    assert motor.complete().exception(60).cause in CAUSES[fault]
    assert stepper.walked - failure.start <= allowed and not stepper.dropped


@pytest.mark.parametrize("seed", range(12))
def test_healthy_lines_of_any_length_and_speed_are_never_stopped(rig, seed):
    rng, preset = np.random.default_rng(seed), ("harsh", "mirror", "paper")[seed % 3]
    effects = {"gain": rng.uniform(0.75, 1.25), "readback_rate": rng.choice([0, 10]), "seed": seed}
    motor, stepper = rig(preset, plays_samples=seed % 4 < 3, **effects)
    frequency = np.exp(rng.uniform(np.log(0.3), np.log(100)))
    ends = rng.uniform(-3, 3) + np.array([0, frequency * rng.uniform(0.05, 0.4)])
    for way in (1, -1, 1, -1):
        assert fly(motor, *ends[::way], frequency) is None
    assert stepper.largest_jump < 1e-6 and not stepper.dropped


def test_a_slow_line_is_captured_in_a_bounded_number_of_samples(rig):
    motor, _ = rig(instant=True)
    assert fly(motor, 0, 1, 1 / 30) is None
    assert motor.flown.fault == "" and 1e5 <= len(motor.flown.positions) <= 2e5


@pytest.mark.parametrize("slow", ["readback", "driver"])
def test_a_line_that_cannot_be_stopped_in_time_says_how_far_it_may_go_and_then_fails(rig, slow):
    motor, stepper = rig(
        limits=(-1, 24), gain=1.3, readback_rate=10 * (slow == "readback"), plays_samples=False
    )
    if slow == "driver":
        motor.driver.stopping_time, motor.driver.stop = 1.0, lambda success=False: None
        motor.driver.real_time = False
    with pytest.warns(UserWarning, match="could pass its limit by up to") as caught:
        assert fly(motor, 3, 20, 190).cause == "limit"
    said = float(str(caught[0].message).split("up to ")[1].split()[0]) * 1e-6
    assert 0 < stepper.extent[1] - motor.high_limit < said


@pytest.mark.parametrize(
    ("preset", "gain", "rate"),
    [("ideal", 0.7, 10), ("paper", 1.3, 0), ("harsh", 0.7, 0), ("resonant", 1.3, 0), ("mirror", 1.3, 10)],
)
def test_healthy_moves_land(rig, preset, gain, rate):
    motor, stepper = rig(preset, (-30, 30), gain=gain, readback_rate=rate, drift=0)
    motor.tolerance.put(3e-8)
    for steps, frequency in [(14.3, 90), (13.9, 20)]:
        motor.velocity.put(frequency * STEP)
        motor.move(HOME + steps * STEP)
        assert abs(stepper.position - HOME - steps * STEP) < 4e-8


@pytest.mark.parametrize("hertz", [5, 20])
def test_a_filtered_readback_neither_trips_nor_is_taken_at_its_word(rig, hertz):
    motor, stepper = rig("paper", sensor_filter=hertz, seed=4)
    motor.tolerance.put(2e-8)
    for steps in (-8, -2.7):
        motor.move(HOME + steps * STEP)
        assert abs(stepper.position - HOME - steps * STEP) < 5e-8  # it lags by micrometres


def test_a_step_may_lose_a_third_of_its_length_along_a_move(rig):
    motor, stepper = rig(limits=(-1, 200), gain_slope=-0.33 / (200 * STEP))
    for steps in (200, 0):
        motor.move(HOME + steps * STEP)
        assert abs(stepper.position - HOME - steps * STEP) < 5e-9


@pytest.mark.parametrize("gain", [0.7, 1.3])
def test_unlearned_tables_land_on_a_limit(rig, gain):
    motor, stepper = rig("harsh", (-1.3, 2.6), gain=gain, seed=12)
    for limit in motor.limits:
        motor.move(limit)
    assert steps_past_the_limits(motor, stepper) < 0.2


@pytest.mark.parametrize("frequency", [133, 187])
def test_ripple_that_hides_half_a_step_does_not_block_the_mover_at_a_limit(rig, frequency):
    motor, stepper = rig("harsh", (-30, 10.6), frequency, gain=0.7, seed=24, readback_rate=10)
    motor.tolerance.put(5e-8)
    for back in (8.7, 0, 10.6, 0):
        motor.move(motor.high_limit - back * STEP)
    assert abs(stepper.position - motor.high_limit) < 6e-8 and steps_past_the_limits(motor, stepper) < 1


def test_a_frozen_reading_ends_even_a_move_of_under_a_step(rig):
    motor, stepper = rig(limits=(-2.5, 2.5))
    motor.sensor.readback.source = lambda: HOME
    with pytest.raises(WatchError, match="frozen"):
        motor.move(HOME + 1.5e-6)
    assert stepper.position - HOME < 1.8e-6


@pytest.mark.parametrize("fault", ["freeze", "reverse"])
def test_trying_again_and_again_does_not_creep_past_a_limit(rig, fault):
    motor, stepper = rig(limits=(-1, 1.5), gain=1.2)
    stepper.fail(fault)
    for steps in (0.4, 0.4, -0.1, 0.4, 1.4, 0.2):
        with pytest.raises(WatchError):
            motor.move(HOME + steps * STEP)
    assert steps_past_the_limits(motor, stepper) < 1
    stepper.mend()
    motor.trust_sensor()
    motor.move(HOME)
    assert abs(stepper.position - HOME) < 5e-9


@pytest.mark.parametrize("fault", ["freeze", "reverse"])
def test_the_limits_hold_when_no_reading_comes_during_any_walk(rig, fault):
    """Walks that take no time are as good as a monitor that is never scheduled."""
    for seed in range(25):
        rng = np.random.default_rng(seed)
        steps, gain = np.exp(rng.uniform(0, np.log(60))), rng.uniform(0.7, 1.3)
        motor, stepper = rig(limits=(-1, steps), gain=gain, seed=seed, instant=True)
        stepper.fail(fault, after=rng.uniform(0.3, 0.9) * steps / gain / 30)
        for _ in range(2):
            assert isinstance(motor.set(motor.high_limit).exception(30), WatchError), seed
        assert steps_past_the_limits(motor, stepper) < 1, seed


def test_a_freeze_that_makes_long_steps_look_right_does_not_move_the_limit(rig):
    motor, stepper = rig(limits=(-1, 27), gain=1.3)
    stepper.fail("freeze", after=20 / 1.3 / 30)  # the first walk is of 20 steps
    with pytest.raises(WatchError):
        motor.move(motor.high_limit)
    assert steps_past_the_limits(motor, stepper) < 1


@pytest.mark.parametrize("wild", [4.29, 0.0, np.nan])
def test_no_single_reading_sets_a_moves_distance(rig, wild):
    for spoiled in range(0, 20, 3):
        motor, stepper = rig()
        motor.tolerance.put(2e-8)
        counter = iter(range(10**6))
        motor.sensor.readback.source = lambda: wild if next(counter) == spoiled else stepper.read()  # noqa: B023
        motor.move(HOME + 1e-5)
        assert stepper.extent[0] > HOME - 3e-7 and stepper.extent[1] < HOME + 1.03e-5
        assert abs(stepper.position - HOME - 1e-5) < 2e-8


@pytest.mark.parametrize(("fault", "message"), [("jump", "jumped"), ("zero", "zero"), ("nan", "is nan")])
def test_a_fault_between_moves_refuses_the_next_before_it_walks(rig, fault, message):
    motor, stepper = rig()
    stepper.fail(fault)
    with pytest.raises(WatchError, match=message):
        motor.move(HOME + 1e-6)
    assert stepper.walks == 0


def test_a_reading_that_jumped_is_believed_only_after_trust_sensor(rig):
    motor, stepper = rig()
    stepper.fail("jump", after=0.01, size=1.5 * STEP)
    for _ in range(2):
        with pytest.raises(WatchError, match="jumped"):
            motor.move(HOME + STEP)
    assert stepper.walks == 1
    motor.trust_sensor()
    motor.move(HOME + STEP)
    assert stepper.position == pytest.approx(HOME - 0.5 * STEP, abs=5e-9)


@pytest.mark.parametrize(("steps", "believed"), [(8, True), (12, False)])
def test_a_stage_may_drift_overnight_but_not_without_bound(rig, steps, believed):
    motor, stepper = rig()
    Axis.of(motor.driver).clock.time += 12 * 3600
    stepper.fail("jump", size=steps * STEP)
    assert (motor.set(HOME + (steps + 1) * STEP).exception(30) is None) == believed


def test_a_mover_on_an_end_stop_can_walk_back(rig):
    motor, stepper = rig(end_stops=(0, HOME + 2 * STEP))
    with pytest.raises(WatchError, match="end stop"):
        motor.move(HOME + 9 * STEP)
    motor.move(HOME)
    assert abs(stepper.position - HOME) < 5e-9


@pytest.mark.parametrize("how", ["raises", "hangs"])
def test_a_sensor_that_stops_answering_stops_the_walk(rig, how):
    motor, stepper = rig()
    Axis.of(motor.driver).clock.hangs = lambda: how == "hangs" and stepper.walked > 0.05

    def read():
        if stepper.walked > 0.05:
            raise TimeoutError("no answer")
        return stepper.read()

    motor.sensor.readback.source = read
    with pytest.raises(WatchError, match="cannot be read: no answer"):
        motor.move(HOME + 900 * STEP)
    assert stepper.walked < 0.05 + 0.15


def test_a_drivers_own_failure_is_not_hidden_by_the_stall_that_it_causes(rig):
    motor, stepper = rig()
    stepper.fail("freeze", after=0.02)
    motor.driver.fault = OSError("output underrun")
    with pytest.raises(OSError, match="underrun"):
        motor.move(HOME + 900 * STEP)


def test_a_readback_that_is_late_once_stops_the_walk_but_not_the_move(rig, caplog):
    motor, stepper = rig()
    last = [HOME]

    def read():
        if stepper.walks or stepper.walked < 0.05:
            last[0] = stepper.read()
        return last[0]

    motor.sensor.readback.source = read
    with caplog.at_level(logging.WARNING):
        motor.move(HOME + 20 * STEP)
    assert "came late" in caplog.text and abs(stepper.position - HOME - 20 * STEP) < 5e-9


def test_a_pause_of_the_whole_process_is_not_held_against_the_sensor(rig, caplog):
    """The read is asked for, the process stands still for 0.2 s, and the answer comes a poll later."""
    motor, stepper = rig()
    clock, wait, late = Axis.of(motor.driver).clock, Axis.of(motor.driver).clock.wait, []
    clock.hangs = lambda: stepper.walked > 0.03 and not late

    def standing_still(futures, seconds):
        reads = [future for future in futures[1:-1] if not future.done()]
        if reads and late:
            reads[0].set_result(stepper.read())
        elif reads:
            late.append(wait([], 0.2))
        wait(futures, seconds)

    clock.wait = standing_still
    motor.move(HOME + 12 * STEP)
    assert late and "came late" not in caplog.text


def test_a_trigger_that_is_slow_to_return_is_no_jump(clock):
    class Slow:
        """A driver that does not say when it started."""

        def __getattr__(self, name):
            if name == "started":
                raise AttributeError(name)
            return getattr(driver, name)

        def trigger(self):
            status = driver.trigger()
            clock.wait([], 0.08)
            return status

    (driver, sensor), slow = clock.rig("ideal"), Slow()
    Axis.of(slow).clock = Axis.of(slow).reader = clock
    PiezoStepperMotor(slow, sensor, AdaptiveILC(ACTUATOR), name="x").move(HOME + 10 * STEP)
    assert abs(driver.stepper.position - HOME - 10 * STEP) < 5e-9
