"""Reports and tables from a learner, and from trials that no RunEngine saw."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from rigs import ACTUATOR, LIMITS, capture

from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.core import AdaptiveILC, Walk, Waveforms, standard_waveforms
from alpha_ilc_bluesky.report import export_run, judge, plot_waveforms, run_of, write_report
from alpha_ilc_bluesky.runs import RawCapture, Trial
from alpha_ilc_bluesky.sim import SimulatedStepper


@pytest.fixture(scope="module")
def taught():
    stepper, learner, trials = SimulatedStepper("paper", 0), AdaptiveILC(ACTUATOR, limits=LIMITS), []
    for number, steps in enumerate((1, 5, 2)):
        walk = Walk(learner.waveforms(30) if number else standard_waveforms(ACTUATOR), 30, steps)
        alpha, position = capture(stepper, learner, 30, steps)
        raw = RawCapture(alpha / (2 * np.pi * 30), alpha, position)
        trials.append(Trial.of(number, walk, raw, learner.update(alpha, position, 30), None))
    return learner, trials


def test_trials_of_any_length_give_a_verdict_a_page_and_the_same_tables_each_time(taught, tmp_path):
    learner, trials = taught
    run = run_of(
        learner, trials, md={"stage": "x"}, notes=["Record one more round."], table=[{"file": "<a>"}]
    )
    verdict = judge(run)
    assert verdict.after == trials[-1].rms_samples and str(verdict) == "Record one more round."
    page = write_report(run, tmp_path / "a.html").read_text("utf-8")
    assert "Record one more round." in page and "<th>file</th>" in page and "<td>&lt;a&gt;</td>" in page
    shear = plot_waveforms(run, ax=Figure().subplots()).lines[2].get_ydata()
    np.testing.assert_array_equal(shear, learner.waveforms(30).shear1)
    first = export_run(run, tmp_path / "a.csv").read_bytes()
    assert first == export_run(run_of(learner, trials, md={"stage": "x"}), tmp_path / "b.csv").read_bytes()
    with np.load(export_run(run, tmp_path / "a.npz")) as arrays:
        np.testing.assert_array_equal(arrays["shear1"], learner.waveforms(30).shear1)


def test_given_tables_are_written_unless_they_pass_the_limits(taught, tmp_path):
    tables = standard_waveforms(ACTUATOR).tables
    path = export_run(taught[0], tmp_path / "a.npz", frequency=30, waveforms=Waveforms(*tables / 2))
    with np.load(path) as arrays:
        np.testing.assert_array_equal(arrays["shear2"], tables[3] / 2)
    with pytest.raises(ValueError, match="clamp"):
        export_run(taught[0], tmp_path / "b.npz", frequency=30, waveforms=Waveforms(*tables * 3))


def test_the_commands_take_a_learner_file_without_loading_tiled(taught, tmp_path):
    path = export_run(taught[0], tmp_path / "learner.json")
    assert json.loads(path.read_text()) == taught[0].to_dict()
    script = """
import sys
from alpha_ilc_bluesky.cli import main
assert main("export learner.json -f 30 -o a.npz".split()) == 0
assert main("report learner.json -o a.html".split()) == 0
assert not {"tiled", "databroker", "bluesky"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    with np.load(tmp_path / "a.npz") as arrays:
        np.testing.assert_array_equal(arrays["shear1"], taught[0].waveforms(30).shear1)
    assert "learned from 3 captures" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "a.json: the learner is not JSON"),
        ('{"kind": "AlphaILC", "actuator": {"h0": 1e-8, "slope": 3e-7}}', "give the frequency"),
    ],
)
def test_a_mistake_with_a_learner_file_is_one_line(tmp_path, monkeypatch, capsys, text, message):
    monkeypatch.chdir(tmp_path)
    Path("a.json").write_text(text)
    assert main(["export", "a.json"]) == 1
    assert message in capsys.readouterr().err and len(list(Path().iterdir())) == 1


@pytest.mark.parametrize("name", ["a.csv", "a.npz", "a.json"])
def test_a_name_that_is_not_utf8_is_exported(taught, tmp_path, name):
    taught[0].driver = "caf\udce9"
    path = export_run(run_of(*taught, md={"stage": "caf\udce9", "\udcff": 1}), tmp_path / name)
    taught[0].driver = None
    if name.endswith("npz"):
        with np.load(path) as arrays:
            assert json.loads(arrays["metadata"].item())["stage"] == "caf\udce9"
    else:
        assert "udce9" in path.read_text("ascii")
