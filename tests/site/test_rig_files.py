"""Rig files: those that we ship, and the one line that a mistake in one gets."""

import ast
import runpy

import pytest
from rigs import ROOT

from alpha_ilc_bluesky import core
from alpha_ilc_bluesky.cli import load_rig

GOOD = """\
from alpha_ilc_bluesky.core import Actuator
from alpha_ilc_bluesky.devices import simulated_rig

actuator = Actuator(h0=1e-8, slope=3e-7)
driver, sensor = simulated_rig()
travel = (2.4e-3, 2.6e-3)  # ±100 µm
"""


def settings(name):
    """Return a shipped file's actuator and limits, without connecting its devices."""
    tree = ast.parse((ROOT / "devices" / name).read_text("utf-8"))
    calls = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Call)]
    wanted = ("Actuator", "DriveLimits")
    return [eval(next(call for call in calls if call.startswith(kind)), vars(core).copy()) for kind in wanted]


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("nexact_rig.py", -10, 45), ("piezo_legs_rig.py", 0, 48), ("simulated_four_phase_rig.py", -10, 45)],
)
def test_the_four_phase_files_fit_their_motors_with_room_to_learn(name, low, high):
    actuator, limits = settings(name)
    tables = core.standard_waveforms(actuator)
    clamps, shears = tables.tables[:2], abs(tables.tables[2:])
    assert limits.phases == ((low, high),) * 4
    assert (clamps - 2 * shears).min() > low and (clamps + 2 * shears).max() < high
    limits.check(tables, 100)


@pytest.mark.parametrize(
    "content",
    [
        GOOD.encode(),
        GOOD.encode("utf-8-sig"),
        GOOD.replace("\n", "\r\n").encode(),
        b"# coding: cp1252\n" + GOOD.encode("cp1252"),
    ],
    ids=["plain", "marked", "windows", "declared"],
)
def test_a_good_file_loads(tmp_path, content):
    (tmp_path / "rig.py").write_bytes(content)
    rig = load_rig(tmp_path / "rig.py")
    assert rig.actuator == core.Actuator(1e-8, 3e-7) and rig.travel == (2.4e-3, 2.6e-3)
    assert (rig.driver.name, rig.sensor.name) == ("piezo_driver", "piezo_sensor")
    assert runpy.run_path(str(ROOT / "plans/launch.py"))["load_rig"](tmp_path / "rig.py")[2] == rig.actuator


@pytest.mark.parametrize(
    ("right", "wrong", "line", "message"),
    [
        ("3e-7)", "3e-7", 4, "never closed"),
        ("rig()", "rig(“paper”)", 5, "invalid character"),
        ("import simulated_rig", "import sim_rig", 2, "ImportError: cannot import name 'sim_rig'"),
        ("= Actuator", "= Actuater", 4, "name 'Actuater' is not defined"),
        ("h0=1e-8", "h0=-1e-8", 4, "h0 is -1e-08"),
        ("h0=1e-8", "ho=1e-8", 4, "unexpected keyword argument 'ho'"),
        ("h0=1e-8", "h0=1e-9", 4, "shear1 reaches .* lower the slope to 18%"),
        ("Actuator(h0=1e-8, slope=3e-7)", "1e-8", 4, "actuator"),
        ("driver, sensor", "sensor, driver", 5, "cannot be the driver"),
        ("driver, sensor", "driver, encoder", 6, "defines no sensor"),
        ("travel =", "sensor = None\ntravel =", 6, "cannot be the sensor"),
        ("(2.4e-3, 2.6e-3)", "(2.6e-3, 2.4e-3)", 6, "low below high"),
        (
            "travel =",
            "def f():\n    raise SystemExit('no\\nway')\n\n\ntravel = f() or",
            7,
            "SystemExit: no way",
        ),
        ("travel =", "return", 6, "outside function"),
    ],
)
def test_a_mistake_is_one_line_with_the_file_and_the_line(tmp_path, monkeypatch, right, wrong, line, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.py").write_text(GOOD.replace(right, wrong), "utf-8")
    with pytest.raises(ValueError, match=rf"\Arig\.py:{line}: .*{message}.*\Z"):
        load_rig("rig.py")


@pytest.mark.parametrize(("encoding", "line"), [("utf-16", 1), ("cp1252", 6)])
def test_another_encoding_is_named(tmp_path, encoding, line):
    (tmp_path / "rig.py").write_text(GOOD, encoding)
    with pytest.raises(ValueError, match=rf"rig\.py:{line}: .*save .* as UTF-8"):
        load_rig(tmp_path / "rig.py")
