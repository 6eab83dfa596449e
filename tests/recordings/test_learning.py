"""Learning from files, judged by the simulator's truth and by closed forms."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from logged import VOLTAGES, record, save
from rigs import ACTUATOR

from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.core import Actuator, DriveLimits, Waveforms, load_learner, standard_waveforms
from alpha_ilc_bluesky.core.measure import MeasuredGains
from alpha_ilc_bluesky.recordings import learn_from_files
from alpha_ilc_bluesky.recordings.findings import describe_response
from alpha_ilc_bluesky.sim import SimulatedStepper

STANDARD = standard_waveforms(ACTUATOR)
FORWARD = [(30, 12)]
LEARN = "learn --h0 1e-8 --slope 3e-7 --frequency 30"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rounds(stepper, count, tables=STANDARD, edit=lambda log: log, frequency=30, **options):
    """Return the true ripple in nm before and after each round, the last result, and the files."""
    ripples, files = [stepper.true_ripple(tables, frequency)], []
    for number in range(count):
        log = record(stepper, tables, [(-frequency, 9), (frequency, 16), (-frequency, 7)])
        files.append(save(edit(log), f"round{number}.npz"))
        learned = learn_from_files(files, ACTUATOR, frequency, **options)
        ripples.append(stepper.true_ripple(tables := learned.waveforms, frequency))
    return np.array(ripples) * 1e9, learned, files


def known(frequencies, seconds=0.5, rate=1e4, noise=2e-9):
    """Return a log of a stage with a 2% short step and 50 nm of third harmonic, which changes speed."""
    angle = 2 * np.pi * np.cumsum(np.repeat(frequencies, round(seconds * rate))) / rate
    position = 1e-3 + 0.98 * 3e-7 * angle + 50e-9 * np.sin(3 * angle)
    position += noise * np.random.default_rng(0).standard_normal(len(angle))
    return pd.DataFrame({"time": np.arange(len(angle)) / rate, "position": position, "angle": angle})


VOLTS = pd.DataFrame(STANDARD.at(known([30]).angle.to_numpy()).T, columns=VOLTAGES)


@pytest.mark.parametrize(("seed", "frequency"), [(0, 30), (1, -30)])
def test_one_round_leaves_a_third_and_three_leave_a_nanometre(seed, frequency):
    ripples, learned, _ = rounds(SimulatedStepper("walker", seed, mass=None), 3, frequency=frequency)
    assert ripples[1] < ripples[0] / 3 and ripples[3] < 1
    assert "No gain is clearly above 1" in str(learned)


@pytest.mark.parametrize(("last_error", "words"), [(0.5, "1.5, at 60 Hz"), (0.2, "1.9, at 90 Hz")])
def test_a_peak_within_its_error_is_not_reported(last_error, words):
    response = MeasuredGains(
        np.array([30, 60, 90]), np.array([1, 1.5j, -1.9]), np.array([0.1, 0.1, last_error])
    )
    assert words in describe_response(response)


def test_rounds_measure_unknown_modes_and_never_make_things_worse():
    stepper = SimulatedStepper("walker", mass="mirror")
    ripples, learned, files = rounds(stepper, 5, edit=lambda log: log.drop(columns="angle"))
    assert ripples[5] < 2 and np.diff(ripples).max() < 0.5
    hertz, gain, error = learned.response
    assert hertz.max() > 900 and np.median(np.abs(gain - stepper.true_response(hertz)) / error) < 2
    assert learn_from_files(files[::-1], ACTUATOR, 30).waveforms == learned.waveforms


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: a % (2 * np.pi), lambda a: np.angle(np.exp(1j * a))])
def test_steady_stretches_are_found_between_rests_ramps_and_turns(wrap):
    log = known(np.concatenate([[0] * 10, np.linspace(0, 30, 40), [30] * 50, [-20] * 60, [45] * 40]), 0.01)
    learned = learn_from_files(save(log.assign(angle=wrap(log.angle)), "a.npz"), ACTUATOR, 30)
    assert [each.frequency for each in learned.rounds] == pytest.approx([-20, 30, 45], rel=2e-3)
    for each in learned.rounds:
        assert each.step_length == pytest.approx(0.98 * ACTUATOR.step_length, rel=1e-3, abs=0)
        assert each.repeating == pytest.approx(50e-9 / 2**0.5, rel=0.02, abs=0)
        assert each.not_repeating == pytest.approx(2e-9, rel=0.25, abs=0)
    assert "standard tables are taken to have been played" in str(learned)


def test_steps_with_a_spike_a_lost_fringe_or_a_gap_are_left_out():
    log = known([30], 1.0)
    log.loc[3100, "position"] += 1e-6
    log.loc[5100:, "position"] += 158e-9
    (found,) = learn_from_files(save(log.drop(range(7100, 7140)), "a.npz"), ACTUATOR, 30).rounds
    assert found.rejected == 3 and found.repeating == pytest.approx(50e-9 / 2**0.5, rel=0.01, abs=0)


def test_rounded_times_will_do_only_beside_the_angle():
    log = record(SimulatedStepper("ideal"), STANDARD, FORWARD).round({"time": 3})
    assert learn_from_files(save(log, "a.npz"), ACTUATOR, 30).rounds[0].frequency == pytest.approx(
        30, rel=0.01
    )
    with pytest.raises(ValueError, match=r"several rows have the time.*--sample-rate"):
        learn_from_files(save(log.drop(columns="angle"), "a.npz"), ACTUATOR, 30)


def test_a_reversed_sensor_and_a_wrong_h0_do_no_harm():
    stepper = SimulatedStepper("paper", gain=0.7, sensor_scale=-1)
    ripples, learned, _ = rounds(stepper, 2)
    assert ripples[2] < 3 and learned.learner.actuator.sensor_sign == -1
    assert learned.rounds[-1].gain == pytest.approx(0.7e-8, rel=0.04, abs=0)


@pytest.mark.parametrize(("origin", "sign"), [(1.0, 1), (4.0, -1)])
def test_own_four_phase_sines_are_kept_against_the_controllers_own_angle(origin, sign):
    wiring, angle = DriveLimits.four_phase((-100, 250), 1e6), sign * (STANDARD.angles - origin)
    own = Waveforms(*(75 + np.outer([75, -75], np.sin(angle))), *np.outer([-50, 50], np.cos(angle)))
    stepper, tables, files = SimulatedStepper("walker", mass=None), own, []
    for number in range(3):
        log = record(stepper, tables)
        phases = dict(zip(wiring.terminals, wiring.to_terminals(log[VOLTAGES].T), strict=True))
        files.append(save(log.drop(columns=VOLTAGES).assign(**phases), f"{number}.npz"))
        tables = (learned := learn_from_files(files, ACTUATOR, 30)).waveforms
    before, after = (stepper.true_ripple(each, 30, sign * 3e-7) for each in (own, tables))
    assert after < before / 30
    np.testing.assert_allclose(tables.tables[:2], own.tables[:2], atol=0.01)
    assert learned.learner.limits.terminals == wiring.terminals
    # A group is free while the clamps differ by over 90% of their most: acos(0.9) either side of the peak.
    assert learned.learner.actuator.contact1[1] == pytest.approx(1.5 * np.pi - np.arccos(0.9), abs=0.01)
    assert load_learner(json.dumps(learned.learner.to_dict())).waveforms(
        sign * 30
    ) == learned.learner.waveforms(sign * 30)


def test_tables_keep_to_the_limits():
    path, limits = save(known([30]), "a.npz"), DriveLimits((-81, 81), (0, 150), 1e6)
    assert np.abs(learn_from_files(path, ACTUATOR, 30).waveforms.tables[2:]).max() > 82
    learned = learn_from_files(path, ACTUATOR, 30, limits=limits)
    assert 80.9 < np.abs(learned.waveforms.tables[2:]).max() <= 81 and "limits hold" in str(learned)
    with pytest.raises(ValueError, match="shear1 reaches"):
        learn_from_files(path, ACTUATOR, 30, limits=DriveLimits((-50, 50), (0, 150), 1e6))


def test_the_command_takes_two_rounds_without_voltages(capsys):
    stepper = SimulatedStepper("paper")
    record(stepper, STANDARD, FORWARD).drop(columns=VOLTAGES).to_csv("1.csv", index=False)
    assert main(f"{LEARN} 1.csv -o t1.csv".split()) == 0
    assert "name each one's tables with --played" in capsys.readouterr().out
    assert "standard (assumed)" in Path("t1.html").read_text("utf-8")
    first = Waveforms(*pd.read_csv("t1.csv", comment="#").to_numpy().T[1:])
    stored = load_learner(Path("t1-learner.json").read_text())
    np.testing.assert_allclose(stored.waveforms(30).tables, first.tables, atol=1e-9)

    record(stepper, first, FORWARD).drop(columns=VOLTAGES).to_csv("2.csv", index=False)
    assert main(f"{LEARN} 1.csv 2.csv -o t2.npz".split()) == 1
    assert "name the tables of each with --played" in capsys.readouterr().err
    assert main(f"{LEARN} 1.csv 2.csv -o t2.npz --played standard t1.csv".split()) == 0
    with np.load("t2.npz") as arrays:
        assert stepper.true_ripple(Waveforms(*(arrays[name] for name in VOLTAGES)), 30) < 1e-9


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (known([30]).eval("position = position * 1e6"), "", "seems to give µm.*position in m.*--unit"),
        (known([30]).eval("time = time * 1e3"), "", "walk at 0.03 Hz.*units of the time"),
        (known([30]).eval("angle = angle * 57.29578 % 360"), "", "angle in rad; --unit"),
        (known([-30]), "", "walk at -30 Hz"),
        (known([30], 0.1), "", "no steady walking"),
        (known([30], rate=400), "", "13.3 samples a step"),
        (known([30]).join(VOLTS), "--slope 1.885e-6", r"steps of 11\.8 µm, and a\.npz has 1\.85 µm"),
        (known([30]), "--slew 1e6", "give --shear-range too"),
        (known([30]), "--played a b", "2 played tables for 1 recordings"),
        (known([30]), "--column speed=2", "columns names 'speed'"),
        (known([30]), "--unit um", "WHAT=VALUE"),
        (known([30]), "-o a.npz --overwrite", "one of the inputs"),
    ],
)
def test_a_mistake_is_one_line_and_nothing_is_written(log, options, message, capsys):
    save(log, "a.npz")
    assert main(f"{LEARN} a.npz -o t.csv {options}".split()) == 1
    error = capsys.readouterr().err
    assert re.search(message, error) and error.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["a.npz"]


def test_exchanged_voltages_and_other_clamps_are_refused():
    log = record(SimulatedStepper("ideal"), STANDARD, FORWARD)
    with pytest.raises(ValueError, match="do not drive the same way"):
        learn_from_files(save(log.eval("shear2 = -shear2"), "a.npz"), ACTUATOR, 30)
    inverted = save(log.assign(clamp1=150 - log.clamp1, clamp2=150 - log.clamp2), "a.npz")
    with pytest.raises(ValueError, match="If a lower voltage grips"):
        learn_from_files(inverted, ACTUATOR, 30)
    shears = learn_from_files(inverted, Actuator(1e-8, 3e-7, clamp_on=0, clamp_off=150), 30).waveforms.tables[
        2:
    ]
    np.testing.assert_allclose(
        shears, learn_from_files(save(log, "b.npz"), ACTUATOR, 30).waveforms.tables[2:], atol=1e-6
    )
    other = standard_waveforms(Actuator(1e-8, 3e-7, clamp_off=-40))
    files = [save(log, "a.npz"), save(record(SimulatedStepper("ideal"), other, FORWARD), "b.npz")]
    with pytest.raises(ValueError, match="differ by 40 V"):
        learn_from_files(files, ACTUATOR, 30)
