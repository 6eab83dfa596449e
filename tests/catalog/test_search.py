"""Finding runs in a catalog."""

import datetime
import json
import subprocess
import sys
from pathlib import Path

import pytest
from bluesky_tiled_plugins import TiledWriter
from catalog.recording import DATA, feed, stored_copy

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, latest_learner, listing, load_run, open_catalog
from alpha_ilc_bluesky.report import judge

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
        ({"simulated": True, "status": "success"}, [Y, X]),
        ({"simulated": False, "status": "success"}, []),
        ({"ilc_frequencies": [20, 35]}, [NEW, OLD]),
        ({"ilc_frequencies": 20}, []),
        ({"stage": "x' OR 1 --"}, []),
        ({"stage": set()}, []),
    ],
)
def test_conditions(catalog, conditions, uids):
    assert list(find_runs(catalog, **conditions)["uid"]) == uids


@pytest.mark.parametrize(("first_page", "content"), [(1, ""), (4, '{"database": "0 0", "runs": []}')])
def test_a_damaged_or_outdated_index_is_made_again(catalog, monkeypatch, first_page, content):
    monkeypatch.setattr(listing, "_FIRST_PAGE", first_page)
    Path(catalog.location, "search-index.json").write_text(content)
    assert list(find_runs(catalog)["uid"]) == [NEW, Y, X, OLD]


def test_a_row_describes_its_run(catalog):
    (row,) = find_runs(catalog, stage="y").to_dict("records")
    assert (row["learner"], row["trials"], row["accepted"]) == ("AdaptiveILC", 4, 3)
    assert (row["final_rms"], row["metadata"]) == (EXPECTED["AdaptiveILC"]["final_rms"], {"stage": "y"})
    verdict = judge(load_run(catalog, Y))
    assert (row["first_ripple"], row["final_ripple"]) == (verdict.before, verdict.after)
    assert (row["simulated"], row["driver"]) == (True, "piezo_driver")
    assert row["time"].timestamp() == pytest.approx(load_run(catalog, Y).start["time"], abs=1e-3)


def test_changing_a_result_changes_no_later_search(catalog):
    find_runs(catalog, stage=7)["metadata"][0]["sample"]["name"] = "b"
    assert list(find_runs(catalog, where={"sample.name": "a"})["uid"]) == [OLD]


def test_runs_are_in_order_of_time_and_not_of_arrival(catalog):
    assert [load_run(catalog, run).uid for run in (-1, "-4")] == [NEW, OLD]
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


def test_the_listing_follows_what_is_done_through_tiled(catalog, documents):
    stop = {**documents[-1][1], "run_start": "third", "num_events": {}}
    feed(
        TiledWriter(catalog.client),
        [("start", {**documents[0][1], "uid": "third", "stage": "z"}), ("stop", stop)],
    )
    assert list(find_runs(catalog, stage="z")["uid"]) == ["third"]
    catalog.client["third"].update_metadata({"start": {"stage": "w"}})
    assert [len(find_runs(catalog, stage=stage)) for stage in "zw"] == [0, 1]
    catalog.client.delete_contents("third", recursive=True, external_only=False)
    assert list(find_runs(catalog)["uid"]) == [NEW, Y, X, OLD]


def test_a_folder_is_searched_and_its_new_runs_loaded_without_tiled(catalog):
    find_runs(catalog)
    script = """
import sys
from alpha_ilc_bluesky.catalog import *
catalog = open_catalog(sys.argv[1])
print(len(find_runs(catalog, frequency=35)), load_run(catalog).uid, "tiled" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script, catalog.location], capture_output=True, text=True)
    assert result.stdout == f"4 {NEW} False\n", result.stderr
