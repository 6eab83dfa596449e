"""``alpha-ilc runs``."""

import json
import re

import pytest
from catalog.recording import DATA, feed, stored_copy

from alpha_ilc_bluesky.catalog import load_run, open_catalog
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.report import judge

NOTE = "\x1b[2Jtwo\nlines\u202e"
WORDY = {"proposal": "p" * 80, "stage": "s" * 70}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = stored_copy(tmp_path_factory.mktemp("runs"))
    run = load_run(DATA / "AlphaILC.msgpack")
    for uid, time, md in (("empty", 1e9, {"stage": "12", "note": NOTE}), ("wordy", 9e8, WORDY)):
        start = {
            **{key: value for key, value in run.start.items() if key != "stage"},
            "uid": uid,
            "time": time,
        }
        stop = {**run.stop, "run_start": uid, "exit_status": "fail" if uid == "empty" else "abort"}
        feed(open_catalog(folder), [("start", start | md), ("stop", stop)])
    return str(folder)


def test_the_table_has_a_line_a_run_and_no_control_characters(folder, capsys):
    assert main(["runs", "--catalog", folder]) == 0
    head, *lines, wordy = capsys.readouterr().out.splitlines()
    assert head.split()[:2] == ["uid", "began"]
    assert [line.split("stage=")[1] for line in lines] == ["y", "x", r"12 note=\x1b[2Jtwo\nlines\u202e"]
    ripple = re.search(r"from (.* to .*) nm RMS", judge(load_run(folder)).summary)[1]
    assert "error nm" in head and f"  {ripple}  " in lines[0]
    assert wordy.endswith(f"stage={WORDY['stage']} proposal={'p' * 48}...")
    assert "piezo_driver (simulated)" in lines[0]


@pytest.mark.parametrize(
    ("options", "stages"),
    [
        ("--where stage=x --where stage=12", ["x", "12"]),
        ("--where num_points=3 --limit 1", ["y"]),
        ("--max-rms 1e-7 --frequency 35 --since 2020-01-01", ["y", "x"]),
        ("--kind verify", []),
        ("--simulated --status success", ["y", "x"]),
        ("--no-simulated --status success", []),
    ],
)
def test_filters(folder, capsys, options, stages):
    assert main(["runs", "--catalog", folder, "--json", *options.split()]) == 0
    assert [row["metadata"]["stage"] for row in json.loads(capsys.readouterr().out)] == stages


def test_json_is_strict_and_keeps_text_exactly(folder, capsys):
    main(["runs", "--catalog", folder, "--json", "--status", "fail"])
    out = capsys.readouterr().out
    (row,) = json.loads(out, parse_constant=pytest.fail)
    assert (row["final_rms"], row["metadata"]["note"]) == (None, NOTE)
    assert row["time"] == "2001-09-09T01:46:40+00:00"
    assert out.isascii() and "\x1b" not in out


def test_a_missing_catalog_is_one_line_and_makes_no_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["runs"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "no catalog" in line and "alpha-ilc-runs" in line
    assert list(tmp_path.iterdir()) == []
