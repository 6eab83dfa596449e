"""``alpha-ilc commission``. test_init.py runs it from the wheel, into a real catalog."""

import builtins
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from alpha_ilc_bluesky import plans
from alpha_ilc_bluesky.catalog import NoLearnerError
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.cli.engine import Engine
from alpha_ilc_bluesky.core import Actuator, load_learner
from alpha_ilc_bluesky.devices import simulated_rig

RIG = """\
import builtins
from alpha_ilc_bluesky.core import Actuator
from alpha_ilc_bluesky.devices import simulated_rig

actuator = Actuator(h0=1e-8, slope=3e-7)
driver, sensor = simulated_rig({effects})
builtins.stepper = driver.stepper
{more}
"""
REAL = "driver.simulated.put(False)"
JAMMED = "end_stops=(2.4999e-3, 2.5001e-3)"  # the first check that moves fails, which is quick


@pytest.fixture
def commission(kept, monkeypatch):
    """Run the command on a simulated rig, and return its exit status and the stepper."""
    monkeypatch.setattr(builtins, "stepper", None, raising=False)

    def run(line="", effects="", more=""):
        Path("rig.py").write_text(RIG.format(effects=effects, more=more))
        return main(["commission", "rig.py", *line.split()]), builtins.stepper

    return run


@pytest.fixture
def terminal(monkeypatch):
    """Make standard input a pseudo-terminal, and return a function that types on it."""
    keyboard, screen = os.openpty()
    with open(screen) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield lambda text: os.write(keyboard, text.encode())
    os.close(keyboard)


@pytest.mark.parametrize("answer", ["no\n", "\n", "yes please, but later\n", "\x04"])
def test_real_hardware_stays_still_without_a_yes(commission, terminal, kept, capsys, answer):
    terminal(answer)
    status, stepper = commission(more=REAL)
    assert (status, stepper.walked, kept) == (1, 0, [])
    assert re.search(r"(?s)will walk up to \d+ µm.*Type yes.*Nothing has moved", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("line", "more", "asked"), [("", REAL, True), ("--yes", REAL, False), ("", "", False)]
)
def test_a_terminal_is_asked_only_about_real_hardware(commission, terminal, kept, capsys, line, more, asked):
    terminal("Yes\n")
    status, stepper = commission(line, JAMMED, more)
    assert status == 1 and stepper.walked and kept.plans() == ["check_devices"]
    assert ("Type yes" in capsys.readouterr().err) == asked


def test_it_keeps_to_the_distance_that_it_states(commission, kept, capsys, monkeypatch):
    """The sensor is reversed and late, the gain is off, and a script has nobody to ask."""
    monkeypatch.setattr("alpha_ilc_bluesky.report.write_report", lambda runs, path: path)
    status, stepper = commission("--frequencies 25 30", "gain=1.2, sensor_scale=-1, delay=5e-4", REAL)
    out, err = capsys.readouterr()
    assert status == 0, err
    back, forward = map(float, re.search(r"up to (\d+) µm backward and (\d+) µm forward", err).groups())
    assert 2.5e-3 - 1e-6 * back < stepper.extent[0] and stepper.extent[1] < 2.5e-3 + 1e-6 * forward
    assert kept.plans() == ["check_devices", "identify_actuator", "learn_waveforms", "verify_waveforms"]
    assert {doc["stage"] for name, doc in kept if name == "start"} == {"rig"}
    assert "27.5 Hz, learned tables" in out


def test_a_failed_run_keeps_to_the_travel_and_still_gets_a_report(commission, kept, capsys, monkeypatch):
    pages = {}
    monkeypatch.setattr(
        "alpha_ilc_bluesky.report.write_report", lambda runs, path: pages.update({path: runs})
    )

    def freeze(name):
        if name == "start" and kept.plans()[-1] == "learn_waveforms":
            builtins.stepper.fail("freeze", after=0.3)

    kept.hook, more = freeze, "travel = (-1, 1)"
    status, stepper = commission("--travel -4e-5 4e-5 -o page.html", "position=0", more)
    assert status == 1 and max(map(abs, stepper.extent)) < 4e-5
    assert "between the sensor positions -40.0 and 40.0 µm" in capsys.readouterr().err
    assert [(run.kind, run.status) for run in pages["page.html"]] == [
        ("learn", "fail"),
        ("identify", "success"),
    ]


