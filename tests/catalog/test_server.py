"""A facility's Tiled server, started on loopback with no Bluesky settings of its own."""

import os
import secrets
import socket
import time

import pyarrow
import pytest
from bluesky_tiled_plugins import TiledWriter
from catalog.recording import assert_same, composed, events, feed, identical, learn_lightly, rows, serve
from rigs import free_port

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, latest_learner, load_run, open_catalog, writer

KEY = secrets.token_hex(16)


@pytest.fixture(autouse=True)
def no_ambient_key(monkeypatch):
    monkeypatch.delenv("TILED_API_KEY", raising=False)


class Server:
    def __init__(self, folder, spawn):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._start = lambda: spawn(serve, folder, self.port, KEY)
        self.start()

    def start(self):
        self._process = self._start()
        while self._process.is_alive():
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", self.port)):
                    return
            time.sleep(0.05)
        pytest.fail("the server did not start")

    def kill(self):
        self._process.kill()
        self._process.join()


@pytest.fixture(scope="module")
def server(tmp_path_factory, spawn):
    return Server(tmp_path_factory.mktemp("server"), spawn)


def test_a_run_outlasts_the_server_and_the_key_leaves_no_trace(server, tmp_path, capfd, caplog):
    said, documents = [], []
    catalog = open_catalog(f"{server.url}/?api_key={KEY}", journal=tmp_path, on_wait=said.append)
    assert find_runs(catalog, stage="remote").empty

    def see(name, doc):
        documents.append((name, doc))
        if name == "event" and doc["seq_num"] == 1:
            server.kill()

    with pytest.raises(CatalogError, match=r"Cannot reach.*safe in") as caught:
        learn_lightly(see, catalog, stage="remote")
    (path,) = tmp_path.glob("*/*.msgpack")
    written = path.read_bytes()
    with pytest.raises(CatalogError, match="Cannot reach"):
        open_catalog(server.url, api_key=KEY, journal=tmp_path)

    server.start()
    later = open_catalog(f"{server.url}/api/v1", api_key=KEY, journal=tmp_path, create=False)
    assert list(find_runs(later, stage="remote")["status"]) == ["success"]
    assert len(events(documents)) == 2
    assert_same(rows(catalog.db[-1]), events(documents))
    assert not path.exists()
    assert KEY.encode() not in written
    assert KEY not in str([said, catalog, later, caught.value, path, capfd.readouterr(), caplog.text])


def test_a_site_writes_with_its_own_writer_into_its_own_container(server, tmp_path, monkeypatch):
    from tiled.client import from_uri

    documents = learn_lightly(stage="x")
    site = from_uri(server.url, api_key=KEY).create_container("beamline")
    feed(TiledWriter(site), documents)
    uid = documents[0][1]["uid"]
    assert_same(events(load_run(site[uid]).documents()), events(documents))

    monkeypatch.setenv("TILED_API_KEY", KEY)
    catalog = open_catalog(f"{server.url}/api/v1/metadata/beamline", journal=tmp_path, create=False)
    (row,) = find_runs(catalog, stage="x").to_dict("records")
    assert (row["uid"], row["trials"], row["final_rms"]) == (uid, 2, events(documents)[-1]["ilc_rms"])
    assert load_run(catalog).learner.source == uid
    assert (row["simulated"], row["status"]) == (True, "success")
    assert latest_learner(catalog, stage={"x", 7}, frequency=20, since="2020-01-01").source == uid
    said = []  # the next session need not read its tables again
    again = open_catalog(catalog.location, journal=tmp_path, on_wait=said.append)
    assert find_runs(again, max_rms=1).to_dict("records") == [row]
    assert not any(line.startswith("Reading") for line in said)
    assert "alpha_ilc" not in site[uid].metadata
    for conditions in ({"stage": "y"}, {"status": "fail"}, {"until": 1e9}, {"max_rms": 0}, {"frequency": 21}):
        assert find_runs(catalog, **conditions).empty

    # What the writer leaves when it retries a request that had arrived, and when a batch is lost.
    stream = site[uid]["primary"].base
    table = stream["internal"].read()
    stream["internal"].append_partition(0, pyarrow.Table.from_pandas(table, preserve_index=False))
    assert_same(events(load_run(catalog, uid[:8]).documents()), events(documents))
    site[uid].update_metadata({"stop": {"num_events": {"primary": 3}}})
    with pytest.raises(CatalogError, match=r"'primary' .* not whole: 2 of its 3 events"):
        load_run(catalog)
    with pytest.warns(RuntimeWarning, match="listed without its results"):
        assert find_runs(open_catalog(catalog.location, journal=tmp_path))["trials"].isna().all()
    site[uid].update_metadata({"stop": {"num_events": {"primary": 2}}})
    stream.delete_contents("ilc_state", external_only=False)
    with pytest.raises(CatalogError, match="'ilc_state' is missing"):
        load_run(catalog)


