"""Images, judged by where the simulated mover truly was at each pulse."""

import threading
import time
from contextlib import suppress
from functools import cache

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky import Msg, RunEngine, RunEngineInterrupted
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.simulators import check_limits
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import FailedStatus
from detectors import DEADTIME, Compare, PulsedCamera, Ramp
from ophyd import Signal, SoftPositioner
from ophyd.sim import NullStatus, SynAxis, SynSignal
from ophyd.status import Status
from ophyd.utils import LimitError
from ophyd_async.core import StaticPathProvider, TriggerInfo, UUIDFilenameProvider, init_devices
from ophyd_async.plan_stubs import ensure_connected
from ophyd_async.sim import SimBlobDetector, SimMotor
from rigs import ACTUATOR, Documents
from scanspec.specs import Ellipse, Fly, Linspace, Spiral

from alpha_ilc_bluesky.core import load_learner
from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.motion import Axis
from alpha_ilc_bluesky.plans import fly_grid, fly_spec, learn_waveforms
from alpha_ilc_bluesky.runs import CatalogError, RunFollower, from_documents, single_events

pytestmark = pytest.mark.filterwarnings("ignore::alpha_ilc_bluesky.core.LearningWarning")

LEFT, RIGHT, COLUMNS, DWELL = 2502.0, 2504.0, 11, 0.005
CENTRES = np.linspace(LEFT, RIGHT, COLUMNS)


@cache
def learned():
    learner = load_learner({"kind": "AdaptiveILC", "actuator": {"h0": ACTUATOR.h0, "slope": ACTUATOR.slope}})
    RunEngine(context_managers=[])(learn_waveforms(*simulated_rig("ideal"), [20, -20] * 6, learner))
    return learner.to_dict()


def stage(name="x", limits=None, **effects):
    rig = simulated_rig("ideal", name=f"{name}_rig", **effects)
    return PiezoStepperMotor(*rig, learned(), name=name, egu="um", limits=limits)


def grid(detectors, x, y=None, rows=3, **options):
    options = {"dwell": DWELL, "rehearsal": 0, **options}
    return fly_grid(detectors, y or SynAxis(name="y"), 0, 1, rows, x, LEFT, RIGHT, COLUMNS, **options)


def flown(RE, plan):
    documents = Documents()
    with suppress(RunEngineInterrupted):
        RE(plan, documents)
    while RE.state == "paused":
        with suppress(RunEngineInterrupted):
            RE.resume()
    return from_documents(documents)


def column(run, key, stream="ilc_flyers"):
    return Documents(single_events(run.documents())).column(key, stream).tolist()


def camera_on(RE, x, tmp_path):
    RE(ensure_connected(camera := PulsedCamera(x, tmp_path / "frames.h5", RE.loop)))
    return camera


@pytest.mark.parametrize("snake", [True, False])
def test_each_pixel_is_exposed_where_it_was_asked_for_and_stored_where_it_was(RE, snake):
    x, y, follower, pulses = stage(), stage("y"), RunFollower(), []
    x.driver.pulse_listeners.append(lambda _, times: pulses.extend(times))
    RE.subscribe(follower)
    detectors = [SimulatedDetector(x, y), SynSignal(lambda: 7, name="ring")]
    plan = fly_grid(detectors, y, 2500, 2500.4, 3, x, LEFT, RIGHT, COLUMNS, dwell=DWELL, snake=snake)
    run = flown(RE, plan)
    image, true_x, true_y = (run.image(f"detector_{key}") for key in ("counts", "true_x", "true_y"))
    assert (run.channels[0], image.units, image.shape, len(pulses)) == (
        "detector_counts",
        "counts",
        (3, 11),
        33,
    )
    assert image.fast.wanted == pytest.approx(np.tile(CENTRES, (3, 1)), abs=1e-9)
    assert true_x.data * 1e6 == pytest.approx(image.fast.wanted, abs=0.01)
    assert true_x.data * 1e6 == pytest.approx(image.fast.measured, abs=1e-3)
    assert true_y.data * 1e6 == pytest.approx(image.slow.measured, abs=4e-3)
    assert image.slow.centres == pytest.approx([2500, 2500.2, 2500.4], abs=1e-9)
    assert image.extent == pytest.approx((2501.9, 2504.1, 2499.9, 2500.5), abs=1e-9)
    assert np.diff(image.time[1]) == pytest.approx(-DWELL if snake else DWELL, abs=1e-5)
    assert [(line.row, line.rehearsal) for line in run.lines[3:5]] == [(-1, True), (0, False)]
    assert column(run, "ring", "ilc_rows") == [7] * 3 and not run.line_notes and run.metadata == {}
    assert len(run.history) == run.start["num_points"] == run.stop["num_events"]["primary"] == 33
    assert {"x", "y"} <= run.configuration.keys()
    for same in (follower.run, from_documents(single_events(run.documents()))):
        np.testing.assert_array_equal(same.image(), image)


