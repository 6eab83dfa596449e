"""Finding runs in a catalog."""

import datetime
import json

import pytest
from catalog.recording import DATA, feed, stored_copy

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, latest_learner, load_run, open_catalog

EXPECTED = json.loads((DATA / "expected.json").read_text())
X, Y = EXPECTED["AlphaILC"]["uid"], EXPECTED["AdaptiveILC"]["uid"]
OLD, NEW = "twin-old", "twin-new"


@pytest.fixture(scope="module")
def catalog(tmp_path_factory, documents):
    """The two stored runs, and two that were aborted before their first trial: in 2001 and in 2096."""
    catalog = open_catalog(stored_copy(tmp_path_factory.mktemp("search")))
    for uid, time, md in ((NEW, 4e9, {}), (OLD, 1e9, {"stage": 7, "sample": {"name": "a"}, "kind": "k"})):
        stop = {**documents[-1][1], "run_start": uid, "exit_status": "abort", "num_events": {}}
        feed(catalog, [("start", {**documents[0][1], "uid": uid, "time": time, **md}), ("stop", stop)])
    return catalog


@pytest.mark.parametrize(
    ("conditions", "uids"),
    [
        ({}, [NEW, Y, X, OLD]),
        ({"stage": "x"}, [NEW, X]),
        ({"stage": 7}, [OLD]),
        ({"stage": {"y", 7}}, [Y, OLD]),
        ({"colour": "red"}, []),
        ({"where": {"sample.name": "a", "kind": "k"}}, [OLD]),
        ({"since": "2020-01-01", "until": datetime.date(2090, 1, 1)}, [Y, X]),
        ({"since": 1e9, "until": "2001-09-09T01:46:41Z"}, [OLD]),
        ({"until": 1e9}, []),
        ({"frequency": 20}, [NEW, OLD]),
        ({"frequency": -30}, []),
        ({"max_rms": 1e-7}, [Y, X]),
        ({"max_rms": 1e-15}, []),
        ({"status": "abort", "limit": 1}, [NEW]),
        ({"kind": "verify"}, []),
    ],
)
def test_conditions(catalog, conditions, uids):
    assert list(find_runs(catalog, **conditions)["uid"]) == uids


def test_a_row_describes_its_run(catalog):
    (row,) = find_runs(catalog, stage="y").to_dict("records")
    assert (row["learner"], row["trials"], row["accepted"]) == ("AdaptiveILC", 4, 3)
    assert (row["final_rms"], row["metadata"]) == (EXPECTED["AdaptiveILC"]["final_rms"], {"stage": "y"})
    assert row["time"].timestamp() == pytest.approx(load_run(catalog, Y).start["time"], abs=1e-3)


def test_runs_are_in_order_of_time_and_not_of_arrival(catalog):
    assert [load_run(catalog, index).uid for index in (-1, "-4")] == [NEW, OLD]
    assert catalog.db[-1].uid == NEW


def test_the_latest_good_learner_is_not_an_aborted_runs(catalog):
    assert latest_learner(catalog, stage="x").source == X
    with pytest.raises(CatalogError, match="no successful learning run with stage=7"):
        latest_learner(catalog, stage=7)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ("twin", "2 runs"),
        ("zz", "No run"),
        ("%", "No run"),
        (-5, "holds 4"),
        (0, "names no"),
        ("", "names no"),
    ],
)
def test_a_run_that_cannot_be_told(catalog, run, message):
    with pytest.raises(CatalogError, match=message):
        load_run(catalog, run)


@pytest.mark.parametrize(
    "condition",
    [{"since": "Tuesday"}, {"max_rms": -1}, {"frequency": float("nan")}, {"limit": 0}, {"kind": "scan"}],
)
def test_a_bad_condition_is_named(catalog, condition):
    with pytest.raises(CatalogError, match=f"^{next(iter(condition))} is"):
        find_runs(catalog, **condition)
