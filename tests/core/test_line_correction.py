"""Lines planned and corrected without Bluesky, judged by where the simulated mover truly is."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from rigs import ACTUATOR, LIMITS, tables, train

from alpha_ilc_bluesky.core import AdaptiveILC, DriveLimits, Hysteresis, Response, Walk, load_learner
from alpha_ilc_bluesky.core.drive import ShearModel, next_walk, sample_times, top_frequency, wrap
from alpha_ilc_bluesky.core.lines import (
    Feedforward,
    LineCorrector,
    Trajectory,
    fit_sweep,
    judged,
    sweep_angle,
    sweep_walk,
    take_up,
)
from alpha_ilc_bluesky.sim import SimulatedStepper

STEP = ACTUATOR.step_length


class Stage:
    """Does with the planner what the axis does, on the stepper's own clock."""

    def __init__(self, stepper, learner, limits=LIMITS):
        self.stepper, self.learner, self.limits, self.now, self.last = stepper, learner, limits, 0.0, None
        self.feedforward = Feedforward(lambda: self.now)
        self.corrector = LineCorrector(self.feedforward)
        self.reasons = []

    def play(self, walk, until=None):
        self.limits.check_walk(walk)
        motion, times = self.stepper.walk(walk, until), sample_times(walk, 1e4)
        self.now, self.last = self.now + motion.elapsed, walk
        self.feedforward.played(walk, until)
        self.now += self.stepper.model.pause
        return motion, times, self.stepper.measure(motion, times)

    def meeting(self, walk):
        return next_walk(self.learner.actuator, self.limits, walk, self.last, self.stepper.outputs)

    def move(self, distance, modelled=True):
        frequency = float(np.sign(distance)) * 20 * self.learner.actuator.sensor_sign
        walk = Walk(self.tables(frequency), frequency, abs(distance) / STEP, self.stepper.angle)
        inverted = modelled and self.feedforward.move(self.learner, self.limits, walk, self.stepper.outputs)
        self.play(inverted or self.meeting(walk))

    def resting(self):
        return self.stepper.angle, self.stepper.outputs

    def tables(self, frequency):
        return tables(self.learner, frequency)

    def plan(self, path):
        stepper = self.stepper
        while abs(gap := path.rest - stepper.read()) > path.reach:
            self.move(gap, path.sampled)
        if not path.sampled:
            self.play(take_up(path, self.tables(path.frequency), self.limits, *self.resting()))
        line = self.corrector.plan(path, self.learner, self.limits, stepper.read(), *self.resting())
        return (
            line
            if path.sampled
            else replace(line, walk=replace(line.walk, waveforms=self.meeting(line.walk).waveforms))
        )

    def snake(
        self, length, seconds, lines, spoil=lambda line, times, positions: (times, positions), **options
    ):
        """Return each line's true RMS error in nm."""
        ends, errors = self.stepper.read() + np.array([1e-6, 1e-6 + length]), []
        for index in range(lines):
            start, end = ends[:: (-1) ** index]
            line = self.plan(Trajectory(self.learner.actuator, start, end, seconds, **options))
            motion, *capture = self.play(line.walk)
            self.reasons.append(self.corrector.learn(line, *spoil(index, *capture)))
            true = self.stepper.model.sensor_scale * motion.position(np.linspace(*line.window, 500))
            errors.append(1e9 * np.sqrt(np.mean((true - np.linspace(start, end, 500)) ** 2)))
        return np.array(errors)


@functools.cache
def commissioned():
    """Return a learner for the massless walker, with both shears' models."""
    stage = Stage(
        SimulatedStepper("walker", 1, mass=None), AdaptiveILC(replace(ACTUATOR, response=Response()))
    )
    for frequency in (20, -20):
        for _ in range(6):
            stage.stepper.walk(Walk(stage.tables(frequency), frequency))
            train(stage.stepper, stage.learner, [frequency])
    shears, standard = [], tables(AdaptiveILC(ACTUATOR), 20)
    for shear in range(2):
        angle = sweep_angle(ACTUATOR, shear)
        stage.play(Walk(standard, 20, wrap(angle - stage.stepper.angle) / (2 * np.pi), stage.stepper.angle))
        walk = sweep_walk(ACTUATOR, LIMITS, standard, shear, angle, stage.stepper.outputs)
        shears.append(fit_sweep(ACTUATOR, shear, walk, *stage.play(walk)[1:]))
    stage.learner.hysteresis = judged(shears)
    return stage.learner.to_dict()


def walker(model=True, limits=LIMITS, **effects):
    stage = Stage(SimulatedStepper("walker", 1, mass=None, **effects), load_learner(commissioned()), limits)
    if not model:
        stage.learner.hysteresis = None
    stage.move(2 * STEP, modelled=False)
    return stage


def plain(actuator=ACTUATOR, limits=LIMITS, **effects):
    return Stage(SimulatedStepper("ideal", **effects), AdaptiveILC(actuator), limits)