def test_blueskys_own_callback_draws_the_image(RE):
    x, best_effort = stage(), BestEffortCallback(table_enabled=False)
    RE.subscribe(best_effort)
    run = flown(
        RE, fly_grid([SimulatedDetector(x)], SynAxis(name="y"), 0, 1, 2, x, LEFT, RIGHT, 2, dwell=0.03)
    )
    ((drawn,),) = (grids.values() for grids in best_effort._live_grids.values())
    np.testing.assert_array_equal(drawn.im.get_array(), run.image().data)


def test_pulses_drive_a_standard_detector_whose_exposures_are_centred_on_the_pixels(RE, tmp_path):
    x = stage()
    run = flown(RE, grid([camera_on(RE, x, tmp_path)], x, rehearsal=2))
    place, frames = run.image(), run.image("camera")
    assert run.channels == ["camera-place", "camera"] and frames.shape == (3, COLUMNS, 2, 3)
    assert place.data * 1e6 == pytest.approx(place.fast.wanted, abs=0.01)  # uncentred, they are 0.02 off
    np.testing.assert_array_equal(frames.data[..., 1, 2], place)
    assert column(run, "ilc_exposure") == pytest.approx([DWELL - DEADTIME] * 3, rel=0.01)
    assert run.image("camera", frames=np.arange(33)).data[1].tolist() == list(range(21, 10, -1))
    with pytest.raises(CatalogError, match="need 33 frames"):
        run.image("camera", frames=np.arange(32))
    with pytest.raises(CatalogError, match="no channel 'diode'"):
        run.image("diode")


@pytest.mark.parametrize("then", ["resume", "abort"])
def test_frames_match_their_pixels_after_a_row_is_cut(RE, tmp_path, then):
    documents, x, y = Documents(), stage(real_time=True), SynAxis(name="y")
    camera, lines = camera_on(RE, x, tmp_path), iter(range(99))

    def pause_in_second_row(message):
        if message.command == "complete" and message.obj is x and next(lines) == 1:
            threading.Timer(0.1, RE.request_pause).start()

    RE.msg_hook = pause_in_second_row
    with pytest.raises(RunEngineInterrupted):
        RE(grid([camera, SimulatedDetector(x)], x, y, rows=2, dwell=0.07), documents)
    assert not camera.acquiring
    y.set(5).wait()
    getattr(RE, then)()
    run, rows = from_documents(documents), 2 if then == "resume" else 1
    for image in map(run.image, ["camera-place", "detector_true_x"]):
        assert image.taken.sum(axis=1).tolist() == [COLUMNS, COLUMNS * (rows - 1)]
        assert image.data[:rows] * 1e6 == pytest.approx(image.fast.measured[:rows], abs=0.02)
    assert image.slow.measured[:rows, 0].tolist() == [0, 1][:rows] and image.slow.centres.tolist() == [0, 1]
    assert then == "abort" or column(run, "ilc_first_frame")[2] > COLUMNS


