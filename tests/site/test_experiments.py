"""The ready-made experiments in plans/."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from rigs import ACTUATOR, ROOT, SCHEDULE, Documents, ripple

from alpha_ilc_bluesky.catalog import CatalogError, load_run, open_catalog
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

RIG = """\
from alpha_ilc_bluesky.devices import simulated_rig
from rigs import ACTUATOR as actuator

driver, sensor = simulated_rig()
"""


@pytest.fixture
def script(kept, monkeypatch):
    """Run a file as ``python plans/NAME`` does."""
    monkeypatch.syspath_prepend(ROOT / "plans")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "plans" / name), run_name="__main__")

    yield run
    sys.modules.pop("launch", None)


def test_the_papers_experiment(RE):
    plan, documents = runpy.run_path(str(ROOT / "plans/paper.py"))["paper_experiment"], Documents()
    RE(plan(*simulated_rig(), ACTUATOR), documents)
    assert documents.column("ilc_frequency").tolist() == SCHEDULE
    assert documents.column("ilc_rms")[0] >= 35 * documents.column("ilc_rms")[15]


def test_commissioning_a_reversed_delayed_rig_of_unknown_gain(script, kept, monkeypatch):
    driver, sensor = simulated_rig("harsh", delay=1e-3, sensor_scale=-1)
    monkeypatch.setattr("alpha_ilc_bluesky.devices.simulated_rig", lambda *_, **__: (driver, sensor))
    script("commission.py", "--stage", "y")
    assert kept.plans() == ["identify_actuator", "learn_waveforms", "verify_waveforms"]
    starts = [index for index, (name, doc) in enumerate(kept) if name == "start" and doc["stage"] == "y"]
    learner = load_run(kept[starts[2] :]).learner
    for frequency in (24, 34, -24, -34):
        assert ripple(driver.stepper, learner, frequency) < 1e-9
    assert np.ptp(driver.stepper.extent) <= 31 * ACTUATOR.step_length


def test_unplugged_walks_say_what_to_expect_and_end_if_the_stage_moves(RE, capsys):
    plan = runpy.run_path(str(ROOT / "plans/unplugged.py"))["walk_unplugged"]
    driver, sensor = simulated_rig(end_stops=(2.4999e-3, 2.5001e-3))
    RE(plan(driver, sensor, ACTUATOR, rounds=2))
    assert driver.stepper.walked == pytest.approx(2.2)
    assert "output 2, clamp2: 0.0 to 150.0 V" in capsys.readouterr().out
    driver, sensor = simulated_rig()
    with pytest.raises(RuntimeError, match="plugged in"):
        RE(plan(driver, sensor, ACTUATOR))
    assert driver.stepper.walked == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("driver = 1", "defines no sensor"),
        (f"{RIG}travel = (0, 1e-3)", "outside the travel"),
    ],
)
def test_a_bad_rig_file_gets_one_line(script, capsys, text, message):
    if text:
        Path("rig.py").write_text(text)
    with pytest.raises(SystemExit, match="1"):
        script("paper.py", "rig.py")
    assert message in (err := capsys.readouterr().err) and err.count("\n") == 1


def test_the_queue_gives_real_hardware_no_learner_from_the_simulator(RE, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "plans")
    (tmp_path / "rig.py").write_text(RIG)
    monkeypatch.setenv("ALPHA_ILC_RIG", str(tmp_path / "rig.py"))
    monkeypatch.setenv("ALPHA_ILC_CATALOG", str(tmp_path / "runs"))
    RE(
        learn_waveforms(*simulated_rig(), [30], AlphaILC(ACTUATOR), md={"stage": "x"}),
        open_catalog(tmp_path / "runs"),
    )
    names = runpy.run_path(str(ROOT / "plans/queue_startup.py"))
    del sys.modules["launch"], sys.modules["paper"]
    names["driver"].simulated.put(False)
    with pytest.raises(CatalogError, match=r"no successful learning run.*simulated=False"):
        RE(names["use_latest_waveforms"]("x"))
    assert names["motor"].learner.updates == 0
    names["driver"].simulated.put(True)
    RE(names["use_latest_waveforms"]("x"))
    assert names["motor"].learner.updates == 1