@pytest.mark.parametrize("length", [0.5e-6, 2e-6, 6e-6])
def test_the_model_makes_up_a_turn_and_earlier_lines_do_so_without_it(length):
    stage, blind = walker(), walker(model=False)
    state = stage.learner.state
    modelled, learned = stage.snake(length, 0.2, 14), blind.snake(length, 0.2, 14)
    assert modelled[:2].max() < 30 < learned[1]
    assert modelled[10:].max() < 4
    assert learned[10:].max() < 10
    assert stage.learner.state is state
    assert max(stage.stepper.largest_jump, blind.stepper.largest_jump) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_long_lines_converge_although_correcting_their_ripple_changes_the_step_length(seed):
    stepper = SimulatedStepper("walker", seed, mass=None)
    start = stepper.read()
    stepper.walk(Walk(tables(AdaptiveILC(ACTUATOR), 20), 20, 20))
    h0 = ACTUATOR.h0 * (stepper.read() - start) / (20 * STEP)
    stage = Stage(stepper, AdaptiveILC(replace(ACTUATOR, h0=h0, response=Response())))  # with all its ripple
    stage.move(2 * STEP, modelled=False)
    assert stage.snake(30 * STEP, 1.5, 20)[16:].max() < 40


def test_many_short_lines_do_not_drive_the_shears_apart():
    stage = walker()
    stage.move(0.8e-6)  # so that the lines cross a handover
    assert stage.snake(0.6e-6, 0.05, 60)[10:].max() < 8


def test_a_move_after_a_turn_goes_as_far_as_asked():
    def missed(stage):
        stage.move(STEP / 4)
        before = stage.stepper.true_position()
        stage.move(-2e-7)
        return abs(stage.stepper.true_position() - before + 2e-7)

    assert missed(walker()) < 5e-9 < 30e-9 < missed(walker(model=False))


def test_with_tables_only_the_offset_and_the_speed_are_learned():
    stage = walker(model=False, gain=0.97)
    errors = stage.snake(6e-6, 0.3, 14, sampled=False)
    assert errors[:2].min() > 60 > 20 > errors[10:].max()
    assert not stage.last.needs_samples
    assert stage.stepper.largest_jump < 1e-9


@pytest.mark.parametrize("told", [True, False])
def test_a_stop_in_mid_walk_makes_no_jump(told):
    stage = walker()
    here = stage.stepper.read()
    walk = stage.plan(Trajectory(stage.learner.actuator, here, here - 3e-6, 0.2)).walk
    if told:
        stage.play(walk, until=0.07)
    else:  # as in a new process
        stage.stepper.walk(walk, until=0.07)
        stage = Stage(stage.stepper, stage.learner)
    assert stage.snake(1e-6, 0.1, 2)[0 if told else 1] < 30
    assert stage.stepper.largest_jump < 1e-9