@pytest.mark.parametrize("how", ["halt", "abort", "stop"])
def test_ending_in_mid_row_stops_the_pulses_and_every_detector(RE, tmp_path, how):
    x, logic, ramp, stopped, pulses = stage(real_time=True), Compare(), Ramp(), threading.Event(), []
    camera, ramp.stop = camera_on(RE, x, tmp_path), stopped.set
    x.driver.pulse_listeners.append(lambda _, times: pulses.extend(times))
    RE.msg_hook = lambda msg: msg.command == "complete" and threading.Timer(0.02, getattr(RE, how)).start()
    pcomp = logic.with_device("pcomp")
    run = flown(RE, grid([camera, ramp, pcomp], x, dwell=0.3, trigger_info={"pcomp": 1}))
    assert stopped.wait(5) and not run.image().taken.any()
    RE.msg_hook = None
    RE(bps.stage(pcomp, wait=True))  # which it refuses unless it was unstaged
    assert not camera.acquiring and not x.moving and len(pulses) < COLUMNS


@pytest.mark.parametrize("kind", ["ophyd-async", "piezo"])
def test_a_suspension_during_the_slow_move_leaves_the_row_where_it_belongs(RE, kind):
    x, beam_lost, moves = stage(), Signal(name="beam_lost", value=0), []
    if kind == "piezo":
        y = stage("y", real_time=True)
        y.set_current_position(0)
        y.velocity.put(3)
    else:
        RE(ensure_connected(y := SimMotor(name="y", instant=False)))
        RE(bps.mv(y.velocity, 3, y.acceleration_time, 0.01))
    RE.install_suspender(SuspendBoolHigh(beam_lost))

    def lose_the_beam(message):
        if message.command == "set" and message.args == (1,) and not message.kwargs.get("deferred"):
            moves.append(message)
            for delay, value in ((0.05, 1), (0.3, 0)) if len(moves) == 1 else ():
                threading.Timer(delay, beam_lost.put, [value]).start()

    RE.msg_hook = lose_the_beam
    run = flown(RE, grid([SimulatedDetector(x)], x, y, rows=2))
    assert run.status == "success" and run.image().slow.measured[:, 0] == pytest.approx([0, 1], abs=0.01)


def test_a_pause_just_before_the_slow_move_does_not_fail_it(RE):
    x, y, paused = stage(), stage("y", real_time=True), []
    y.set_current_position(0)
    y.velocity.put(5)

    def pause(message):
        if message.args == (1,) and not message.kwargs.get("deferred") and not paused:
            paused.append(message)
            return bpp.pchain([Msg("pause")], bpp.single_gen(message)), None
        return None, None

    run = flown(RE, bpp.plan_mutator(grid([SimulatedDetector(x)], x, y, rows=2), pause))
    assert paused and run.image().slow.measured[:, 0] == pytest.approx([0, 1], abs=0.01)


def test_an_abort_while_a_row_is_being_emitted_loses_none_of_it(RE):
    def scan(abort_at):
        x, seen, documents = stage(), [], Documents()

        def pause(message):
            if message.command != "pause" and message not in seen[-1:]:
                seen.append(message)
                if len(seen) == abort_at:
                    return bpp.pchain(bps.pause(), bpp.single_gen(message)), None
            return None, None

        try:
            RE(bpp.plan_mutator(grid([SimulatedDetector(x)], x, rows=2), pause), documents)
        except RunEngineInterrupted:
            RE.abort()
        return [message.kwargs.get("name") for message in seen], from_documents(documents)

    streams, _ = scan(0)
    first = streams.index("ilc_capture") + 1
    for index in range(first, first + 10):
        _, run = scan(index)
        assert (run.status, len(run.lines), len(run.history)) == ("abort", 1, COLUMNS), index
        assert len(run.lines[0].position) > 500 and column(run, "ilc_frames") == [COLUMNS]


def test_a_gated_detector_gets_pulses_as_long_as_its_exposure(RE, tmp_path):
    x, widths = stage(), []
    x.driver.pulse_listeners.append(
        lambda motion, times: len(times) and widths.append(motion.walk.pulse_width)
    )
    info = {"camera": {"trigger": "EXTERNAL_LEVEL", "livetime": 3e-3}}
    run = flown(RE, grid([camera_on(RE, x, tmp_path)], x, rows=1, trigger_info=info))
    assert widths == [3e-3] and not run.line_notes


