"""Dead reckoning, judged by where the simulated mover truly went."""

import ctypes
import logging
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import bluesky.plan_stubs as bps
import homemade
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import AdaptiveILC, TravelError
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import WatchError
from alpha_ilc_bluesky.plans import learn_waveforms

STEP, HOME = ACTUATOR.step_length, 2.5e-3
CAUSES = {
    "freeze": {"frozen"},
    "jump": {"jump"},
    "wrap": {"jump", "scale"},
    "reverse": {"reversed"},
    "zero": {"zero"},
    "nan": {"nan"},
    "end stop": {"end stop"},
}


@pytest.fixture(autouse=True)
def no_wait_for_a_frozen_reading_to_thaw(monkeypatch):
    """The mover is held by then, so this changes only how soon the error comes."""
    monkeypatch.setattr("alpha_ilc_bluesky.motion.monitor._LATE", 0.0)


def rig(preset="ideal", limits=None, frequency=30, **effects):
    driver, sensor = simulated_rig(preset, **effects)
    learner, limits = AdaptiveILC(ACTUATOR), limits and sorted(HOME + STEP * np.array(limits))
    motor = PiezoStepperMotor(driver, sensor, learner, name="x", limits=limits, velocity=frequency * STEP)
    return motor, driver.stepper


def steps_past_the_limits(motor, stepper):
    return max(stepper.extent[1] - motor.high_limit, motor.low_limit - stepper.extent[0]) / STEP


@dataclass
class Outcome:
    cause: str
    past: float  # steps beyond a soft limit
    blind: float  # walking since the fault, over the three steps or 0.15 s that are allowed


def faulty_move(seed, move):
    """Draw a fault, its moment, a speed and a move that ends on a soft limit."""
    rng, fault = np.random.default_rng(seed), list(CAUSES)[seed % len(CAUSES)]
    frequency, sign = np.exp(rng.uniform(np.log(8), np.log(200))), rng.choice([-1, 1])
    allowed, gain, moment = max(3 / frequency, 0.15), rng.uniform(0.7, 1.3), rng.uniform(0, 0.15)
    steps = gain * frequency * (moment + allowed * rng.uniform(0.4, 3))
    wall = HOME + sign * max(gain * frequency * moment, 0.01) * STEP
    stops = {"end_stops": sorted((wall, HOME - sign * 1e-3))} if fault == "end stop" else {}
    motor, stepper = rig(
        "paper", (-sign, sign * steps), frequency, seed=seed, gain=gain, real_time=True, **stops
    )
    if not stops:
        size = rng.choice([-1, 1]) * rng.uniform(6, 40) * STEP if fault == "jump" else None
        stepper.fail(fault, after=moment, size=size)
    error = move(motor, motor.limits[int(sign > 0)])
    assert isinstance(error, WatchError) and not stepper.dropped, error
    return Outcome(error.cause, steps_past_the_limits(motor, stepper), (stepper.walked - moment) / allowed)


def holds(seed, move):
    """The limit must hold at every try. A process that is not scheduled stops late, so that gets retries."""
    for _ in range(5):
        outcome = faulty_move(seed, move)
        assert outcome.past <= 1
        if outcome.blind <= 1 and outcome.cause in list(CAUSES.values())[seed % len(CAUSES)]:
            return
    pytest.fail(str(outcome))


@pytest.mark.parametrize("seed", range(14))
def test_any_fault_ends_a_move_in_time_and_inside_the_limits(seed):
    holds(seed, lambda motor, target: motor.set(target).exception(30))


@pytest.mark.parametrize("seed", range(14, 21))
def test_the_same_while_a_callback_blocks_the_run_engine(RE, seed):
    def move(motor, target):
        statuses, ended_while_blocked = [], []

        def plan():
            statuses.append((yield from bps.abs_set(motor, target)))
            yield from bps.open_run()

        with suppress(FailedStatus):
            RE(plan(), {"start": lambda *_: ended_while_blocked.append(statuses[0].exception(30))})
        return ended_while_blocked[0]

    holds(seed, move)


@pytest.mark.parametrize("fault", ["freeze", "reverse"])
def test_a_plans_walk_is_stopped_while_the_run_engine_is_blocked(RE, fault):
    def blind_seconds():
        driver, sensor = simulated_rig("ideal", real_time=True)
        failure, held = driver.stepper.fail(fault, after=0.1), threading.Event()
        driver.angle.subscribe(lambda **_: held.set(), run=False)
        homemade.before(driver, "trigger", lambda: RE.loop.call_soon_threadsafe(held.wait, 30))
        with pytest.raises(TravelError):
            RE(learn_waveforms(driver, sensor, [30], AdaptiveILC(ACTUATOR), steps=60, retries=0))
        return driver.stepper.walked - failure.start

    assert any(blind_seconds() <= 0.15 for _ in range(5))


