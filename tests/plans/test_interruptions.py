import asyncio
import threading
import time
from contextlib import nullcontext

import homemade
import numpy as np
import pytest
from bluesky import Msg, RunEngineInterrupted
from bluesky.preprocessors import plan_mutator
from bluesky.suspenders import SuspendBoolHigh
from ophyd import Signal
from rigs import ACTUATOR, Documents

from alpha_ilc_bluesky.core import AlphaILC, load_learner
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

SCHEDULE = [30, 30, 35]


def finish(RE, plan, documents):
    """Run a plan, resuming after each pause. Return how many there were."""
    pauses, action = 0, lambda: RE(plan, documents)
    while True:
        try:
            action()
            return pauses
        except RunEngineInterrupted:
            pauses, action = pauses + 1, RE.resume


def experiment(schedule=SCHEDULE, **options):
    learner, (driver, sensor) = AlphaILC(ACTUATOR), simulated_rig("ideal", **options)
    return learn_waveforms(driver, sensor, schedule, learner), learner, driver


def unbroken(RE, **options):
    plan, learner, _ = experiment(**options)
    messages = []
    RE.msg_hook = messages.append
    RE(plan)
    RE.msg_hook = None
    return learner, len(messages)


def assert_whole(documents, learner, reference):
    events = documents.events()
    assert [(e["ilc_iteration"], e["ilc_accepted"]) for e in events] == [
        (k, True) for k in range(len(events))
    ]
    assert [doc["seq_num"] for name, doc in documents if name == "event"] == list(range(1, len(events) + 1))
    assert learner.updates == len(events) == reference.updates
    replay = load_learner(documents.last("start")["ilc_learner_json"])
    for event in events:
        count = event["ilc_n_samples"]
        replay.update(event["ilc_angle"][:count], event["ilc_position"][:count], event["ilc_frequency"])
    assert np.array_equal(replay.state, learner.state)
    np.testing.assert_allclose(learner.waveforms(30).tables, reference.waveforms(30).tables, atol=1e-6)
    assert documents.last("stop")["exit_status"] == "success"


def before_message(plan, index, *inserted):
    count = iter(range(10**6))

    def mutate(message):
        if any(message is other for other in inserted) or next(count) != index:
            return None, None

        def head():
            yield from inserted
            return (yield message)

        return head(), None

    return plan_mutator(plan, mutate)


def at_message(RE, index, action, later=False):
    """Call ``action`` on the RunEngine's loop during the given message, or just after it."""
    count = iter(range(10**6))
    RE.msg_hook = lambda _: next(count) == index and (RE.loop.call_soon(action) if later else action())


def pause_now(RE):
    return lambda: asyncio.ensure_future(RE._request_pause_coro(), loop=RE.loop)


def test_a_pause_before_every_message(RE):
    reference, count = unbroken(RE)
    for index in range(count):
        documents, (plan, learner, _) = Documents(), experiment()
        assert finish(RE, before_message(plan, index, Msg("pause")), documents) == 1
        assert_whole(documents, learner, reference)


@pytest.mark.parametrize("later", [False, True])
def test_a_pause_during_every_message(RE, later):
    reference, count = unbroken(RE, noise=1e-17)
    for index in range(count - 2):
        documents, (plan, learner, _) = Documents(), experiment(noise=1e-17)
        at_message(RE, index, pause_now(RE), later)
        assert finish(RE, plan, documents) == 1
        assert_whole(documents, learner, reference)


@pytest.mark.parametrize("suspenders", [1, 2])
def test_a_suspension_at_every_message(RE, suspenders):
    reference, count = unbroken(RE, noise=1e-17)
    signals = [Signal(name=f"beam_lost_{k}", value=0) for k in range(suspenders)]
    for signal in signals:
        RE.install_suspender(SuspendBoolHigh(signal))

    def lose_the_beam():
        for signal in signals:
            signal.put(1)
        time.sleep(0.005)
        for signal in signals:
            signal.put(0)

    def outlasting(plan, outage):
        """The RunEngine cannot be suspended in the instant that a plan ends, so wait there."""
        yield from plan
        while outage.is_alive():
            yield Msg("sleep", None, 0.002)
        yield Msg("sleep", None, 0.002)

    for index in range(count):
        documents, (plan, learner, _) = Documents(), experiment(noise=1e-17)
        commands, outage = [], threading.Thread(target=lose_the_beam)

        def hook(message, index=index, commands=commands, outage=outage):
            if len(commands) == index:
                outage.start()  # a suspender must be tripped from another thread
                RE.loop.call_soon(time.sleep, 0.002)
            commands.append(message.command)

        RE.msg_hook = hook
        RE(outlasting(plan, outage), documents)
        assert_whole(documents, learner, reference)
        assert commands.count("_start_suspender") >= 1