def test_a_server_keeps_the_original_of_a_run_that_it_had_to_change(server, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_PIECE", 500)
    catalog = open_catalog(server.url, api_key=KEY, journal=tmp_path)
    documents = composed({"primary": {"2theta": [1.5, None]}}, flux=3e17, gain=float("inf"))
    with pytest.warns(RuntimeWarning, match="'2theta' is named 'x_2theta'"):
        feed(catalog, documents)
    uid = documents[0][1]["uid"]
    for source in ((catalog, uid), (catalog.db[uid],)):
        assert identical(list(load_run(*source, any_plan=True).documents()), documents)
    assert catalog.db[uid].start["flux"] == 3e17
    assert list(tmp_path.glob("*/*")) == []


def test_runs_reach_a_server_behind_the_engine(server, tmp_path):
    catalog = open_catalog(server.url, api_key=KEY, journal=tmp_path, wait=False)
    feed(catalog, documents := composed({"primary": {"x": [1.5]}}))
    catalog.flush()
    assert list(tmp_path.glob("*/*")) == []
    assert list(load_run(catalog, documents[0][1]["uid"], any_plan=True).history["x"]) == [1.5]


def test_the_server_filters_and_keeps_the_learners_to_itself(server, tmp_path, documents):
    catalog, sizes = open_catalog(server.url, api_key=KEY, journal=tmp_path), []
    start = {
        **documents[0][1],
        "uid": "large",
        "stage": "large",
        "ilc_learner_json": secrets.token_hex(75_000),
    }
    feed(catalog, [("start", start), ("stop", {**documents[-1][1], "run_start": "large", "num_events": {}})])
    catalog.client.context.http_client.event_hooks["response"].append(lambda r: sizes.append(len(r.read())))
    assert list(find_runs(catalog, stage="large")["uid"]) == ["large"]
    assert 0 < sum(sizes) < 10_000
    for conditions in ({"since": 4e9}, {"kind": "verify"}):
        sizes.clear()
        assert find_runs(catalog, stage="large", **conditions).empty
        assert sum(sizes) < 1_500  # no entry was sent
    assert len(find_runs(catalog, stage={"large", True, 1.5}, simulated=True, status="success")) == 1


@pytest.mark.parametrize(
    ("url", "key", "message"),
    [
        ("http://{}", None, "needs an API key"),
        ("http://{}", "0123abcd", "refused the API key"),
        ("http://{}?api_key=0123abcd", None, "refused the API key"),
        ("http://{}", "0123\nabcd", "Copy it again"),
        ("http://me:0123abcd@{}", None, "Leave credentials out"),
        ("http://{}/api/v1/metadata/nowhere", "right", "no Tiled catalog"),
        ("htp://{}", None, "starts with http"),
    ],
)
def test_a_wrong_url_or_key_is_refused_at_once(server, tmp_path, url, key, message):
    url = url.format(f"127.0.0.1:{server.port}")
    with pytest.raises(CatalogError, match=message) as caught:
        open_catalog(url, api_key=KEY if key == "right" else key, journal=tmp_path)
    assert "abcd" not in str(caught.value)
    assert os.listdir(tmp_path) == []
