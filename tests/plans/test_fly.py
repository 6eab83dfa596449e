"""Fly scans, judged by the simulator's truth and by what a reader of the run gets."""

import threading
import time
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import h5py
import homemade
import numpy as np
import pytest
from bluesky import Msg, RunEngineInterrupted, SupplementalData
from bluesky.simulators import check_limits, summarize_plan
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import FailedStatus
from detectors import Compare, PulsedCamera, Ramp
from ophyd import Component, Device, Signal
from ophyd.sim import NullStatus, SynAxis, SynSignal
from ophyd.status import Status
from ophyd_async.core import StaticPathProvider, TriggerInfo, UUIDFilenameProvider, init_devices
from ophyd_async.sim import SimBlobDetector, SimMotor
from rigs import ACTUATOR, Documents, ripple

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, LearningWarning, Response
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import Axis, Line, WatchError
from alpha_ilc_bluesky.plans import fly_scan, learn_waveforms, prepare_flying
from alpha_ilc_bluesky.runs import from_documents

pytestmark = pytest.mark.filterwarnings("ignore::alpha_ilc_bluesky.core.LearningWarning")

STEP = ACTUATOR.step_length
START, STOP, SPEED = 2.51e-3, 2.52e-3, 30 * STEP


def stage(law=AdaptiveILC, **effects):
    return PiezoStepperMotor(*simulated_rig("ideal", **effects), law(ACTUATOR), name="x")


class Counter:
    """A flyer of ophyd's kind, which names its own stream and takes one kickoff at a time."""

    name, parent = "counter", None

    def __init__(self, motor):
        self.stepper, self.places, self.busy = motor.driver.stepper, [], False

    def kickoff(self):
        assert not self.busy
        self.busy = True
        self.places.append(self.stepper.true_position())
        return NullStatus()

    def complete(self):
        return NullStatus()

    def describe_collect(self):
        return {"counts": {"place": {"source": "test", "dtype": "number", "shape": []}}}

    def collect(self):
        self.busy = False
        yield {"time": time.time(), "data": {"place": self.places[-1]}, "timestamps": {"place": 0.0}}


@pytest.mark.parametrize(("snake", "signs", "end"), [(False, [1, 1], STOP), (True, [1, -1], START)])
def test_lines_are_flown_stored_and_end_where_the_last_one_does(RE, snake, signs, end):
    documents, motor, counts = Documents(), stage(plays_samples=False), iter(range(99))
    diode = SynSignal(lambda: next(counts), name="diode")
    plan = fly_scan(
        [diode, Counter(motor)], motor, START, STOP, SPEED, lines=2, snake=snake, md={"stage": "x"}
    )
    uid, run = RE(plan, documents).plan_result, from_documents(documents)
    assert (run.uid, run.kind, run.status, run.metadata, run.simulated) == (
        uid,
        "fly",
        "success",
        {"stage": "x"},
        True,
    )
    for line, sign in zip(run.lines, signs, strict=True):
        assert line.speed == pytest.approx(sign * SPEED, rel=0.01)
        assert line.ripple == pytest.approx(ripple(motor.driver.stepper, motor.learner, 30), rel=0.3, abs=0)
        assert np.interp(line.window, line.time, line.position) == pytest.approx(
            [START, STOP][::sign], abs=5e-7
        )
    assert np.diff(documents.column("diode")).tolist() == [1] and run.stop["num_events"]["counts"] == 2
    assert run.history["ilc_ripple"].tolist() == [line.ripple for line in run.lines]
    assert motor.driver.stepper.position == pytest.approx(end, abs=1e-8)
    assert motor.learner.updates == 0 and not run.taught


