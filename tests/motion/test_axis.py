"""Who may use an axis, and what its threads guarantee."""

import gc
import threading
import time
import weakref
from dataclasses import replace

import bluesky.plan_stubs as bps
import homemade
import numpy as np
import pytest
from bluesky.simulators import summarize_plan
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import AlphaILC, SampledWalk, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.motion import (
    ANYWHERE,
    Axis,
    Claim,
    DriverBusyError,
    Setup,
    Stopped,
    WatchError,
    in_thread,
)
from alpha_ilc_bluesky.plans import check_devices, learn_waveforms

TABLES, STEP = standard_waveforms(ACTUATOR), ACTUATOR.step_length


def make(limits=ANYWHERE, **effects):
    """Return an axis, and a function that submits a job to it."""
    driver, sensor = simulated_rig("ideal", **effects)
    axis, setup = Axis.of(driver), Setup(sensor, ACTUATOR, limits)
    return axis, lambda work, user="motor", **options: axis.submit(user, setup, work, **options)


def play(walk, **options):
    return lambda axis: (axis.locate(), axis.run(walk, **options))[1]


def shear_loop(volts, seconds=0.02):
    """Both shears go up and come back, at angle 0."""
    shape = np.outer([0, 0, 1, 1], [0, volts, 0])
    return SampledWalk(
        TABLES, times=[0, seconds / 2, seconds], angles=[0, 0, 0], volts=TABLES.at([0] * 3) + shape
    )


def test_a_claim_keeps_out_all_but_the_motor_that_it_commands_or_one_in_a_pause():
    axis, submit = make()
    axis.claim(plan := Claim("plan", (0, 1e-3)))
    for attempt in (lambda: submit(id), lambda: axis.claim(Claim("motor", ANYWHERE))):
        with pytest.raises(DriverBusyError, match="motor cannot use piezo_driver: plan is using it"):
            attempt()
    plan.commanding = True
    assert submit(lambda axis: axis.setup.limits).result(20) == (0, 1e-3)
    plan.commanding, plan.paused = False, True
    assert submit(lambda axis: axis.setup.limits).result(20) == ANYWHERE
    with pytest.raises(DriverBusyError, match="plan is using it"):
        axis.require_free("another plan")
    job = submit(lambda axis: axis.sleep(60))
    assert not axis.resume(plan) and axis.user == "motor"
    job.stop()
    assert axis.resume(plan) and axis.user == "plan"
    axis.release(plan)
    assert axis.user is None


@pytest.mark.parametrize("other", ["plan", "motor"])
def test_a_background_job_gives_way(other):
    axis, submit = make()
    job = submit(lambda axis: axis.sleep(60), background=True)
    assert axis.user is None
    claim = Claim("plan", ANYWHERE)
    taken = axis.claim(claim) if other == "plan" else submit(lambda axis: axis.sleep(60))
    assert isinstance(job.exception(20), Stopped)
    with pytest.raises(DriverBusyError):
        submit(id, background=True)
    if taken:
        taken.stop()


def test_of_many_threads_that_ask_at_once_one_gets_the_axis():
    (_, submit), jobs, barrier = make(), [], threading.Barrier(8)

    def ask():
        barrier.wait()
        try:
            jobs.append(submit(lambda axis: axis.sleep(60)))
        except DriverBusyError:
            jobs.append(None)

    threads = [threading.Thread(target=ask) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    (job,) = filter(None, jobs)
    job.stop()


def test_a_stop_that_is_slow_to_arrive_cannot_reach_the_next_walk():
    axis, submit = make(real_time=True)
    driver, order, walking, stopping = axis.driver, [], threading.Event(), threading.Event()
    stop = driver.stop

    def slow_stop(success=False):
        if threading.current_thread() is stopper:
            stopping.set()
            time.sleep(0.2)
        order.append("stop")
        stop(success=success)

    driver.stop = slow_stop
    homemade.before(driver, "trigger", lambda: (order.append("trigger"), walking.set()))
    first = submit(play(Walk(TABLES, 1, 100)))
    walking.wait(20)
    (stopper := threading.Thread(target=first.stop)).start()
    stopping.wait(20)
    submit(lambda axis: play(axis.plan(TABLES, 30, 3))(axis)).result(20)
    assert order[-1] == "trigger" and isinstance(first.exception(), Stopped)


def test_a_trial_starts_no_thread(RE, monkeypatch):
    started, start, counts = [], threading.Thread.start, []
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    plan = learn_waveforms(*simulated_rig(), [30] * 8, AlphaILC(ACTUATOR))
    RE(plan, {"event": lambda *_: counts.append(len(started))})
    assert len(counts) == 8 and counts[0] == counts[-1]


def test_an_abandoned_plan_frees_its_axis_and_nothing_keeps_the_driver_alive():
    axis, submit = make()
    axis.claim(claim := Claim("plan", ANYWHERE))
    del claim
    submit(play(Walk(TABLES, 30), capture=True)).result(20)
    driver, deadline = weakref.ref(axis.driver), time.monotonic() + 20
    del axis, submit
    while driver() is not None and time.monotonic() < deadline:
        gc.collect()
    assert driver() is None


def test_a_driver_with_slots_has_one_axis_too():
    class Slotted:
        __slots__ = ()

    driver = Slotted()
    assert Axis.of(driver) is Axis.of(driver) is not Axis.of(Slotted())


@pytest.mark.parametrize(
    ("options", "walk", "message"),
    [
        ({}, shear_loop(400), "shear1 reaches"),
        ({}, shear_loop(20, 1e-5), "slews"),
        ({"plays_samples": False}, shear_loop(20), "plays only tables"),
        ({"makes_pulses": False}, replace(Walk(TABLES, 30), pulses=[0.01], pulse_width=1e-3), "no pulses"),
    ],
)
def test_what_will_be_played_is_checked_before_the_driver_gets_it(options, walk, message):
    axis, submit = make(**options)
    homemade.before(axis.driver, "prepare", (walks := []).append)
    with pytest.raises(ValueError, match=message):
        submit(play(walk, within=1e-6)).result(20)
    assert not walks


def test_a_walk_that_takes_no_steps_needs_room_and_must_stay_near_its_start():
    axis, submit = make(limits=(2.49e-3, 2.502e-3))
    capture = submit(play(shear_loop(20), capture=True, within=1e-6)).result(20)
    assert np.ptp(capture.positions) == pytest.approx(20 * ACTUATOR.h0, rel=0.3)
    with pytest.raises(WatchError, match="could pass its limit"):
        submit(play(shear_loop(20), within=3e-6)).result(20)
    axis.driver.stepper.fail("jump", after=0.01, size=2 * STEP)
    with pytest.raises(WatchError, match="although no step was walked"):
        submit(play(shear_loop(20), within=1e-6)).result(20)


def test_a_simulator_of_a_plan_moves_nothing():
    driver, sensor = simulated_rig()
    with pytest.raises(RuntimeError, match="needs a RunEngine"):
        summarize_plan(check_devices(driver, sensor, ACTUATOR, move=True))
    assert driver.stepper.walks == 0


def test_work_in_a_thread_runs_once_through_a_pause(RE):
    calls = []

    def plan():
        yield from bps.checkpoint()
        return (yield from in_thread(lambda: calls.append(RE.request_pause()) or 7))

    with pytest.raises(Exception, match="paused"):
        RE(plan())
    assert RE.resume().plan_result == 7 and len(calls) == 1
    with pytest.raises(ZeroDivisionError):
        RE(in_thread(lambda: 1 / 0))
