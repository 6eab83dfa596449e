"""The ready-made experiments in plans/."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
from rigs import ACTUATOR, ROOT, SCHEDULE, Documents, ripple

from alpha_ilc_bluesky.catalog import find_runs, open_catalog
from alpha_ilc_bluesky.devices import simulated_rig


def script(name, *arguments, cwd):
    command = [sys.executable, ROOT / "plans" / name, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200)


def test_the_papers_experiment(RE):
    plan, documents = runpy.run_path(str(ROOT / "plans/paper.py"))["paper_experiment"], Documents()
    RE(plan(*simulated_rig(), ACTUATOR), documents)
    assert documents.column("ilc_frequency").tolist() == SCHEDULE
    assert documents.column("ilc_rms")[0] >= 35 * documents.column("ilc_rms")[15]


def test_commissioning_a_reversed_delayed_rig_of_unknown_gain(RE):
    driver, sensor = simulated_rig("harsh", delay=1e-3, sensor_scale=-1)
    places = []
    driver.angle.subscribe(lambda **_: places.append(driver.stepper.position), run=False)
    plan = runpy.run_path(str(ROOT / "plans/commission.py"))["commission"]
    learner = RE(plan(driver, sensor, ACTUATOR)).plan_result
    for frequency in (24, 34, -24, -34):
        assert ripple(driver.stepper, learner, frequency) < 1e-9
    assert np.ptp(places) <= 31 * ACTUATOR.step_length


def test_commissioning_from_the_shell_stores_three_runs(tmp_path):
    done = script("commission.py", "--stage", "y", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = find_runs(open_catalog(tmp_path / "alpha-ilc-runs", create=False), stage="y", status="success")
    assert runs["kind"].tolist() == ["verify", "learn", "identify"]


@pytest.mark.parametrize(("text", "message"), [(None, "No such file"), ("driver = 1", "defines no sensor")])
def test_a_bad_rig_file_gets_one_line(tmp_path, text, message):
    if text:
        (tmp_path / "rig.py").write_text(text)
    done = script("paper.py", "rig.py", cwd=tmp_path)
    assert done.returncode == 1 and message in done.stderr and done.stderr.count("\n") == 1
    assert not (tmp_path / "alpha-ilc-runs").exists()
