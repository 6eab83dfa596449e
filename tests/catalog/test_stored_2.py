"""Runs of format 2, as they were first stored. When one of these fails, change the code and not the data."""

import json
import shutil

import numpy as np
import pytest
from rigs import ROOT, ripple, train

from alpha_ilc_bluesky.catalog import latest_learner, load_run, open_catalog
from alpha_ilc_bluesky.report import judge
from alpha_ilc_bluesky.sim import SimulatedStepper

DATA = ROOT / "tests" / "data" / "format2"
EXPECTED = json.loads((DATA / "expected.json").read_text())
RUNS = EXPECTED["runs"]


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    return open_catalog(shutil.copytree(DATA / "catalog", tmp_path_factory.mktemp("2") / "a"), create=False)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("source", ["journal", "catalog"])
def test_it_opens_whole(kept, name, source):
    expected, uid = RUNS[name], RUNS[name]["uid"]
    run = load_run(next(DATA.rglob(f"{uid}.msgpack"))) if source == "journal" else load_run(kept, uid)
    assert (run.metadata["stage"], run.status, run.simulated) == (name, "success", True)
    assert [trial.accepted for trial in run.trials] == expected["accepted"]
    assert [len(trial.position) for trial in run.trials] == expected["n_samples"]
    assert [trial.run_up for trial in run.trials] == expected["run_up"]
    assert (run.trials[-1].position[-1] if run.trials else None) == expected["last_position"]
    assert [line.deviation().error.std() for line in run.lines] == pytest.approx(
        expected["ripples"], rel=1e-6, abs=0
    )
    assert [mode.frequency for mode in run.response.modes] == EXPECTED["modes"]
    assert run.learner.updates == expected["updates"] and str(judge(run)).startswith("Simulated.")
    if expected["updates"]:
        np.testing.assert_allclose(
            run.learner.waveforms(30).shear1[::8], expected["shear1_at_30_Hz"], atol=1e-6
        )


@pytest.mark.parametrize("name", ["AlphaILC", "AdaptiveILC"])
def test_its_learners_carry_on(kept, name):
    stepper, learner = SimulatedStepper("ideal", modes=[(400, 0.05, 1)]), latest_learner(kept, stage=name)
    before = ripple(stepper, learner, 30)
    train(stepper, learner, [30] * 3)
    assert ripple(stepper, learner, 30) < before / 2


def test_databroker_reads_it(kept):
    (header,) = kept.db(stage="fly")
    assert header.table("ilc_lines")["ilc_ripple"].tolist() == RUNS["fly"]["ripples"]
