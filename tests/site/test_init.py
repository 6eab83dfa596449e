"""``alpha-ilc init``, and the way from a wheel to a report."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from rigs import ROOT

from alpha_ilc_bluesky.catalog import find_runs
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.ioc import DATABASE


def contents(root):
    files = (path for folder in ("devices", "plans") for path in (root / folder).iterdir() if path.is_file())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}


PROFILE = contents(ROOT) | {"devices/piezo_stepper.db": DATABASE.read_bytes()}


def test_init_writes_what_is_missing_and_overwrites_nothing(tmp_path, capsys):
    site, elsewhere = tmp_path / "a" / "site", tmp_path / "elsewhere"
    assert main(["init", str(site)]) == 0
    assert contents(site) == PROFILE
    (site / "devices/epics_rig.py").write_text("mine")
    (site / "plans/paper.py").unlink()
    (site / "plans/launch.py").unlink()
    (site / "plans/launch.py").symlink_to(elsewhere)
    capsys.readouterr()
    assert main(["init", str(site)]) == 0
    assert (site / "devices/epics_rig.py").read_text() == "mine" and not elsewhere.exists()
    assert (site / "plans/paper.py").read_bytes() == PROFILE["plans/paper.py"]
    out = capsys.readouterr().out
    assert out.count("wrote ") == 1 and "epics_rig.py (it differs" in out


@pytest.mark.parametrize("folder", [".", "plans"])
def test_a_file_in_the_way_is_refused_before_anything_is_written(tmp_path, capsys, folder):
    (tmp_path / "plans").write_text("mine")
    assert main(["init", str(tmp_path / folder)]) == 1
    assert "is not a folder" in capsys.readouterr().err and os.listdir(tmp_path) == ["plans"]


def build_wheel(folder):
    """Build the sdist from a copy of the checkout, and the wheel from that sdist."""
    source = folder / "source"
    for name in ("alpha_ilc_bluesky", "devices", "plans"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    recent = any(
        int(d.version.split(".")[0]) >= 77 for d in importlib.metadata.distributions(name="setuptools")
    )
    command = [sys.executable, "-m", "build", *["--no-isolation"] * recent, "-o", folder, source]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout[-2000:] + built.stderr[-2000:]
    return next(folder.glob("*.whl"))


@pytest.mark.filterwarnings("ignore:.* is outside the 29 to 29 Hz learned")
def test_from_the_wheel_to_a_report_and_the_manuals_straight_scan(tmp_path, monkeypatch):
    installed, empty = tmp_path / "installed", tmp_path / "empty"
    with zipfile.ZipFile(build_wheel(tmp_path)) as wheel:
        wheel.extractall(installed)
    assert sorted(path.name.partition("-")[0] for path in installed.iterdir()) == ["alpha_ilc_bluesky"] * 2
    empty.mkdir()

    def python(*arguments):
        options = {
            "cwd": empty,
            "env": {**os.environ, "PYTHONPATH": str(installed)},
            "stdin": subprocess.DEVNULL,
        }
        done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done

    init = "from alpha_ilc_bluesky import cli; print(cli.__file__); cli.main(['init', 'site'])"
    assert python("-c", init).stdout.startswith(str(installed))
    assert contents(empty / "site") == PROFILE
    command = "commission site/devices/simulated_rig.py --stage x --frequencies 29"  # one speed is quicker
    done = python("-m", "alpha_ilc_bluesky", *command.split())
    assert "will walk up to" in done.stderr and "Learning, run" in done.stdout

    monkeypatch.chdir(empty)
    (snippet,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/commission.md").read_text("utf-8"), re.S)
    exec(snippet.replace("RE.subscribe(catalog)", ""), names := {})  # storing one more run costs seconds
    assert names["x"].flown.stored.ripple < 2e-9
    runs = find_runs(names["catalog"], stage="x", status="success")
    assert runs["kind"].tolist() == ["verify", "learn", "identify"]
    (report,) = empty.glob("*.html")
    assert report.name in done.stdout and all(uid in report.read_text("utf-8") for uid in runs["uid"])