@pytest.mark.parametrize(("law", "lines"), [(AlphaILC, 10), (AdaptiveILC, 4)])
def test_lines_teach_the_learner_and_the_run_holds_it(RE, law, lines):
    documents, motor = Documents(), stage(law, gain=0.8)
    uid = RE(fly_scan([], motor, START, STOP, SPEED, lines=lines, learn=True), documents).plan_result
    run, learner = from_documents(documents), motor.learner
    assert ripple(motor.driver.stepper, learner, 30) < 1e-9 < 50e-9 < run.lines[0].ripple
    assert run.lines[-1].speed == pytest.approx(SPEED, rel=1e-3)
    assert (learner.updates, learner.source, learner.simulated) == (lines, uid, True)
    assert run.learner.to_dict() == learner.to_dict()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("fringe_jump", "jumps"),
        ("stale", "previous"),
        ("short", "short"),
        ("zero_tail", "short"),
        ("error", "no capture"),
    ],
)
def test_a_faulty_capture_stops_the_learning_and_not_the_scan(RE, fault, reason):
    documents, motor = Documents(), stage()
    motor.sensor.inject(fault, after=1)
    RE(fly_scan([], motor, START, STOP, SPEED, lines=3, learn=True), documents)
    run = from_documents(documents)
    assert run.status == "success" and [line.taught for line in run.lines] == [True, False, False]
    assert reason in run.lines[1].reason and motor.learner.updates == run.learner.updates == 1


def test_spikes_are_stored_but_are_no_ripple(RE):
    lines = []
    for spikes in (0, 1):
        documents, motor = Documents(), stage()
        motor.sensor.inject("spike", times=spikes)
        RE(fly_scan([], motor, START, STOP, SPEED), documents)
        lines += from_documents(documents).lines
    assert np.count_nonzero(np.abs(lines[1].position - lines[0].position) > 5e-8) == 3
    assert (lines[1].ripple, lines[1].speed) == pytest.approx((lines[0].ripple, lines[0].speed), rel=2e-3)


def test_a_reversed_sensor_an_offset_microns_a_travel_and_a_baseline_together(RE):
    documents, rig = Documents(), simulated_rig("ideal", sensor_scale=-1)
    motor = PiezoStepperMotor(*rig, AlphaILC(replace(ACTUATOR, sensor_sign=-1)), name="x", egu="um")
    motor.set_current_position(0)
    RE.preprocessors.append(SupplementalData(baseline=[motor, *rig]))
    RE(fly_scan([], motor, 5, 15, 50, lines=3, learn=True, travel=(-2.501e-3, -2.48e-3)), documents)
    first, _, last = from_documents(documents).lines
    assert np.interp(last.window, last.time, last.position) == pytest.approx([5e-6, 15e-6], abs=5e-8)
    assert last.ripple < first.ripple / 5 and rig[0].stepper.position == pytest.approx(2.485e-3, abs=1e-8)


def test_devices_written_from_the_contract_alone_fly(RE):
    documents, driver = Documents(), homemade.Driver()
    motor = PiezoStepperMotor(driver, homemade.Sensor(driver), AlphaILC(ACTUATOR), name="x")
    RE(fly_scan([], motor, -3.99e-3, -3.98e-3, SPEED, lines=4, learn=True), documents)
    run = from_documents(documents)
    assert run.lines[-1].ripple < run.lines[0].ripple / 20 and not run.learner.simulated


def test_a_learner_from_the_simulator_is_recorded_and_keeps_its_mark_if_it_learns_nothing(RE):
    documents, driver, simulated = Documents(), homemade.Driver(), stage(AlphaILC)
    RE(fly_scan([], simulated, START, STOP, SPEED, learn=True))
    motor = PiezoStepperMotor(driver, homemade.Sensor(driver), simulated.learner, name="x")
    RE(fly_scan([], motor, -3.99e-3, -3.9895e-3, SPEED, learn=True), documents)
    run = from_documents(documents)
    assert "taught on the simulator" in run.warnings[0] and not run.taught
    assert motor.learner.simulated and run.learner.to_dict() == motor.learner.to_dict()


