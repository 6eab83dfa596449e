from pathlib import Path

import pytest
from catalog.recording import feed, stored_copy

from alpha_ilc_bluesky.catalog import load_run, open_catalog
from alpha_ilc_bluesky.cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = stored_copy(tmp_path_factory.mktemp("report"))
    for uid in ("twin-a", "twin-b"):
        start = {"uid": uid, "plan_name": "scan", "time": 1e9}
        stop = {"uid": f"{uid}-stop", "run_start": uid, "exit_status": "success", "time": 1e9}
        feed(open_catalog(folder), [("start", start), ("stop", stop)])
    return str(folder)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_reports_on_the_newest_run(folder, capsys):
    assert main(["report", "--catalog", folder]) == 0
    out, err = capsys.readouterr()
    assert load_run(folder).uid in Path(out.strip()).read_text("utf-8") and "Ripple went from" in err


def test_a_history_lists_the_runs_of_one_stage(folder, capsys):
    assert main(["report", "--catalog", folder, "--stage", "y"]) == 0
    page = Path(capsys.readouterr().out.strip()).read_text("utf-8")
    assert load_run(folder).uid[:8] in page and load_run(folder, -2).uid[:8] not in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nobody", "No run in"),
        ("twin", "begins the uids of 2 runs"),
        ("twin-a", "comes from 'scan'"),
        ("-9", "There is no run -9"),
        ("--catalog nowhere", "There is no catalog"),
        ("-o a.pdf", "end it in .html"),
        ("-o nowhere/a.html", "no folder"),
        ("--stage z", "no run with stage='z'"),
        ("--stage y --since 2999-01-01", "since 2999-01-01"),
        ("-1 --stage y", "not both"),
        ("--since 2025-01-01", "needs --stage"),
        ("-1 " * 7, "at most 6"),
    ],
)
def test_a_mistake_is_one_line_and_creates_nothing(folder, capsys, line, message):
    assert main(["report", "--catalog", folder, *line.split()]) == 1
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and message in err
    assert not list(Path().iterdir())