def test_a_pause_before_any_message_leaves_each_pixel_once(RE):
    def scan(pause_at):
        x, seen = stage(), []

        def pause(message):
            if message.command != "pause" and message not in seen[-1:]:
                seen.append(message)
                if len(seen) == pause_at:
                    return bpp.pchain([Msg("pause")], bpp.single_gen(message)), None
            return None, None

        run = flown(RE, bpp.plan_mutator(grid([SimulatedDetector(x)], x, rows=2), pause))
        image = run.image("detector_true_x")
        assert (run.status, len(run.history), run.line_notes) == ("success", 2 * COLUMNS, {}), pause_at
        assert image.data * 1e6 == pytest.approx(image.fast.measured, abs=1e-3)
        assert image.slow.measured[:, 0].tolist() == [0, 1]
        return [message.command for message in seen]

    commands = scan(0)
    for index in range(commands.index("save"), len(commands) - commands[::-1].index("kickoff"), 2):
        scan(index)


def test_missing_frames_are_named_at_their_row_and_the_detector_is_stopped(RE, tmp_path):
    documents, x = Documents(), stage()
    camera = camera_on(RE, x, tmp_path)
    RE.subscribe(lambda *_: setattr(camera, "missing", 2), "stream_datum")
    with pytest.raises(
        TimeoutError, match=r"camera did not complete.*In row 1, camera took 9 frames for 11 pixels"
    ):
        RE(grid([camera], x, timeout=1.0), documents)
    run = from_documents(documents)
    assert np.isfinite(run.image()).sum(axis=1).tolist() == [11, 9, 0] and not camera.acquiring


@pytest.mark.parametrize("extra", [-1, 1])
def test_a_wrong_count_is_named_and_does_not_shift_the_next_row(RE, extra):
    run = flown(RE, grid([Ramp(extra=extra)], stage(), rows=2, snake=False))
    assert run.line_notes == dict.fromkeys([0, 1], f"ramp took {COLUMNS + extra} frames for 11 pixels")
    for image in (run.image("ramp").data, run.image("ramp_spectrum").data[..., 0]):
        assert image[:, 0].tolist() == [0, COLUMNS + extra] and np.isnan(image).sum() == 2 * (extra < 0)


def test_a_detector_started_by_software_has_its_lateness_stored_and_its_pixels_placed_by_it(RE):
    x, ramp = stage(real_time=True, makes_pulses=False), Ramp()
    ramp.kickoff = lambda: (threading.Timer(0.1, (status := Status()).set_finished).start(), status)[1]
    run = flown(RE, grid([ramp], x, rows=1, dwell=0.05))
    (late,), (uncertainty,), image = column(run, "ilc_late"), column(run, "ilc_time_uncertainty"), run.image()
    assert column(run, "ilc_trigger") == ["software"] and "ramp was armed" in run.line_notes[0]
    assert 0.05 <= uncertainty <= late + 0.01
    assert image.fast.error[0, 0] == pytest.approx(late * 0.2 / 0.05, abs=0.05)


def test_a_camera_with_only_its_own_clock_may_take_several_frames_a_pixel(RE, tmp_path):
    RE(
        ensure_connected(
            blob := SimBlobDetector(StaticPathProvider(UUIDFilenameProvider(), tmp_path), name="blob")
        )
    )
    options = {"dwell": 0.04, "rehearsal": 0, "trigger_info": TriggerInfo(collections_per_event=2)}
    run = flown(RE, fly_grid([blob], SynAxis(name="y"), 0, 1, 2, stage(), LEFT, RIGHT, 2, **options))
    assert run.grid["triggers"] == {"blob": "software"} and column(run, "ilc_exposure") == [0.02] * 2
    frames = run.image("blob")
    assert frames.shape == (2, 2, 2, 240, 320) and run.image("blob-sum").shape == (2, 2, 2)