@pytest.mark.parametrize(("document", "ending"), [("start", "abort"), ("stop", "success")])
def test_ctrl_c_ends_the_job_even_in_a_plan_with_no_checkpoint(commission, kept, document, ending):
    def press_twice(name):
        if name == document:
            os.kill(os.getpid(), signal.SIGINT)
            os.kill(os.getpid(), signal.SIGINT)

    kept.hook = press_twice
    status, _ = commission(effects="real_time=True")
    assert status == 130 and kept.plans() == ["check_devices"]
    assert kept.last("stop")["exit_status"] == ending


@pytest.mark.parametrize(
    ("line", "more", "message"),
    [
        ("", "actuator = Actuator(1e-8)", "rig.py:8: "),
        ("--frequencies 20 0", "", "--frequencies is 0"),
        ("--frequencies 20 400", "", "slews at"),
        ("--travel 1 -1", "", "low below high"),
        ("--travel 0 1e-3", "", "travel"),
        ("", "travel = (2.499e-3, 2.501e-3)", "travel"),
        ("", "travel = (2.499e-3, 2.6e-3)", "on each side"),
        ("--frequencies 20 0.0001", "", "samples"),
        ("-o page.doc", "", ".html"),
        ("-o no/page.html", "", "no folder"),
    ],
)
def test_a_mistake_is_one_line_before_anything_moves(commission, capsys, line, more, message):
    status, stepper = commission(line, more=more)
    last = capsys.readouterr().err.splitlines()[-1]
    assert status == 1 and last.startswith("alpha-ilc: ") and message in last
    assert stepper is None or not stepper.walked


def test_a_stage_is_verified_and_mended_with_its_stored_learner(commission, kept, monkeypatch, capsys):
    stored = []

    def latest_learner(catalog, **conditions):
        if not stored or conditions != {"stage": "rig", "simulated": True}:
            raise NoLearnerError
        return load_learner(stored[0])

    def verify(line="", effects="", more=""):
        Path("rig.py").write_text(RIG.format(effects=effects, more=more))
        return main(["verify", "rig.py", *line.split()]), "".join(capsys.readouterr())

    monkeypatch.setattr("alpha_ilc_bluesky.catalog.latest_learner", latest_learner)
    monkeypatch.setattr(
        "alpha_ilc_bluesky.report.write_report", lambda runs, path: [run.kind for run in runs]
    )
    plan = plans.commission(*simulated_rig(), Actuator(1e-8, 3e-7), frequencies=[30])
    stored.append(Engine()(plan).to_dict())
    status, said = verify()
    assert status == 0 and re.search(r"PASS.*than at the commissioning \(limit 1.00%\)", said)
    for line, more in (("--stage other", ""), ("--yes", REAL)):
        status, said = verify(line, more=more)
        assert (status, builtins.stepper.walks) == (1, 0) and "has no learner for the stage" in said
    status, said = verify(effects="gain=0.98")
    assert status == 3 and re.search(r"FAIL: step length.*the step is (1\.9|2\.0)\d% shorter", said)
    assert verify("--max-step-error 0.03 --max-ripple 5e-9", "gain=0.98")[0] == 0

    kept.clear()
    assert commission("--if-needed")[0] == 0 and kept.plans() == ["verify_stage"]
    assert commission("--if-needed", "gain=0.98")[0] == 0
    assert kept.plans()[1:] == ["verify_stage", "learn_waveforms", "verify_waveforms"]
    assert "The report is ['verify', 'learn']" in capsys.readouterr().out