def test_a_sensor_that_fails_in_mid_line_ends_the_scan(RE):
    documents, motor = Documents(), stage(real_time=True)
    failure = motor.driver.stepper.fail("freeze", after=0.8)
    with pytest.raises(FailedStatus, match=r"x failed: .* frozen"):
        RE(fly_scan([], motor, 2.503e-3, 2.7e-3, 10 * STEP), documents)
    assert abs(motor.driver.stepper.true_position() - failure.position) < 10 * STEP
    assert from_documents(documents).status == "fail" and not motor.moving


@pytest.mark.parametrize("outages", [1, 3])
def test_a_line_that_a_late_reading_stopped_is_flown_again_twice_at_most(RE, outages):
    documents, motor = Documents(), stage(real_time=True)
    counter, stepper, held = Counter(motor), motor.driver.stepper, []

    def readback():
        """After a kickoff, the value stands until the walk has been stopped."""
        if len(held) < min(len(counter.places), outages):
            held.append((stepper.walks, stepper.read()))
        return held[-1][1] if held and held[-1][0] == stepper.walks else stepper.read()

    motor.sensor.readback.source = readback
    with pytest.raises(FailedStatus, match="came late") if outages > 2 else nullcontext():
        RE(fly_scan([counter], motor, 2.503e-3, 2.533e-3, SPEED), documents)
    assert len(counter.places) == min(outages + 1, 3)
    assert len(from_documents(documents).lines) == (outages <= 2)


def test_an_earlier_plans_capture_gives_no_frame_a_position(RE):
    documents, motor = Documents(), stage()
    RE(learn_waveforms(motor.driver, motor.sensor, [20], motor.learner, steps=10))
    motor.sensor.inject("stale")
    RE(fly_scan([], motor, START, STOP, SPEED), documents)
    (line,) = from_documents(documents).lines
    assert "previous" in line.reason and not len(line.position)


def test_a_line_is_kept_when_a_detector_never_completes(RE):
    documents, motor = Documents(), stage()
    counter = Counter(motor)
    counter.complete = Status
    with pytest.raises(TimeoutError, match="counter did not complete"):
        RE(fly_scan([counter], motor, START, STOP, SPEED, timeout=0.5), documents)
    assert len(from_documents(documents).lines) == 1


def test_between_lines_the_motor_is_still_the_scans(RE):
    motor, refusals = stage(), []

    def poke(name, document):
        if "x" in document["data"]:
            with pytest.raises(RuntimeError, match="fly_scan is using it") as refusal:
                motor.set(START)
            refusals.append(refusal)

    RE(fly_scan([], motor, START, STOP, SPEED, lines=2), {"event": poke})
    assert len(refusals) == 2


def test_limits_and_a_learner_that_are_set_during_a_pause_stand(RE):
    documents, motor = Documents(), stage()
    first, kickoffs = motor.learner, iter([False, True])

    def pause(message):
        return None, bpp.pchain([Msg("pause")]) if message.command == "kickoff" and next(
            kickoffs, 0
        ) else None

    plan = fly_scan([], motor, START, STOP, SPEED, lines=3, learn=True, travel=(2e-3, 3e-3))
    with pytest.raises(RunEngineInterrupted):
        RE(bpp.plan_mutator(plan, pause), documents)
    motor.limits, motor.learner = (1e-3, 2.6e-3), AlphaILC(ACTUATOR)
    RE.resume()
    run = from_documents(documents)
    assert motor.limits == (1e-3, 2.6e-3) and "another learner" in run.lines[1].reason
    assert motor.learner.updates == 0 and run.learner.to_dict() == first.to_dict()