def test_a_position_compare_is_prepared_for_each_row_and_armed_between_the_detectors_and_the_motor(RE):
    x, logic, order = stage(gain=1.1, plays_samples=False, makes_pulses=False), Compare(), []
    RE.msg_hook = lambda msg: (
        msg.command in ("prepare", "kickoff") and order.append(f"{msg.command} {msg.obj.name}")
    )
    info = {"pcomp": lambda line: (line.start_position, line.pixels)}
    run = flown(RE, grid([logic.with_device("pcomp"), Ramp()], x, rows=2, trigger_info=info))
    assert order[:6] == [
        *(f"prepare {n}" for n in ("x", "pcomp", "ramp")),
        *(f"kickoff {n}" for n in ("ramp", "pcomp", "x")),
    ]
    assert np.ravel(logic.values) == pytest.approx([2501.9, 11, 2504.1, 11], abs=1e-9)
    assert run.grid["triggers"] == {"pcomp": "compare", "ramp": "compare"}
    assert np.abs(run.image().fast.error).max() < 0.03 < run.lines[0].position_error * 1e6


def test_a_relative_grid_is_shifted_on_both_axes_and_checked_there(RE):
    x = stage(limits=(2490, 2510))
    with init_devices():
        y = SimMotor(name="y", initial_value=3, units="mm")
    plan = fly_grid([SimulatedDetector(x)], y, -1, 1, 2, x, -1, 1, 5, dwell=0.01, rehearsal=2)
    image = flown(RE, bpp.reset_positions_wrapper(bpp.relative_set_wrapper(plan))).image("detector_true_x")
    assert image.data[1] * 1e6 == pytest.approx(np.linspace(2499, 2501, 5), abs=0.02)
    assert image.fast.centres == pytest.approx(np.linspace(2499, 2501, 5), abs=0.005)
    assert (image.slow.centres.tolist(), image.slow.units) == ([2, 4], "mm")
    assert x.position == pytest.approx(2500, abs=0.02)


def test_a_slow_axis_that_fails_is_named(RE):
    y, stalled = SynAxis(name="y"), Status()
    stalled.set_exception(OSError("stalled"))
    y.set = lambda position: stalled if position else NullStatus()
    with pytest.raises(FailedStatus, match="y failed: stalled"):
        RE(grid([], stage(), y))


def test_a_slow_axis_that_fails_while_a_row_is_being_stored_is_named(RE):
    x, y, moving = stage(), SynAxis(name="y"), Status()
    y.set = lambda position: moving if position else NullStatus()

    def stall(message):
        if message.command == "collect" and not moving.done:
            moving.set_exception(OSError("stalled"))

    RE.msg_hook = stall
    with pytest.raises(FailedStatus, match="y failed: stalled"):
        RE(grid([SimulatedDetector(x)], x, y))


def test_the_rows_before_a_move_that_is_refused_are_kept(RE):
    documents, y = Documents(), SynAxis(name="y")
    y.set = SoftPositioner(name="y", limits=(0, 0.7), init_pos=0).set
    with pytest.raises(LimitError):
        RE(grid([], stage(), y), documents)
    assert from_documents(documents).image().taken.sum(axis=1).tolist() == [COLUMNS, COLUMNS, 0]


def held_until_the_turn(x, y, fails_after=None):
    """Keep the first row's capture back until y is sent on; or until that move fails, so many s later."""
    turned, trigger, move, moves = Status(), x.sensor.trigger, y.set, []

    def stall(status):
        status.set_exception(OSError("stalled"))
        turned.set_finished()

    def set(position):
        moves.append(time.monotonic() - (x.driver.started or 0))
        if len(moves) != 2:
            return move(position)
        if fails_after is None:
            turned.set_finished()
            return move(position)
        failing = threading.Timer(fails_after, stall, [status := Status()])
        failing.start()
        if not fails_after:
            failing.join()
        return status

    x.sensor.trigger, y.set = lambda: trigger() & turned, set
    return moves