@pytest.mark.parametrize("sampled", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_pulse_finds_the_mover_at_its_pixel_behind_a_slow_amplifier(sampled, sign):
    response = Response([(1e4, 1e4 / 300 / 2, 1.0)])  # all but a first-order lag at 300 Hz
    actuator = replace(ACTUATOR, response=response, sensor_sign=sign, delay=1e-3)
    stage = plain(actuator, ripple=0.0, noise=0.0, amplifier=300.0, delay=1e-3, sensor_scale=sign)
    start = stage.stepper.read() + 1e-7
    line = stage.plan(Trajectory(actuator, start, start + 5e-6, 0.1, sampled=sampled, pixels=10))
    motion, times, positions = stage.play(line.walk)
    centres = sign * motion.position(line.walk.pulses + 0.005) - start
    assert centres == pytest.approx(5e-7 * (np.arange(10) + 0.5), abs=2e-10)  # the lag alone would be 27 nm
    assert line.walk.pulse_width == 0.005
    assert not stage.corrector.learn(line, times, positions)


def test_ramps_leave_a_soft_stage_still():
    modes = [(60.0, 0.01, 0.9)]
    stage = plain(replace(ACTUATOR, response=Response.from_modes(modes)), ripple=0.0, noise=0.0, modes=modes)
    stage.stepper.adjust(pause=10.0)
    assert stage.snake(10e-6, 0.2, 2).max() < 0.3  # an abrupt start rings by 120 nm


@pytest.mark.parametrize("hertz", [120, 450, 3000])
def test_a_move_rests_at_both_ends_keeps_to_its_speed_and_leaves_its_mode_still(hertz):
    actuator, omega = replace(ACTUATOR, response=Response([(hertz, 0.01, 1.0)])), 2 * np.pi * hertz
    for distance in np.geomspace(2e-9, 2 * STEP, 12) * np.resize([1, -1], 12):
        path = Trajectory.of_move(actuator, 1e-3, 1e-3 + distance, 30)
        times = np.linspace(-path.ramp_time, path.duration + path.ramp_time, 4001)
        changes = np.diff(path.travel(times))
        assert (path.rest - 1e-3, changes.sum()) == pytest.approx((0, distance), abs=1e-12)
        assert abs(path.frequency) <= 30 * (1 + 1e-9)
        # An undamped mode is left ringing by the Fourier transform of the velocity at its frequency. Each
        # ramp may leave 1e-4 steps by the leading term of that, which is a few percent low for a short one.
        assert abs(changes @ np.exp(1j * omega * times[1:])) < 2.2e-4 * STEP


def test_a_resonance_that_nobody_knows_of_is_not_excited_for_long(caplog):
    stage = plain(ripple=5e-9, modes=[(35.0, 0.03, 0.9)])
    errors = stage.snake(2e-6, 0.5, 20)
    assert "lines ring at 35 Hz" in caplog.text or "lines ring at 34 Hz" in caplog.text
    assert errors[10:].max() < errors[:2].max()


FAULTS = {
    "are finite": lambda t, x: (t, np.where(t > 0.1, np.nan, x)),
    "no sample for": lambda t, x: (t[:900], x[:900]),
    "out of order": lambda t, x: (t[::-1], x),
    "positions and": lambda t, x: (t[1:], x),
    "never changes": lambda t, x: (t, 0 * x),
    "stands still": lambda t, x: (t, np.where(t > 0.15, x[1500], x)),
    "jumps by": lambda t, x: (t, x + 158e-9 * (t > 0.1)),
    "no correction could mend": lambda t, x: (t, x + 1e-5),
    "far above": lambda t, x: (t, x + 5e-8 * np.sin(20 * t)),
    "": lambda t, x: (t, x + 1e-5 * (np.arange(len(t)) % 400 == 7)),  # spikes are left out
}


@pytest.mark.parametrize("reason", FAULTS)
def test_a_faulty_capture_is_passed_over(reason):
    stage = plain(ripple=1e-8)
    errors = stage.snake(1e-6, 0.2, 9, lambda line, t, x: FAULTS[reason](t, x) if line == 6 else (t, x))
    assert reason in stage.reasons[6]
    assert [bool(text) for text in stage.reasons] == [line == 6 and bool(reason) for line in range(9)]
    assert errors[8] < 4


def test_a_sensor_that_always_falls_short_cannot_wind_the_correction_up():
    stage = plain(ripple=0.0)
    errors = stage.snake(4e-6, 0.1, 30, lambda line, t, x: (t, x[0] + (-1) ** line * 3e-5 * t))
    assert 300 < errors.max() < 1e9 * (0.3 * 4e-6 + STEP / 4)


def test_lines_and_moves_go_on_with_tables_that_touch_the_limits():
    stage = walker()
    both = np.array([stage.tables(frequency).tables[2:] for frequency in (20, -20)])
    stage.limits = replace(LIMITS, shear=(both.min(), both.max()))
    assert stage.snake(5e-6, 0.2, 14)[10:].max() < 10
    for length in (3e-7, 5e-7, 7e-7):  # each leaves the shears off their tables, with no room for a shift
        stage.snake(length, 0.05, 2)
        for _ in range(5):
            stage.move(2 * STEP, modelled=False)
    assert stage.last.waveforms == stage.tables(20)
    assert stage.stepper.largest_jump < 1e-9


def test_an_inverse_that_would_pass_a_limit_is_left_out_and_said(caplog):
    stage = plain(limits=replace(LIMITS, slew=4e4), ripple=0.0)
    stage.learner.hysteresis = Hysteresis(
        (ShearModel(1.6e-6, swing=160, plays=((0, 0.02), (0.02, 1.02))),) * 2
    )
    here = stage.stepper.read()
    for distance in (-3e-6, 3e-6, -3e-6):  # it would cross a wide backlash at once
        path = Trajectory(ACTUATOR, here, here + distance, 0.1)
        stage.play(stage.corrector.plan(path, stage.learner, stage.limits, path.rest, *stage.resting()).walk)
        here += distance
    assert caplog.text.count("lines are flown without the hysteresis model, with which shear") == 1
    assert stage.stepper.largest_jump < 1e-9


def test_a_line_at_the_slew_limit_of_four_phases_is_flown_without_its_correction(caplog):
    limits = DriveLimits.four_phase((-100, 250), 5e4)
    stage = plain(limits=limits, ripple=0.0, gain=0.9)
    seconds = 2 / (0.99 * top_frequency(limits, stage.tables(1)))
    here = stage.stepper.read()
    for index in range(4):
        path = Trajectory(ACTUATOR, *(here + STEP * np.array([0, 2]))[:: (-1) ** index], seconds)
        line = stage.corrector.plan(path, stage.learner, limits, stage.stepper.read(), *stage.resting())
        stage.corrector.learn(line, *stage.play(line.walk)[1:])
    assert "without the correction from earlier lines, with which phase" in caplog.text


def test_a_slow_line_has_few_points_and_a_very_long_one_plays_tables():
    stage = plain()
    here = stage.stepper.read()
    assert len(stage.plan(Trajectory(ACTUATOR, here, here + 2e-6, 2000.0)).walk.times) < 7000
    assert not Trajectory(ACTUATOR, 0.0, 1e-2, 100.0).sampled


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": 0.0}, "two positions"),
        ({"duration": 0}, "duration"),
        ({"pixels": 10, "pulse_width": 0.1}, "apart"),
    ],
)
def test_a_bad_line_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Trajectory(ACTUATOR, **{"start": 0.0, "end": 1e-6, "duration": 1.0, **options})