def in_mid_walk(driver, action, walk=2):
    """Call ``action`` from another thread once the given walk is under way."""
    triggers = iter(range(1, 10**6))
    homemade.before(
        driver, "trigger", lambda: next(triggers) == walk and threading.Timer(0.1, action).start()
    )


def slow_experiment():
    return experiment([30, 1, 30], noise=1e-17, real_time=True, sample_rate=5e3)


def test_a_cut_trial_is_retaken_after_walking_on_with_the_old_tables(RE):
    plan, reference, _ = slow_experiment()
    RE(plan)
    documents, (plan, learner, driver) = Documents(), slow_experiment()
    in_mid_walk(driver, RE.request_pause)
    with pytest.raises(RunEngineInterrupted):
        RE(plan, documents)
    rest = driver.angle.get()
    assert 0 < rest < 2 * np.pi and driver.stepper.outputs[:2].max() == 150
    homemade.before(driver, "prepare", (walks := []).append)
    RE.resume()
    home, retake, _ = walks
    assert (home.start, home.end, home.waveforms) == (rest, pytest.approx(2 * np.pi), retake.waveforms)
    assert_whole(documents, learner, reference)
    assert driver.stepper.largest_jump == 0


def test_nothing_walks_while_two_suspenders_hold_a_cut_trial(RE):
    signals = [Signal(name=f"beam_lost_{k}", value=0) for k in range(2)]
    for signal in signals:
        RE.install_suspender(SuspendBoolHigh(signal))
    documents, (plan, learner, driver) = Documents(), slow_experiment()
    angles = []

    def outage():
        for signal in signals:
            signal.put(1)
        for _ in range(2):
            time.sleep(0.3)
            angles.append(driver.angle.get())
        for signal in signals:
            signal.put(0)

    in_mid_walk(driver, outage)
    RE(plan, documents)
    assert angles[0] == angles[1] > 0
    assert learner.updates == len(documents.events()) == 3


@pytest.mark.parametrize("how", ["abort", "halt", "stop"])
def test_ending_a_run_in_mid_walk_stops_the_generator_before_the_run_closes(RE, how):
    documents, learner = Documents(), AlphaILC(ACTUATOR)
    driver, sensor = simulated_rig("ideal", real_time=True, sample_rate=5e3)
    plan = learn_waveforms(driver, sensor, [30, 1, 30], learner)
    in_mid_walk(driver, getattr(RE, how))
    at_close = []
    RE.subscribe(lambda *_: at_close.append(driver.angle.get()), "stop")
    with pytest.raises(RunEngineInterrupted):
        RE(plan, documents)
    assert 0 < at_close[0] == driver.angle.get() and not driver.stepper.dropped
    assert learner.updates == 1
    RE(learn_waveforms(driver, sensor, [30], learner))
    assert driver.angle.get() == 0 and driver.stepper.largest_jump == 0


def test_an_abort_at_any_message_leaves_the_learner_as_it_is_stored(RE):
    _, count = unbroken(RE)
    for index in range(count):
        documents, (plan, learner, _) = Documents(), experiment()
        fresh = learner.state
        with pytest.raises(RunEngineInterrupted):
            RE(before_message(plan, index, Msg("pause")), documents)
        RE.abort()
        events = documents.events()
        assert np.array_equal(learner.state, events[-1]["ilc_state"] if events else fresh)


@pytest.mark.parametrize("how", ["pause", "suspend", "halt"])
def test_a_driver_that_fails_its_status_when_stopped(RE, how):
    """It cannot be staged either, so nothing but the plan would stop it."""
    documents, driver = Documents(), homemade.Driver()
    driver.seconds[2] = 30
    signal = Signal(name="beam_lost", value=0)
    RE.install_suspender(SuspendBoolHigh(signal, sleep=0.05))
    actions = {
        "pause": RE.request_pause,
        "halt": RE.halt,
        "suspend": lambda: (signal.put(1), signal.put(0)),
    }
    in_mid_walk(driver, actions[how])
    with nullcontext() if how == "suspend" else pytest.raises(RunEngineInterrupted):
        RE(learn_waveforms(driver, homemade.Sensor(driver), SCHEDULE, AlphaILC(ACTUATOR)), documents)
    assert driver.running is None and driver.stops and (how == "suspend" or driver.walks == 2)
    if how == "pause":
        RE.resume()
    assert documents.column("ilc_accepted").tolist() == [True] * (1 if how == "halt" else 3)
