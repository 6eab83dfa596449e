"""Runs that an earlier release stored. When one of these fails, change the code and not the data."""

import json

import numpy as np
import pytest
from catalog.recording import DATA, events, learn

from alpha_ilc_bluesky.catalog import load_run

EXPECTED = json.loads((DATA / "expected.json").read_text())


@pytest.mark.parametrize("kind", EXPECTED)
@pytest.mark.parametrize("source", ["journal", "catalog"])
def test_format_1_opens_and_carries_on(stored, kind, source):
    expected = EXPECTED[kind]
    run = load_run(DATA / f"{kind}.msgpack") if source == "journal" else load_run(stored, expected["uid"])
    assert (run.uid, run.metadata) == (expected["uid"], {"stage": expected["stage"]})
    assert list(run.history["ilc_accepted"]) == expected["accepted"]
    assert run.history["ilc_rms"].iloc[-1] == expected["final_rms"]
    assert [len(trial.position) for trial in run.trials] == expected["n_samples"]
    assert run.trials[-1].position[-1] == expected["last_position"]

    learner = run.learner
    assert type(learner).__name__ == kind
    np.testing.assert_allclose(learner.waveforms(30).shear1[::16], expected["shear1_at_30_Hz"], atol=1e-6)
    learn(learner=learner, schedule=[30])
    assert learner.updates == sum(expected["accepted"]) + 1


def test_databroker_reads_it(stored):
    (header,) = stored.db(stage="x")
    assert header.table(fields=["ilc_rms"])["ilc_rms"].iloc[-1] == EXPECTED["AlphaILC"]["final_rms"]
    assert len(events(header.documents())) == len(EXPECTED["AlphaILC"]["accepted"])