def test_a_tripped_guard_stops_the_learning_and_not_the_scan(RE):
    documents, motor = Documents(), stage(AlphaILC, delay=1.5e-3, plays_samples=False)
    RE(fly_scan([], motor, START, START + 2.2 * STEP, SPEED, lines=16, learn=True), documents)
    run = from_documents(documents)
    (tripped,) = [index for index, line in enumerate(run.lines) if line.reason]
    assert run.status == "success" and run.lines[tripped].cause
    assert run.lines[-1].ripple < run.lines[tripped].ripple / 1.5
    assert np.array_equal(run.learner.state, motor.learner.state)


@pytest.mark.filterwarnings("error::alpha_ilc_bluesky.core.LearningWarning")
def test_a_scan_that_learns_is_not_told_to_learn(RE):
    motor = stage()
    RE(fly_scan([], motor, START, STOP, SPEED, lines=2, snake=True, learn=True))
    assert motor.learner.updates == 2


def test_a_line_of_under_two_steps_teaches_a_learner_that_has_no_hysteresis_model(RE):
    motor = stage()
    RE(fly_scan([], motor, START, START + 1.6 * STEP, SPEED, lines=3, learn=True))
    flown = motor.flown
    assert motor.learner.updates == 3 and flown.steps == pytest.approx(1.6)
    assert flown.run_up == pytest.approx(30 * flown.window[0], rel=0.02)
    assert flown.positions[flown.inside][[0, -1]] == pytest.approx([START, START + 1.6 * STEP], abs=5e-8)


@pytest.mark.parametrize(("spare", "run_out"), [(9, 1.2), (1.25, 0.6)])
def test_a_snaking_line_on_tables_runs_on_to_the_next_start_unless_a_limit_is_near(RE, spare, run_out):
    motor, walks = stage(plays_samples=False, ripple=0), []
    motor.move(START)
    motor.limits = START - spare * STEP, STOP + spare * STEP
    RE.subscribe(
        lambda _, event: "ilc_taught" in event["data"] and walks.append(Axis.of(motor.driver).walks), "event"
    )
    RE(fly_scan([], motor, START, STOP, SPEED, lines=4, snake=True))
    flown = motor.flown
    assert (flown.walk.duration - flown.window[1]) * 30 == pytest.approx(run_out, abs=0.02)
    assert (np.diff(walks) == 2).all() == (spare == 9)  # one to take up the turn, and the line


def test_a_line_that_needs_no_approach_still_gets_its_checks_and_warnings_before_it_moves(RE):
    motor = stage()
    RE(learn_waveforms(motor.driver, motor.sensor, [30], motor.learner))
    there, back = (Line(*ends, (STOP - START) / SPEED) for ends in ((START, STOP), (STOP, START)))

    def fly(line):
        motor.prepare(line).wait(5)
        motor.kickoff()
        motor.complete().wait(5)

    fly(there)
    with pytest.warns(LearningWarning, match="nothing has been learned backward"):
        fly(back)
    motor.driver.stepper.fail("jump")
    walks = Axis.of(motor.driver).walks
    with pytest.raises(WatchError, match="the reading jumped"):
        fly(there)
    assert Axis.of(motor.driver).walks == walks


def test_a_subclass_may_override_move_and_have_an_axis_of_its_own(RE):
    class Logged(PiezoStepperMotor):
        axis = Component(Signal, value="horizontal", kind="config")

        def move(self, position, wait=True, *, moved_cb=None, timeout=None):
            targets.append(position)
            return super().move(position, wait, moved_cb=moved_cb, timeout=timeout)

    motor, targets = Logged(*simulated_rig(), AdaptiveILC(ACTUATOR), name="x"), []
    RE(bps.mv(motor, START))
    RE(fly_scan([], motor, START, STOP, SPEED))
    assert targets == [START] and motor.position == pytest.approx(STOP, abs=1e-8)


def test_the_instant_simulator_stops_ringing_while_the_motor_waits_for_that(RE):
    mode = 200, 0.02, 0.9
    learner = AdaptiveILC(replace(ACTUATOR, response=Response([mode])))
    motor = PiezoStepperMotor(*simulated_rig("ideal", modes=[mode], ripple=0, noise=0), learner, name="x")
    RE(fly_scan([], motor, START, START + 3 * STEP, SPEED))
    assert motor.flown.stored.ripple < 3e-10


