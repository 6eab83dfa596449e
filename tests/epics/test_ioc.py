"""The IOC as a program, the demo's rig, and the site files."""

import json
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from rigs import ACTUATOR

from alpha_ilc_bluesky.callbacks import LiveTrials
from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.ioc import simulated_ioc
from alpha_ilc_bluesky.ioc.process import RunningIoc
from alpha_ilc_bluesky.ioc.settings import DATABASE, server_environment
from alpha_ilc_bluesky.plans import learn_waveforms

SITE = Path(__file__).parents[2] / "devices"
COMMAND = [sys.executable, "-c", "import sys; from alpha_ilc_bluesky.cli import main; sys.exit(main())"]


def test_the_printed_database_is_the_one_that_is_served(capsys):
    assert main(["ioc", "--print-database"]) == 0
    assert capsys.readouterr().out == DATABASE.read_text()


def test_the_rig_file_learns_on_the_command_with_its_defaults(RE, documents, kept):
    RE.subscribe(LiveTrials((lines := []).append))
    with RunningIoc([*COMMAND, "ioc", "--port"], "ALPHA:") as ioc:
        listening = psutil.Process(ioc.process.pid).net_connections()
        assert {link.laddr.ip for link in listening if link.laddr.port == ioc.port} == {"127.0.0.1"}
        assert [link.laddr.port for link in listening if link.status == "LISTEN"] == [ioc.port]
        rig = runpy.run_path(str(SITE / "epics_rig.py"))
        RE(learn_waveforms(kept(rig["driver"]), kept(rig["sensor"]), [30] * 3, AlphaILC(ACTUATOR)))
        ioc.process.send_signal(signal.SIGINT)
        assert ioc.process.wait(30) == 0
    first, _, last = (doc["data"]["ilc_rms"] for name, doc in documents if name == "event")
    assert last < first / 5
    assert lines[0].endswith("(simulated)")


def test_the_demo_over_channel_access(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ALPHA_ILC_CATALOG", raising=False)
    assert main(["demo", "--epics", "--json"]) == 0
    printed = capfd.readouterr()
    rms = json.loads(printed.out)["rms"]
    assert rms[0] / rms[15] >= 35
    assert "CA.Client.Exception" not in printed.err


def test_the_ioc_ends_with_its_block():
    with pytest.raises(KeyError), simulated_ioc() as ioc:
        raise KeyError
    assert ioc.process.poll() is not None


def test_the_ioc_ends_when_its_parent_is_killed():
    script = """
from alpha_ilc_bluesky.ioc import simulated_ioc
with simulated_ioc() as ioc:
    print(ioc.process.pid, flush=True)
    input()
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    assert not psutil.wait_procs([child], timeout=30)[1]


def test_an_ioc_that_cannot_start_says_why():
    with (
        pytest.raises(RuntimeError, match="the IOC did not start: no such board"),
        RunningIoc([sys.executable, "-c", "exit('no such board')"], "X:"),
    ):
        pass


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--rig", "rough"], "no preset 'rough'"),
        (["--prefix", "a b"], "prefix 'a b' must be"),
        (["--gain", "0"], "gain is 0; it must be above zero"),
        (["--table-size", "1"], "table_size is 1"),
        (["--port", "80"], "a port from 5001 to 65535, not 80"),
        (["--interface", "everywhere"], "interface must be an IPv4 address"),
    ],
)
def test_a_mistake_gets_one_line(capsys, arguments, message):
    assert main(["ioc", *arguments]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_port_in_use_is_refused(capsys):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        assert main(["ioc", "--port", str(port)]) != 0
    assert f"cannot listen on 127.0.0.1:{port}" in capsys.readouterr().err


def test_without_softioc_the_extra_is_named(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "softioc", None)
    assert main(["ioc"]) != 0
    assert 'pip install "alpha-ilc-bluesky[ioc]"' in capsys.readouterr().err


def test_on_loopback_the_beacons_stay_there_too():
    environment = server_environment("127.0.0.1", 5064)
    assert environment["EPICS_CAS_INTF_ADDR_LIST"] == environment["EPICS_CAS_BEACON_ADDR_LIST"] == "127.0.0.1"
    assert environment["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] == environment["EPICS_CA_AUTO_ADDR_LIST"] == "NO"