@pytest.mark.parametrize(
    ("preset", "gain", "rate"),
    [("ideal", 0.7, 10), ("paper", 1.3, 0), ("harsh", 0.7, 0), ("resonant", 1.3, 0), ("mirror", 1.3, 10)],
)
def test_healthy_moves_land(preset, gain, rate):
    """A sample of benchmarks/watch.py."""
    motor, stepper = rig(preset, (-30, 30), gain=gain, readback_rate=rate, real_time=True, drift=0)
    motor.tolerance.put(3e-8)
    for steps, frequency in [(14.3, 90), (13.9, 20)][: 1 if rate else 2]:
        motor.velocity.put(frequency * STEP)
        motor.move(HOME + steps * STEP)
        assert abs(stepper.position - HOME - steps * STEP) < 4e-8


@pytest.mark.parametrize("hertz", [5, 20])
def test_a_filtered_readback_neither_trips_nor_is_taken_at_its_word(hertz):
    motor, stepper = rig("paper", sensor_filter=hertz, real_time=True, seed=4)
    motor.tolerance.put(2e-8)
    for steps in (-8, -2.7):
        motor.move(HOME + steps * STEP)
        assert abs(stepper.position - HOME - steps * STEP) < 5e-8  # it lags by micrometres


def test_a_step_may_lose_a_third_of_its_length_along_a_move():
    motor, stepper = rig(limits=(-1, 200), gain_slope=-0.33 / (200 * STEP))
    for steps in (200, 0):
        motor.move(HOME + steps * STEP)
        assert abs(stepper.position - HOME - steps * STEP) < 5e-9


@pytest.mark.parametrize("gain", [0.7, 1.3])
def test_unlearned_tables_land_on_a_limit(gain):
    motor, stepper = rig("harsh", (-1.3, 2.6), gain=gain, seed=12)
    for limit in motor.limits:
        motor.move(limit)
    assert steps_past_the_limits(motor, stepper) < 0.2


@pytest.mark.parametrize("frequency", [133, 187])
def test_ripple_that_hides_half_a_step_does_not_corner_the_mover_at_a_limit(frequency):
    motor, stepper = rig("harsh", (-30, 10.6), frequency, gain=0.7, seed=24, readback_rate=10, real_time=True)
    motor.tolerance.put(5e-8)
    for back in (8.7, 0, 10.6, 0):
        motor.move(motor.high_limit - back * STEP)
    assert abs(stepper.position - motor.high_limit) < 6e-8 and steps_past_the_limits(motor, stepper) < 1


def test_a_frozen_reading_ends_even_a_move_of_under_a_step():
    motor, stepper = rig(limits=(-2.5, 2.5))
    motor.sensor.readback.source = lambda: HOME
    with pytest.raises(WatchError, match="frozen"):
        motor.move(HOME + 1.5e-6)
    assert stepper.position - HOME < 1.8e-6


@pytest.mark.parametrize("fault", ["freeze", "reverse"])
def test_trying_again_and_again_does_not_creep_past_a_limit(fault, monkeypatch):
    monkeypatch.setattr("alpha_ilc_bluesky.motion.readback.PERIOD", 0.005)  # this rig takes no time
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
def test_the_limits_hold_when_no_reading_comes_during_any_walk(fault, monkeypatch):
    """Walks that take no time are as good as a watch that is never scheduled."""
    monkeypatch.setattr("alpha_ilc_bluesky.motion.readback.PERIOD", 0.002)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        steps, gain = np.exp(rng.uniform(0, np.log(60))), rng.uniform(0.7, 1.3)
        motor, stepper = rig(limits=(-1, steps), gain=gain, seed=seed)
        stepper.fail(fault, after=rng.uniform(0.3, 0.9) * steps / gain / 30)
        for _ in range(2):
            assert isinstance(motor.set(motor.high_limit).exception(30), WatchError), seed
        assert steps_past_the_limits(motor, stepper) < 1, seed


def test_a_freeze_that_makes_long_steps_look_right_does_not_move_the_limit():
    motor, stepper = rig(limits=(-1, 27), gain=1.3)
    stepper.fail("freeze", after=20 / 1.3 / 30)  # the first walk is of 20 steps
    with pytest.raises(WatchError):
        motor.move(motor.high_limit)
    assert steps_past_the_limits(motor, stepper) < 1