def test_the_stub_in_a_raster_with_a_slow_axis(RE):
    documents, motor, slow, lines = Documents(), stage(), SynAxis(name="y"), []

    motor.sensor.inject("fringe_jump", after=3)

    def raster():
        flying = yield from prepare_flying([slow], motor, START, STOP, SPEED, lines=5, snake=True, learn=True)
        yield from bps.open_run(flying.md)
        for y, ends in enumerate([(), (), (START, STOP + 1e-5), (), ()]):
            yield from bps.mv(slow, y)
            lines.append((yield from flying.line(*ends)))
        yield from bps.close_run()

    RE(raster(), documents)
    run = from_documents(documents)
    assert documents.column("y").tolist() == [0, 1, 2, 3, 4]
    assert [line.ripple for line in run.lines] == [line.ripple for line in lines]
    lengths = [np.diff(line.window)[0] * line.velocity for line in run.lines]
    assert lengths == pytest.approx([1e-5, -1e-5, 2e-5, 1e-5, -1e-5])
    assert [line.taught for line in run.lines] == [True, True, True, False, False]
    assert run.learner.to_dict() == motor.learner.to_dict()
    assert [name for name, _ in documents].count("descriptor") == 4


def in_the_second_line(RE, action):
    kickoffs = iter(range(1, 99))

    def hook(message):
        if message.command == "complete" and message.obj.name == "x" and next(kickoffs) == 2:
            threading.Timer(0.02, action).start()

    RE.msg_hook = hook


@pytest.mark.parametrize("how", ["pause", "suspension"])
def test_a_cut_line_is_flown_again(RE, how):
    documents, motor, beam_lost = Documents(), stage(real_time=True), Signal(name="beam_lost", value=0)
    counter, rests = Counter(motor), []
    RE.install_suspender(SuspendBoolHigh(beam_lost))

    def outage():
        beam_lost.put(1)
        for _ in range(2):
            time.sleep(0.4)
            rests.append(motor.driver.stepper.true_position())
        beam_lost.put(0)

    in_the_second_line(RE, RE.request_pause if how == "pause" else outage)
    plan = fly_scan([counter], motor, START, START + 4e-5, SPEED, lines=2, snake=True, learn=True)
    if how == "pause":
        with pytest.raises(RunEngineInterrupted):
            RE(plan, documents)
        assert START < motor.position < START + 4e-5 and not motor.moving
        RE.resume()
    else:
        RE(plan, documents)
        assert START < rests[0] == rests[1] < START + 4e-5
    run = from_documents(documents)
    assert len(run.lines) == len(documents.events()) == motor.learner.updates == 2
    assert [line.speed for line in run.lines] == pytest.approx([SPEED, -SPEED], rel=0.01)
    assert len(counter.places) == 3 and motor.driver.stepper.largest_jump < 1e-6


@pytest.mark.parametrize("how", ["abort", "halt"])
def test_ending_in_mid_line_stops_the_mover_and_keeps_the_whole_lines(RE, how):
    documents, motor = Documents(), stage(real_time=True)
    in_the_second_line(RE, getattr(RE, how))
    with pytest.raises(RunEngineInterrupted):
        RE(fly_scan([], motor, START, START + 4e-5, SPEED, lines=2, snake=True, travel=(0, 1)), documents)
    assert START < motor.position < START + 4e-5 and not motor.moving
    assert len(from_documents(documents).lines) == 1 and motor.limits == (-np.inf, np.inf)