def test_the_slow_axis_moves_on_during_the_run_out_but_not_before_the_last_exposure_is_over(RE):
    x, y, pulses = stage(real_time=True), SynAxis(name="y"), []
    x.driver.pulse_listeners.append(lambda _, times: pulses.append(times[-1]))
    moves = held_until_the_turn(x, y)
    run = flown(RE, grid([SimulatedDetector(x, y)], x, y, rows=2))
    assert moves[1] >= pulses[0] + DWELL and not run.line_notes
    assert column(run, "y", "ilc_rows") == run.image().slow.measured[:, 0].tolist() == [0, 1]
    assert "y_velocity" in run.configuration["y"]


@pytest.mark.parametrize("detector", [SynSignal(lambda: 7, name="ring"), Ramp()])
def test_the_slow_axis_waits_for_the_whole_line_if_a_detector_is_started_by_software(RE, detector):
    x, y, flying = stage(real_time=True), SynAxis(name="y"), []
    RE.msg_hook = lambda message: message.command == "set" and message.obj is y and flying.append(x.moving)
    flown(RE, grid([detector], x, y, rows=2, triggers="software"))
    assert flying == [False, False]


@pytest.mark.parametrize("after", [0, 0.005])
def test_a_row_is_kept_if_the_slow_axis_fails_once_during_its_run_out(RE, after):
    x, y, documents = stage(real_time=True), SynAxis(name="y"), Documents()
    held_until_the_turn(x, y, after)
    with pytest.raises(FailedStatus, match="y failed: stalled"):
        RE(grid([SimulatedDetector(x)], x, y), documents)
    assert from_documents(documents).image().taken.sum(axis=1).tolist() == [COLUMNS, 0, 0]


def test_a_fault_of_the_fast_axis_during_the_turn_is_named_as_its_own(RE):
    x, y = stage(real_time=True), SynAxis(name="y")
    walked, move, trigger = Status(), y.set, x.driver.trigger
    x.driver.trigger = lambda: trigger() & walked if len(Axis.of(x.driver).played.last.pulses) else trigger()

    def set(position):
        if position:
            walked.set_exception(OSError("amplifier fault"))
            with suppress(OSError):
                x.complete().wait(5)
        return move(position)

    y.set = set
    with pytest.raises(FailedStatus, match=r"^x failed"):
        RE(grid([], x, y, rows=2, dwell=0.05))


def test_the_progress_bar_follows_the_whole_scan(RE):
    x, reports = stage(real_time=True), []

    def watch(statuses):
        for status in statuses or ():
            if hasattr(status, "watch"):
                status.watch(lambda **report: report["name"] == "fly_grid" and reports.append(report))

    RE.waiting_hook = watch
    RE(grid([], x, rows=1, rehearsal=1, dwell=0.04))
    assert {int(report["current"]) for report in reports} >= {0, 1}  # the bar is up during each line
    assert {report["target"] for report in reports} == {2}
    assert reports[0]["time_remaining"] == pytest.approx((2 - reports[0]["current"]) * 0.44)


def test_a_grid_whose_detectors_cannot_fly_says_so_at_once(caplog):
    next(grid([SynSignal(name="diode")], stage()))
    assert "no data: diode cannot fly" in caplog.text


