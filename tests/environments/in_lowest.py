"""At the lowest versions that pyproject.toml allows."""

import importlib
import os
import subprocess
import sys
import tomllib
from importlib.metadata import version

from catalog.recording import stored_copy
from packaging.requirements import Requirement
from packaging.version import Version
from rigs import ROOT

from alpha_ilc_bluesky.catalog import open_catalog


def test_each_dependency_has_a_lower_bound_and_is_installed_at_it():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        text for extra, texts in project["optional-dependencies"].items() if extra != "dev" for text in texts
    ]
    bounds = {
        wanted.name: [Version(spec.version) for spec in wanted.specifier if spec.operator == ">="]
        for wanted in map(Requirement, project["dependencies"] + extras)
    }
    bounds["databroker"] = [Version("2.0.2")]
    assert {name: [Version(version(name))] for name in bounds} == bounds


def test_the_extras_load():
    for name in ("nidaqmx", "scanspec.specs", "bluesky.callbacks.zmq"):
        importlib.import_module(name)
    window = "from matplotlib.backends.qt_compat import QtWidgets; QtWidgets.QApplication([])"
    for script in (window, "import alpha_ilc_bluesky.ioc.server"):
        subprocess.run(
            [sys.executable, "-c", script], env=os.environ | {"QT_QPA_PLATFORM": "offscreen"}, check=True
        )


def test_databroker_2_reads_a_folder(tmp_path):
    assert list(open_catalog(stored_copy(tmp_path)).db[-1].table()["ilc_accepted"]).count(True) == 3