def test_a_pause_before_any_message_leaves_each_line_once(RE):
    def scan(pause_at):
        documents, motor, seen = Documents(), stage(AlphaILC), []

        def pause(message):
            if message.command != "pause" and message not in seen[-1:]:
                seen.append(message)
                if len(seen) == pause_at:
                    return bpp.pchain([Msg("pause")], bpp.single_gen(message)), None
            return None, None

        plan = fly_scan([Counter(motor)], motor, 2.503e-3, 2.508e-3, SPEED, learn=True)
        try:
            RE(bpp.plan_mutator(plan, pause), documents)
        except RunEngineInterrupted:
            RE.resume()
        run = from_documents(documents)
        assert (run.status, len(run.lines), len(documents.events())) == ("success", 1, 1), pause_at
        assert run.learner.updates == motor.learner.updates == 1
        return len(seen)

    for index in range(1, scan(0)):
        scan(index)


@pytest.mark.parametrize("cut", [False, True])
def test_beside_a_detector_of_ophyd_async(RE, tmp_path, cut):
    documents, motor, frames = Documents(), stage(real_time=True), 8
    with init_devices():
        camera = SimBlobDetector(StaticPathProvider(UUIDFilenameProvider(), tmp_path))
    seconds = 2e-5 / SPEED
    fields = {"number_of_events": frames, "livetime": seconds / frames}
    info = {"camera": fields} if cut else TriggerInfo(**fields)
    plan = fly_scan([camera], motor, START, START + 2e-5, SPEED, lines=2, snake=True, trigger_info=info)
    if cut:
        in_the_second_line(RE, RE.request_pause)
    try:
        RE(plan, documents)
    except RunEngineInterrupted:
        RE.resume()
    assert documents.last("stop")["num_events"]["camera"] == (2 + cut) * frames
    with h5py.File(next(tmp_path.glob("*.h5"))) as file:
        assert len(file["/entry/data/data"]) == (2 + cut) * frames
    assert documents.column("ilc_first_frame", "ilc_flyers").tolist() == [0, (1 + cut) * frames]
    kicks = documents.column("ilc_kicked_off", "ilc_flyers")
    for line, kicked in zip(from_documents(documents).lines, kicks, strict=True):
        assert line.window[0] - 0.01 < kicked - line.began < line.window[1]


def test_a_detector_that_was_never_prepared_is_named_before_anything_moves(RE, tmp_path):
    motor = stage()
    with init_devices():
        camera = SimBlobDetector(StaticPathProvider(UUIDFilenameProvider(), tmp_path))
    with pytest.raises(ValueError, match=r"camera cannot say.*pass trigger_info"):
        RE(fly_scan([camera], motor, START, STOP, SPEED))
    assert motor.driver.stepper.walks == 0


def test_pulses_trigger_an_external_detector_evenly_along_each_line(RE, tmp_path):
    documents, motor = Documents(), stage()
    with init_devices():
        camera = PulsedCamera(motor, tmp_path / "frames.h5", RE.loop)
    info = {"camera": {"trigger": "EXTERNAL_EDGE", "number_of_events": 4, "livetime": 1e-3}}
    RE(fly_scan([camera], motor, START, STOP, SPEED, lines=2, snake=True, trigger_info=info), documents)
    with h5py.File(tmp_path / "frames.h5") as file:
        places = (file["camera-place"][:] - START) / (STOP - START)
    assert places == pytest.approx([0, 0.25, 0.5, 0.75, 1, 0.75, 0.5, 0.25], abs=0.05)
    assert documents.column("ilc_trigger", "ilc_flyers").tolist() == ["pulses"] * 2


@pytest.mark.parametrize("command", ["prepare", "kickoff", "complete"])
def test_a_flyable_of_ophyd_async_is_prepared_again_after_a_pause(RE, command):
    documents, motor, logic, first = Documents(), stage(), Compare(), iter([True])

    def pause(message):
        cut = message.command == command and message.obj is motor and next(first, False)
        return None, bpp.pchain([Msg("pause")]) if cut else None

    plan = fly_scan([logic.with_device("seq")], motor, START, STOP, SPEED, lines=2, trigger_info={"seq": 1})
    with pytest.raises(RunEngineInterrupted):
        RE(bpp.plan_mutator(plan, pause), documents)
    RE.resume()
    assert len(from_documents(documents).lines) == 2 and len(logic.values) == 2 + (command != "prepare")


