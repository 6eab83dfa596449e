import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from rigs import Documents, ripple

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.devices import simulated_rig


def loaded_by(code):
    script = f"import contextlib, sys\nwith contextlib.suppress(SystemExit):\n    {code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1].split())


@pytest.mark.parametrize(
    "code", ["import alpha_ilc_bluesky.core", "from alpha_ilc_bluesky.cli import main; main(['--help'])"]
)
def test_help_and_the_core_load_nothing_heavy(code):
    modules = loaded_by(code)
    assert "alpha_ilc_bluesky" in modules and not modules & {"tiled", "matplotlib", "bluesky", "ophyd"}


@pytest.fixture
def documents(tmp_path, monkeypatch):
    """Work in an empty folder, and keep the documents in place of a catalog, which costs seconds.

    tests/site/test_init.py takes a command's runs into a real one.
    """
    kept = Documents()
    kept.location, kept.flush = "here", lambda: None
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("alpha_ilc_bluesky.catalog.open_catalog", lambda *_, **__: kept)
    return kept


def test_json_is_all_of_standard_output_and_agrees_with_the_run(documents, capsys):
    assert main(["demo", "--json", "--learner", "adaptive", "--rig", "harsh"]) == 0
    out, err = capsys.readouterr()
    result, run = json.loads(out), load_run(iter(documents))
    assert result["uid"] == run.uid and "(simulated)" in err
    assert result["rms"] == run.history["ilc_rms"].tolist() and len(result["rms"]) == 24
    assert result["rms"][0] >= 35 * result["rms"][15]
    assert Path("alpha-ilc-demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_law_is_told_of_a_stages_mass(documents, monkeypatch):
    monkeypatch.setattr("alpha_ilc_bluesky.devices.simulated_rig", lambda rig, **_: simulated_rig(rig))
    assert main(["demo", "--rig", "resonant"]) == 0
    assert [doc["ilc_kind"] for name, doc in documents if name == "start"] == ["identify", "learn"]
    raw = documents.column("ilc_rms_samples")
    assert raw[-24:].max() < 1.5 * raw[0] and raw[-1] < raw[0] / 4


def test_a_stage_with_mass_gets_the_whole_job(documents, monkeypatch, capsys):
    devices = simulated_rig("mirror")  # not in real time
    monkeypatch.setattr("alpha_ilc_bluesky.devices.simulated_rig", lambda *_, **__: devices)
    assert main(["demo", "--rig", "mirror", "--learner", "adaptive"]) == 0
    out = capsys.readouterr().out
    assert "has resonances at" in out and "the learned tables take the ripple from" in out
    starts = [index for index, (name, _) in enumerate(documents) if name == "start"]
    assert [documents[index][1]["ilc_kind"] for index in starts] == ["identify", "learn", "verify"]
    learner = load_run(documents[starts[-1] :]).learner
    assert max(ripple(devices[0].stepper, learner, frequency) for frequency in (24, -34)) < 0.5e-9


def test_the_image_is_the_star_taken_by_two_commissioned_axes(documents, monkeypatch, capsys):
    def at_once(preset, real_time, **options):
        return simulated_rig(preset, **options)

    monkeypatch.setattr("alpha_ilc_bluesky.devices.simulated_rig", at_once)
    monkeypatch.setattr("alpha_ilc_bluesky.cli.demo_image.PIXELS", 8)
    monkeypatch.setattr("alpha_ilc_bluesky.cli.demo_image.DWELL", 0.03)
    assert main(["demo", "--image", "--rig", "ideal", "--json"]) == 0
    starts = [index for index, (name, _) in enumerate(documents) if name == "start"]
    result, run = json.loads(capsys.readouterr().out), load_run(documents[starts[-1] :])
    assert (result["uid"], result["shape"]) == (run.uid, [8, 8]) and all(line.learned for line in run.lines)
    counts = run.image().data / (1e6 * 0.03)
    assert counts[[0, 0, -1, -1], [0, -1, 0, -1]] == pytest.approx(1, abs=0.03)  # outside the star
    assert counts[2:6, 2:6].mean() == pytest.approx(1 - 0.85 / 2, abs=0.05)
    assert Path("alpha-ilc-demo.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_in_mid_walk_keeps_the_finished_trials(documents, monkeypatch, caplog):
    driver, sensor = simulated_rig(real_time=True)
    monkeypatch.setattr("alpha_ilc_bluesky.devices.simulated_rig", lambda *_, **__: (driver, sensor))
    trigger = driver.trigger

    def press_at_the_third():
        if len(documents.events()) == 2:
            # To a thread other than the main one, as the kernel may choose.
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        return trigger()

    driver.trigger = press_at_the_third
    assert main(["demo"]) == 130
    assert not [record for record in caplog.records if record.name == "asyncio"]
    run = load_run(iter(documents))
    assert run.stop["exit_status"] == "abort" and 2 <= run.learner.updates < 24


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--image --epics", "trigger"),
        ("--image --learner paper", "adaptive"),
        ("--seed -1", "--seed is -1"),
        ("--figure a.doc", ".png"),
        ("--figure no/a.png", "no folder"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *line.split()]) == 1
    assert message in (err := capsys.readouterr().err) and err.count("\n") == 1
    assert not list(Path().iterdir())