def test_a_grid_can_be_checked_without_moving(RE):
    x, y = stage(limits=(2490, 2510)), SoftPositioner(name="y", limits=(0, 0.9), init_pos=0)
    y.read = y.describe = dict
    check_limits(grid([SimulatedDetector(x)], x, rehearsal=2))
    with pytest.raises(LimitError):
        check_limits(grid([], x, y))
    assert x.driver.stepper.walks == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": 2001, "columns": 2000}, "limit is 4,000,000 pixels"),
        ({"rows": 1e9}, "rows is 1e.09"),
        ({"columns": 1}, "columns is 1"),
        ({"fast_stop": LEFT}, "both 2502"),
        ({"fast_stop": 2509.9}, "outside its limits"),
        ({"dwell": 0}, "dwell is 0"),
        ({"rehearsal": -1}, "rehearsal is -1"),
        ({"slow": "y"}, "give the motor itself"),
        ({"slow": "fast"}, "is the fast axis"),
        ({"slow": "limited"}, "y cannot go to 1"),
        ({"triggers": "magic"}, "choose from"),
        ({"triggers": {"diode": "pulses"}}, "names 'diode'"),
        ({"dwell": DEADTIME, "fast_stop": 2502.2}, "raise the dwell"),
        ({"trigger_info": TriggerInfo(number_of_events=5)}, "5 events, but the row has 11"),
        ({"trigger_info": {"camera": {"livetime": DWELL}}}, "no room for a livetime"),
        ({"trigger_info": {"camera": {"collections_per_event": 2}}}, "has one pulse"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_moves(RE, tmp_path, options, message):
    documents, x = Documents(), stage(limits=(2490, 2510))
    arguments = {
        "slow": SynAxis(name="y"),
        "slow_start": 0,
        "slow_stop": 1,
        "rows": 2,
        "fast": x,
        "dwell": DWELL,
    }
    arguments |= {"fast_start": LEFT, "fast_stop": RIGHT, "columns": COLUMNS, **options}
    if options.get("slow") in ("fast", "limited"):
        arguments["slow"] = x if options["slow"] == "fast" else stage("y", limits=(2400, 2600))
    with pytest.raises((ValueError, TypeError), match=message):
        RE(fly_grid([camera_on(RE, x, tmp_path)], **arguments), documents)
    assert x.driver.stepper.walks == 0 and not documents


def test_a_spec_gives_the_pixels_that_scanspec_lists(RE):
    x, y, z = stage(), SynAxis(name="y"), SynAxis(name="z")
    rectangle = Linspace(y, 0, 1, 2) * ~Linspace(x, RIGHT, LEFT, 6)
    ellipse = Ellipse(x, 2503, 2.1, 0.4, y, 0, 1.3, snake=True)
    for spec, gridded in ((rectangle, True), (ellipse, False), (Linspace(z, 3, 4, 2) * rectangle, False)):
        run = flown(RE, fly_spec([SimulatedDetector(x)], Fly(0.01 @ spec), rehearsal=2))
        for motor, centres in spec.frames().midpoints.items():
            assert run.history[f"{motor.name}_setpoint"].to_numpy() == pytest.approx(centres, abs=1e-9)
        image = run.image("detector_true_x")
        assert image.data[image.taken] * 1e6 == pytest.approx(image.fast.wanted[image.taken], abs=0.02)
        assert run.start.get("snaking") == ([False, True] if gridded else None)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (lambda x, y: "x", "give a scanspec Spec"),
        (lambda x, y: Fly(0.01 @ Linspace("x", 0, 1, 3)), "give the motor itself"),
        (lambda x, y: Fly(Linspace(x, 0, 1, 3)), "one duration"),
        (lambda x, y: 0.01 @ Linspace(x, 0, 1, 3), "wrap it in Fly"),
        (lambda x, y: Fly(0.01 @ Spiral(x, 0, 1, 0.2, y, 0)), "together"),
        (lambda x, y: Fly(0.01 @ (Linspace(x, 0, 1, 2) * Linspace(y, 0, 1, 3))), "along y, which is not"),
        (lambda x, y: Fly(0.01 @ Linspace(x, 0, 1, 3).concat(Linspace(x, 2, 3, 4))), "differ in size"),
        (lambda x, y: Fly(0.01 @ Linspace(x, 0, 1, 3).concat(Linspace(x, 2.2, 3.2, 3))), "do not line up"),
        (lambda x, y: Fly(0.01 @ (Linspace(y, 0, 1, 9999) * Linspace(x, 0, 1, 9999))), "99,980,001 pixels"),
    ],
)
def test_any_other_spec_is_refused_with_the_reason(spec, message):
    with pytest.raises((ValueError, TypeError), match=message):
        next(fly_spec([], spec(stage(), SynAxis(name="y"))))
