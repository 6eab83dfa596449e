import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.cli import main

COMMAND = [sys.executable, "-m", "alpha_ilc_bluesky"]


def loaded_by(code):
    script = f"import contextlib, sys\nwith contextlib.suppress(SystemExit):\n    {code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1].split())


@pytest.mark.parametrize(
    "code", ["import alpha_ilc_bluesky.core", "from alpha_ilc_bluesky.cli import main; main(['--help'])"]
)
def test_help_and_the_core_load_nothing_heavy(code):
    modules = loaded_by(code)
    assert "alpha_ilc_bluesky" in modules and not modules & {"tiled", "matplotlib", "bluesky", "ophyd"}


def test_json_is_all_of_standard_output_and_the_table_comes_before_the_catalog(tmp_path):
    arguments = ["demo", "--json", "--learner", "adaptive", "--rig", "harsh"]
    demo = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, capture_output=True, text=True, check=True)
    result = json.loads(demo.stdout)
    run = load_run(tmp_path / "alpha-ilc-runs", result["uid"])
    assert result["rms"] == run.history["ilc_rms"].tolist() and len(result["rms"]) == 24
    assert result["rms"][0] >= 35 * result["rms"][15]
    assert demo.stderr.index("(simulated)") < demo.stderr.index("Opening the catalog")
    assert (tmp_path / "alpha-ilc-demo.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_keeps_the_finished_trials(tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell that runs the tests in the background has its children ignore Ctrl-C.
    script = (
        "import signal as s, sys; s.signal(2, s.default_int_handler); from alpha_ilc_bluesky.cli import main"
    )
    with subprocess.Popen(
        [sys.executable, "-c", f"{script}; sys.exit(main(['demo']))"], cwd=tmp_path, **pipes
    ) as demo:
        for _ in range(4):
            demo.stdout.readline()
        demo.send_signal(signal.SIGINT)
        _, err = demo.communicate(timeout=120)
    assert demo.returncode == 130 and "Traceback" not in err
    run = load_run(tmp_path / "alpha-ilc-runs")
    assert run.stop["exit_status"] == "abort" and 2 <= run.learner.updates < 24


@pytest.mark.parametrize(
    ("line", "message"),
    [("--seed -1", "--seed is -1"), ("--figure a.doc", ".png"), ("--figure no/a.png", "no folder")],
)
def test_a_mistake_is_one_line(tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *line.split()]) == 1
    assert message in (err := capsys.readouterr().err) and err.count("\n") == 1
    assert not list(Path().iterdir())
