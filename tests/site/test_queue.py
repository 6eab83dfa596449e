"""The start-up file under a real queue server."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from bluesky_queueserver.manager.comms import zmq_single_request
from rigs import ROOT, free_port

from alpha_ilc_bluesky.catalog import find_runs, load_run, open_catalog
from alpha_ilc_bluesky.plans import __all__ as exported

pytestmark = pytest.mark.skipif(
    not shutil.which("redis-server"), reason="the queue server needs Redis: apt install redis-server"
)

ACTUATOR = {"h0": 1e-8, "slope": 3e-7}
LEARNER = {"kind": "AlphaILC", "actuator": ACTUATOR}


class Queue:
    def __init__(self, address, log):
        self.address, self.log = address, log

    def ask(self, method, **params):
        return zmq_single_request(method, params, timeout=2000, zmq_server_address=self.address)[0] or {}

    def until(self, **wanted):
        deadline = time.monotonic() + 120
        while not wanted.items() <= self.ask("status").items():
            assert time.monotonic() < deadline, self.log.read_text()[-3000:]
            time.sleep(0.2)

    def add(self, name, *args, **kwargs):
        item = {"item_type": "plan", "name": name, "args": args, "kwargs": kwargs}
        return self.ask("queue_item_add", item=item, user="test", user_group="primary")

    def run(self):
        """Run the queue, and return each plan's result."""
        self.ask("history_clear")
        assert self.ask("queue_start")["success"]
        self.until(manager_state="idle")
        return [item["result"] for item in self.ask("history_get")["items"]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("queue")


@pytest.fixture(scope="module")
def queue(folder):
    port, log = free_port(), folder / "log"
    queue = Queue(f"tcp://127.0.0.1:{free_port()}", log)
    commands = [
        ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""],
        [
            Path(sys.executable).with_name("start-re-manager"),
            *("--startup-script", ROOT / "plans/queue_startup.py"),
            *("--user-group-permissions", ROOT / "plans/user_group_permissions.yaml"),
            *("--existing-plans-devices", folder / "existing.yaml"),
            *("--redis-addr", f"127.0.0.1:{port}", "--zmq-control-addr", queue.address),
            *("--zmq-info-addr", f"tcp://127.0.0.1:{free_port()}"),
        ],
    ]
    with log.open("w") as out:
        started = [
            subprocess.Popen(command, cwd=folder, stdout=out, stderr=out, start_new_session=True)
            for command in commands
        ]
    try:
        queue.until(manager_state="idle")
        assert queue.ask("environment_open")["success"]
        queue.until(manager_state="idle", worker_environment_exists=True)
        while "learn_waveforms" not in queue.ask("plans_allowed", user_group="primary")["plans_allowed"]:
            time.sleep(0.2)
        yield queue
    finally:
        for process in reversed(started):
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def test_a_run_submitted_as_json_arrives_in_the_catalog_and_moves_the_motor(queue, folder):
    md = {"stage": "motor"}  # the name of a device, which must stay text
    assert queue.add("learn_waveforms", "driver", "sensor", [30] * 5 + [[30, 35]], LEARNER, md=md)["success"]
    assert queue.add("use_latest_waveforms", "motor")["success"]
    assert queue.add("rel_scan", [], "motor", 0, 1e-6, 2)["success"]
    results = queue.run()
    assert [result["exit_status"] for result in results] == ["completed"] * 3, results
    (uid,) = results[0]["run_uids"]
    catalog = open_catalog(folder / "alpha-ilc-runs", create=False)
    assert find_runs(catalog, stage="motor")["uid"].tolist() == [uid]
    rms = load_run(catalog, uid).history["ilc_rms"]
    assert rms.iloc[4] < rms.iloc[0] / 20
    assert catalog.db[-1].config_data("motor")["primary"][0]["motor_learning_run"] == uid


def test_every_other_plan_passes_validation_takes_md_and_runs(queue, folder):
    learner = load_run(ROOT / "tests/data/format1/AdaptiveILC.msgpack").learner.to_dict()
    arguments = {
        "check_devices": [ACTUATOR],
        "identify_actuator": [ACTUATOR],
        "verify_waveforms": [[30], learner],
    }
    offered = set(queue.ask("plans_allowed", user_group="primary")["plans_allowed"])
    not_json = {"prepare_learning", "prepare_flying", "fly_spec"}  # two stubs, and a plan that takes a Spec
    assert offered >= {name for name in exported if name.islower()} - not_json
    for name, rest in arguments.items():
        reply = queue.add(name, "driver", "sensor", *rest, md={"stage": name})
        assert reply["success"], reply
    results = queue.run()
    assert [result["exit_status"] for result in results] == ["completed"] * 3, results
    db = open_catalog(folder / "alpha-ilc-runs", create=False).db
    assert [db[result["run_uids"][0]].start["stage"] for result in results] == list(arguments)
    assert queue.add("paper_experiment", md={"stage": "x"})["success"]
    queue.ask("queue_clear")


def test_a_stage_is_commissioned_and_then_flies_straight(queue, folder):
    line = (2.55e-3, 2.56e-3, 5.6e-5)
    assert queue.add("commission", frequencies=[30], md={"stage": "y"})["success"]
    assert queue.add("fly_scan", ["sensor"], "motor", *line, lines=2, snake=True, learn=True)["success"]
    results = queue.run()
    assert [result["exit_status"] for result in results] == ["completed"] * 2, results
    assert len(results[0]["run_uids"]) == 3
    flown = load_run(open_catalog(folder / "alpha-ilc-runs", create=False), results[1]["run_uids"][0])
    assert [line.speed for line in flown.lines] == pytest.approx([5.6e-5, -5.6e-5], rel=2e-3)
    assert all(line.taught and line.ripple < 2e-9 for line in flown.lines)  # 1 nm of it is the sensor's noise


def test_two_axes_take_an_image_after_a_verification(queue, folder):
    grid = ["slow_motor", 2.5e-3, 2.501e-3, 2, "motor", 2.55e-3, 2.553e-3, 12]
    assert queue.add("verify_stage", md={"stage": "y"})["success"]
    assert queue.add("fly_grid", ["detector"], *grid, dwell=5e-3, rehearsal=0)["success"]
    assert queue.add("commission_if_needed", axis="third")["success"]
    verified, flown, refused = queue.run()
    queue.ask("queue_clear")
    assert [verified["exit_status"], flown["exit_status"]] == ["completed"] * 2, (verified, flown)
    assert "choose from ['motor', 'slow_motor']" in refused["msg"]
    image = load_run(open_catalog(folder / "alpha-ilc-runs", create=False), flown["run_uids"][0]).image()
    assert image.channel == "detector_counts" and image.shape == (2, 12) and image.data.min() > 4000


def test_a_bad_request_says_why(queue):
    assert not queue.add("learn_waveforms", "driver", "sensor", [30], LEARNER, stepz=2)["success"]
    assert queue.add("learn_waveforms", "driver", "sensor", [30, 0], LEARNER)["success"]
    (result,) = queue.run()
    assert result["exit_status"] == "failed" and "frequencies[1] is 0 Hz" in result["msg"]
    queue.ask("queue_clear")