@pytest.mark.parametrize("command", ["prepare", "kickoff", "complete"])
@pytest.mark.parametrize("how", ["hangs", "fails"])
def test_a_detector_that_fails_is_named_and_all_that_were_started_are_stopped(RE, command, how):
    faulty, other, stops, status = Ramp("faulty"), Ramp("other"), [], Status()
    other.describe_collect = lambda: {"other": Ramp.describe_collect(other)["counts"]}
    for flyer in (faulty, other):
        flyer.stop = lambda success=False, name=flyer.name: stops.append(name)
    if how == "fails":
        status.set_exception(OSError("disk full"))
    setattr(faulty, command, lambda *_: status)
    info = SimpleNamespace(number_of_events=2)
    with pytest.raises((FailedStatus, TimeoutError), match=r"^faulty (failed: disk full|did not)"):
        RE(fly_scan([other, faulty], stage(), START, START + 2e-6, SPEED, trigger_info=info, timeout=0.3))
    assert set(stops) == {"faulty", "other"}


def test_a_classic_flyers_frames_are_counted(RE):
    documents = Documents()
    RE(
        fly_scan(
            [Ramp()], stage(), START, STOP, SPEED, lines=3, trigger_info=TriggerInfo(number_of_events=3)
        ),
        documents,
    )
    assert documents.column("ilc_first_frame", "ilc_flyers").tolist() == [0, 3, 6]
    assert all(
        documents.column("ilc_armed", "ilc_flyers") >= documents.column("ilc_kicked_off", "ilc_flyers")
    )


def test_motors_among_the_detectors_are_read_and_devices_are_staged_by_their_roots(RE):
    class Piezo(PiezoStepperMotor):
        def __init__(self, prefix="", **kwargs):
            super().__init__(*simulated_rig("ideal"), AdaptiveILC(ACTUATOR), **kwargs)

    class Table(Device):
        x, y = Component(Piezo), Component(Piezo)

    class Scaler(Device):
        enabled = Component(Signal, value=0)

    documents, table, scaler = Documents(), Table(name="table"), Scaler(name="scaler")
    scaler.stage_sigs["enabled"] = 1
    with init_devices():
        z = SimMotor(initial_value=2)
    detectors = [table.y, table, table.x.readback, scaler.enabled, z]
    RE(fly_scan(detectors, table.x, START, STOP, SPEED, trigger_info=TriggerInfo()), documents)
    (data,) = documents.events()
    assert (data["table_y"], data["scaler_enabled"], data["z"]) == pytest.approx((2.5e-3, 1, 2))


@pytest.mark.parametrize("stub", [False, True])
def test_preprocessors_make_all_the_motion_relative_and_put_the_motor_back(RE, stub):
    documents, motor, sets = Documents(), stage(), set()

    def by_stub():
        flying = yield from prepare_flying([], motor, -5e-6, 5e-6, SPEED)
        yield from bpp.run_wrapper(flying.line(), md=flying.md)

    motor.limits = None if stub else (2.48e-3, 2.52e-3)
    RE.msg_hook = lambda message: message.command == "set" and sets.add(message.obj)
    plan = by_stub() if stub else fly_scan([], motor, -5e-6, 5e-6, SPEED)
    RE(bpp.reset_positions_wrapper(bpp.relative_set_wrapper(plan)), documents)
    assert from_documents(documents).lines[0].start_position == pytest.approx(2.495e-3, abs=1e-8)
    assert motor.driver.stepper.extent == pytest.approx((2.495e-3, 2.505e-3), abs=4e-6)
    assert motor.position == pytest.approx(2.5e-3, abs=1e-8) and sets == {motor}