@pytest.mark.parametrize("wild", [4.29, 0.0, np.nan])
def test_no_single_reading_sets_a_moves_distance(wild):
    for spoiled in range(0, 20, 3):
        motor, stepper = rig()
        motor.tolerance.put(2e-8)
        counter = iter(range(10**6))
        motor.sensor.readback.source = lambda: wild if next(counter) == spoiled else stepper.read()  # noqa: B023
        motor.move(HOME + 1e-5)
        assert stepper.extent[0] > HOME - 3e-7 and stepper.extent[1] < HOME + 1.03e-5
        assert abs(stepper.position - HOME - 1e-5) < 2e-8


@pytest.mark.parametrize(("fault", "message"), [("jump", "jumped"), ("zero", "zero"), ("nan", "is nan")])
def test_a_fault_between_moves_refuses_the_next_before_it_walks(fault, message):
    motor, stepper = rig()
    stepper.fail(fault)
    with pytest.raises(WatchError, match=message):
        motor.move(HOME + 1e-6)
    assert stepper.walks == 0


def test_a_reading_that_jumped_is_believed_only_after_trust_sensor():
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
def test_a_stage_may_drift_overnight_but_not_without_bound(steps, believed):
    motor, stepper = rig()
    history = motor.axis.history
    history.position = replace(history.position, when=time.monotonic() - 12 * 3600)
    stepper.fail("jump", size=steps * STEP)
    assert (motor.set(HOME + (steps + 1) * STEP).exception(30) is None) == believed


def test_a_mover_on_an_end_stop_can_walk_back():
    motor, stepper = rig(end_stops=(0, HOME + 2 * STEP))
    with pytest.raises(WatchError, match="end stop"):
        motor.move(HOME + 9 * STEP)
    motor.move(HOME)
    assert abs(stepper.position - HOME) < 5e-9


@pytest.mark.parametrize("how", ["raises", "hangs"])
def test_a_sensor_that_stops_answering_stops_the_walk(how):
    motor, stepper = rig(real_time=True)
    held = threading.Event()
    motor.driver.angle.subscribe(lambda **_: held.set(), run=False)

    def read():
        if stepper.walked > 0.05:
            if how == "hangs":
                held.wait(30)
            raise TimeoutError("no answer")
        return stepper.read()

    motor.sensor.readback.source = read
    with pytest.raises(WatchError, match="cannot be read: no answer"):
        motor.move(HOME + 900 * STEP)
    assert stepper.walked < 3


def test_a_drivers_own_failure_is_not_hidden_by_the_stall_that_it_causes():
    motor, stepper = rig(real_time=True)
    stepper.fail("freeze", after=0.02)
    motor.driver.fault = OSError("output underrun")
    with pytest.raises(OSError, match="underrun"):
        motor.move(HOME + 900 * STEP)


def test_a_readback_that_is_late_once_stops_the_walk_but_not_the_move(caplog):
    motor, stepper = rig(real_time=True)
    last = [HOME]

    def read():
        if stepper.walks or stepper.walked < 0.05:
            last[0] = stepper.read()
        return last[0]

    motor.sensor.readback.source = read
    with caplog.at_level(logging.WARNING):
        motor.move(HOME + 20 * STEP)
    assert "came late" in caplog.text and abs(stepper.position - HOME - 20 * STEP) < 5e-9


def test_a_pause_of_the_whole_process_is_not_held_against_the_sensor(caplog):
    def move():
        motor, stepper = rig(real_time=True)
        pauses = [200_000]

        def read():
            if stepper.walked > 0.03 and pauses:
                ctypes.PyDLL(None).usleep(pauses.pop())  # it keeps the GIL, as the garbage collector does
                time.sleep(0.015)
            return stepper.read()

        motor.sensor.readback.source = read
        caplog.clear()
        motor.move(HOME + 12 * STEP)
        return caplog.text

    assert any("came late" not in move() for _ in range(5))


def test_a_trigger_that_is_slow_to_return_is_no_jump():
    class Slow:
        """A driver that does not say when it started."""

        def __getattr__(self, name):
            if name == "started":
                raise AttributeError(name)
            return getattr(driver, name)

        def trigger(self):
            status = driver.trigger()
            time.sleep(0.08)
            return status

    driver, sensor = simulated_rig("ideal", real_time=True)
    PiezoStepperMotor(Slow(), sensor, AdaptiveILC(ACTUATOR), name="x").move(HOME + 10 * STEP)
    assert abs(driver.stepper.position - HOME - 10 * STEP) < 5e-9
