"""Runs of format 3, as they were first stored. When one of these fails, change the code and not the data."""

import json
import shutil

import numpy as np
import pytest
from rigs import ROOT

from alpha_ilc_bluesky.catalog import latest_learner, load_run, open_catalog
from alpha_ilc_bluesky.report import judge

DATA = ROOT / "tests" / "data" / "format3"
EXPECTED = json.loads((DATA / "expected.json").read_text())
RUNS = EXPECTED["runs"]


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    return open_catalog(shutil.copytree(DATA / "catalog", tmp_path_factory.mktemp("3") / "a"), create=False)


@pytest.mark.parametrize("name", RUNS)
def test_it_opens_whole(kept, name):
    expected = RUNS[name]
    runs = [load_run(kept, uid) for uid in expected["uids"]]
    trials, learner = [trial for run in runs for trial in run.trials], runs[-1].learner
    for run in runs:
        assert (run.metadata["stage"], run.status, run.start["ilc_format"]) == (name, "success", 3)
        assert str(judge(run)).startswith("Simulated.")
    assert [trial.accepted for trial in trials] == expected["accepted"]
    assert [len(trial.position) for trial in trials] == expected["n_samples"]
    assert [trial.position[0] for trial in trials if trial.accepted] == expected["first_positions"]
    assert [line.position_error for line in runs[-1].lines] == expected["position_errors"]
    assert [mode.frequency for mode in learner.actuator.response.modes] == EXPECTED["modes"]
    assert learner.updates == expected["updates"]
    np.testing.assert_allclose(learner.waveforms(30).shear1[::8], expected["shear1_at_30_Hz"], atol=1e-6)


def test_its_learner_has_the_hysteresis_and_the_commissioning_time(kept):
    learner = latest_learner(kept, stage="commission")
    assert [shear.loop_width for shear in learner.hysteresis.shears] == pytest.approx(EXPECTED["loop_widths"])
    assert learner.service.commissioned == load_run(kept, RUNS["commission"]["uids"][-1]).start["time"]


def test_its_image_has_the_snaked_row_put_right(kept):
    image, (forward, backward) = load_run(kept, RUNS["grid"]["uids"][0]).image(), EXPECTED["rows"]
    for key, values in (
        ("detector_counts", image.data),
        ("x", image.fast.measured),
        ("y", image.slow.measured),
    ):
        assert values.tolist() == [forward[key], backward[key][::-1]]


def test_databroker_reads_its_pixels(kept):
    (header,) = kept.db(stage="grid")
    assert header.table()["x"].tolist() == [x for row in EXPECTED["rows"] for x in row["x"]]