def test_a_scan_can_be_checked_and_summarised_without_moving(RE, capsys):
    motor = stage()
    summarize_plan(fly_scan([Counter(motor)], motor, START, STOP, SPEED, lines=2, learn=True))
    assert capsys.readouterr().out.count("Read ['x'") == 2
    motor.limits = 2.4e-3, STOP
    with pytest.raises(ValueError, match="outside its limits"):
        check_limits(fly_scan([], motor, START, STOP, SPEED))
    assert motor.driver.stepper.walks == 0


def test_lines_that_another_plan_flew_load_as_lines(RE):
    documents, motor = Documents(), stage()
    RE(
        bps.prepare(
            motor, SimpleNamespace(start_position=START, end_position=STOP, time_for_move=0.2), wait=True
        )
    )
    RE(bp.fly([motor]), documents)
    (line,) = from_documents(documents, any_plan=True).lines
    assert line.speed == pytest.approx(5e-5, rel=0.02) and len(line.position)


def test_a_stream_that_another_plan_names_gets_the_positions_along_the_line(RE):
    documents, motor = Documents(), stage()
    RE(
        bps.prepare(
            motor, SimpleNamespace(start_position=START, end_position=STOP, time_for_move=0.2), wait=True
        )
    )
    RE(bp.fly([motor], stream_name="primary"), documents)
    page = documents.last("event_page")["data"]
    assert page["x"] == pytest.approx(np.linspace(START, STOP, len(page["x"])), abs=5e-7)
    assert 500 <= len(page["x"]) <= 1000 and page["x_setpoint"][-1] == pytest.approx(STOP, abs=2e-8)


def test_a_coarse_encoder_and_a_line_too_short_to_learn_from_spoil_no_scan(RE):
    for motor, length in ((stage(quantum=1e-7), 1.0013e-5), (stage(), STEP / 4)):
        RE(fly_scan([], motor, START, START + length, SPEED, learn=True), documents := Documents())
        (line,) = (run := from_documents(documents)).lines
        assert (run.status, line.reason, line.taught) == ("success", "", length > STEP)


def test_a_line_too_long_to_capture_can_be_flown_without(RE):
    documents, motor = Documents(), stage()
    motor.sensor.longest_capture = 0.1
    with pytest.raises(ValueError, match="captures at most"):
        RE(fly_scan([], motor, START, STOP, SPEED))
    RE(fly_scan([], motor, START, STOP, SPEED, capture=False), documents)
    (line,) = from_documents(documents).lines
    assert not len(line.position) and np.isnan(line.ripple)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": START}, "both 0.00251"),
        ({"velocity": -1e-5}, "velocity is -1e-05"),
        ({"velocity": 1.0}, "slews"),
        ({"lines": 0}, "lines is 0"),
        ({"snake": "no"}, "snake is 'no'"),
        ({"learn": True, "capture": False}, "needs the sensor's capture"),
        ({"travel": (2.49e-3, STOP)}, "needs .* run-out"),
        ({"motor": stage(sample_rate=150), "learn": True}, "too fast to learn from"),
        ({"travel": (START, 1.0)}, "outside the travel"),
        ({"trigger_info": {"camera": 1}}, "names 'camera'"),
        ({"detectors": "diode"}, "detectors is 'diode'"),
        ({"motor": SynAxis(name="y")}, "give a PiezoStepperMotor"),
    ],
)
def test_a_bad_request_is_refused_before_anything_moves(RE, options, message):
    documents, motor = Documents(), stage()
    arguments = {"detectors": [], "motor": motor, "start": START, "stop": STOP, "velocity": SPEED}
    with pytest.raises((ValueError, TypeError), match=message):
        RE(fly_scan(**arguments | options), documents)
    assert motor.driver.stepper.walks == 0 and not documents
