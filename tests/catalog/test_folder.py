"""A catalog in a folder."""

import shutil

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import event_model
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from catalog.recording import (
    assert_same,
    described,
    events,
    feed,
    identical,
    learn_lightly,
    read_without_writing,
    record,
    rows,
    stored_copy,
    witnessed,
)
from databroker.queries import Key, TimeRange
from ophyd import Signal
from ophyd.sim import SynSignalWithRegistry

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, load_run, open_catalog, replay
from alpha_ilc_bluesky.catalog.reader import copy_of


def test_databroker_reads_what_another_process_stored_even_after_a_move(tmp_path, spawn):
    spawn(record, tmp_path / "first", tmp_path / "witness", [20, 35], whole=True, stage="x").join()
    documents = witnessed(tmp_path / "witness")
    uid = documents[0][1]["uid"]
    catalog = open_catalog((tmp_path / "first").rename(tmp_path / "second"), create=False)

    assert len({data["ilc_n_samples"] for data in events(documents)}) == 2
    assert_same(rows(catalog.db[-1]), events(documents))
    assert [header.uid for header in catalog.db(stage="x")] == [uid]
    assert list(catalog.db(stage="y")) == []
    for query in (Key("stage") == "x", TimeRange(since="2020")):
        assert list(catalog.client.search(query)) == list(catalog.db.v2.search(query)) == [uid]
    for source in (catalog, catalog.client[-1], catalog.db[-1].documents()):
        assert_same(events(load_run(source).documents()), events(documents))
    assert list((tmp_path / "second" / "journal").iterdir()) == []


@pytest.mark.parametrize(("format", "stage", "count"), [(1, "x", 2), (2, "AlphaILC", 5)])
def test_a_read_only_folder_opens_whole(tmp_path, spawn, format, stage, count):
    folder = stored_copy(tmp_path, format)
    paths = [folder, *folder.rglob("*")]
    for path in paths:
        path.chmod(0o555 if path.is_dir() else 0o444)
    (process := spawn(read_without_writing, folder, stage, count)).join()
    for path in paths:
        path.chmod(0o755)
    assert process.exitcode == 0


def test_event_pages_are_stored_by_the_column_in_one_type(catalog, monkeypatch):
    monkeypatch.setattr(replay, "_BATCH_BYTES", 200_000)  # two of these pages
    run, random = event_model.compose_run(), np.random.default_rng(0)
    expected = {
        "column": np.tile(np.arange(400), 3),
        "counts": np.r_[np.zeros(800), random.random(400)],
        "trace": random.integers(9, size=(1200, 2), dtype="u2"),
    }
    stream = run.compose_descriptor("primary", {key: described(v[0]) for key, v in expected.items()})
    documents = [("start", run.start_doc), ("descriptor", stream.descriptor_doc)]
    for first in (0, 400, 800):
        data = {key: values[first : first + 400] for key, values in expected.items()}
        if first < 800:
            data["counts"] = [0] * 400  # a list, and of integers
        stamps = dict.fromkeys(data, np.arange(first, first + 400.0))
        documents.append(("event_page", stream.compose_event_page(data, stamps, validate=False)))
    feed(catalog, [*documents, ("stop", run.compose_stop())])

    table = catalog.db[-1].table()
    for key, values in expected.items():
        np.testing.assert_array_equal(np.stack(table[key]), values, strict=True)
    (page,) = (doc for name, doc in copy_of(catalog.client[-1]) if name == "event_page")
    assert (page["seq_num"], page["timestamps"]["counts"]) == (list(range(1, 1201)), list(range(1200)))


def test_a_run_of_several_batches_is_stored_once_by_two_subscribers(folder, monkeypatch):
    monkeypatch.setattr(replay, "_BATCH_BYTES", 1)
    said = []
    catalog = open_catalog(folder, on_wait=said.append)
    documents = learn_lightly(catalog, open_catalog(folder), schedule=[30, 20, 25])
    uid = documents[0][1]["uid"]
    assert said == [f"Opening the catalog in {folder}", f"Storing run {uid[:8]} (3 events)"]
    feed(catalog, documents)
    assert_same(events(copy_of(catalog.client[uid])), events(documents))
    assert identical(list(load_run(catalog, uid).documents()), documents)


def test_other_plans_and_untidy_detectors_are_stored(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "_BATCH_BYTES", 1)
    columns = {
        "number": [0, 0, 1.5e-9],
        "text": [1, 2, "open"],
        "trace": [np.arange(2), np.arange(3), np.arange(0)],
    }
    signals = [Signal(name=name, value=values[0]) for name, values in columns.items()]
    camera = SynSignalWithRegistry(lambda: np.ones((2, 3)), name="camera", save_path=str(tmp_path))

    @bpp.stage_decorator([camera])
    @bpp.run_decorator(md={"plan_name": "outer"})
    def outer():
        for index in range(3):
            for signal in signals:
                signal.put(columns[signal.name][index])
            yield from bps.trigger_and_read([*signals, camera])
            if index == 0:
                yield from bpp.set_run_key_wrapper(count([Signal(name="inner", value=7)]), "inner")

    engine, catalog = RunEngine(context_managers=[]), open_catalog(folder)
    engine.subscribe(catalog)
    with pytest.warns(RuntimeWarning, match="'text' holds text in place.*'trace' is padded"):
        first, second = engine(outer())
    table = catalog.db[first].table()
    assert list(table["number"]) == columns["number"]
    assert list(table["text"]) == ["1", "2", "open"]
    np.testing.assert_array_equal(np.stack(table["trace"]), [[0, 1, np.nan], [0, 1, 2], [np.nan] * 3])
    assert catalog.client[first]["primary"]["camera"].read().sum() == 18
    assert list(catalog.db[second].table()["inner"]) == [7]
    assert catalog.db[-1].uid == second
    assert first not in list(find_runs(catalog)["uid"])
    with pytest.raises(CatalogError, match="comes from 'outer'"):
        load_run(catalog, first)
    assert list(load_run(catalog, first, any_plan=True).history["text"]) == columns["text"]
    assert load_run(catalog, any_plan=True).uid == second


def test_a_folder_replaced_while_open_is_read_afresh(tmp_path):
    catalog = open_catalog(tmp_path / "stored")
    assert len(catalog.client) == 0
    shutil.rmtree(tmp_path / "stored")
    stored_copy(tmp_path)
    assert len(load_run(catalog).trials) > 0


@pytest.mark.parametrize(
    ("location", "options", "message"),
    [
        ("file", {}, "is a file"),
        ("file/runs", {}, "Not a directory"),
        ("broken", {}, "not a database"),
        ("run #3", {}, "choose a path without"),
        ("", {}, "empty"),
        ("missing", {"create": False}, "no catalog in"),
        (".", {"create": False}, "no catalog in"),
        ("localhost:8000", {"api_key": "k"}, "for a Tiled server"),
    ],
)
def test_a_bad_folder_is_refused_at_once(tmp_path, monkeypatch, location, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "catalog.sqlite").write_text("no database, but long enough to be read as one" * 9)
    with pytest.raises(CatalogError, match=message) as caught:
        open_catalog(location, **options)
    assert "\n" not in str(caught.value)
    assert {path.name for path in tmp_path.iterdir()} == {"file", "broken"}
