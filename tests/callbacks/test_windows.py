"""The plots in a Qt window, and in another process. Each needs a process of its own."""

import json
import os
import subprocess
import sys
import threading
import time

import pytest
from bluesky.callbacks.zmq import Publisher
from rigs import ACTUATOR, Documents, free_port

from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

QT = os.environ | {"MPLBACKEND": "qtagg", "QT_QPA_PLATFORM": "offscreen"}

SPY = """
import json, sys, threading, time
from matplotlib.backends.qt_compat import QtWidgets
application = QtWidgets.QApplication([])  # or matplotlib, finding no display, falls back to Agg
from alpha_ilc_bluesky.callbacks import LiveDashboard
from alpha_ilc_bluesky.callbacks.screen import Screen

dashboard, frames, paint = LiveDashboard(), [], Screen.paint

def spy(self):
    main = threading.current_thread() is threading.main_thread()
    frames.append([main, dashboard._axes[0].collections[1].get_offsets()[:, 1].tolist()])
    paint(self)

Screen.paint = spy
"""


@pytest.fixture(scope="module", autouse=True)
def needs_qt():
    if subprocess.run([sys.executable, "-c", "import PySide6.QtWidgets"], capture_output=True).returncode:
        pytest.skip("Qt cannot load: apt install libegl1 libgl1 libxkbcommon0 libdbus-1-3 libfontconfig1")


def test_qt_draws_during_the_run_on_the_main_thread_only_and_skips_frames():
    script = f"""{SPY}
from bluesky import RunEngine
from alpha_ilc_bluesky.core import Actuator, AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

rig, learner = simulated_rig(real_time=True), AlphaILC(Actuator(1e-8, 3e-7))
RunEngine()(learn_waveforms(*rig, [30] * 90, learner), dashboard)
print(json.dumps(frames))
"""
    done = subprocess.run([sys.executable, "-c", script], env=QT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    frames = json.loads(done.stdout)
    assert all(main for main, _ in frames)
    assert 1 < len(frames) < 90 and len(frames[0][1]) < len(frames[-1][1]) == 90


def test_another_process_plots_over_zmq(RE):
    ports = free_port(), free_port()
    script = f"""{SPY}
from bluesky.callbacks.zmq import Proxy, RemoteDispatcher

proxy = Proxy(*(f"tcp://127.0.0.1:{{port}}" for port in {ports}))
threading.Thread(target=proxy.start, daemon=True).start()
dispatcher, ended = RemoteDispatcher("127.0.0.1:{ports[1]}"), threading.Event()
dispatcher.subscribe(dashboard)
dispatcher.subscribe(lambda *_: print("listening", flush=True), "resource")
dispatcher.subscribe(lambda *_: ended.set(), "stop")
threading.Thread(target=dispatcher.start, daemon=True).start()
dashboard.figure
while not ended.is_set():
    QtWidgets.QApplication.processEvents()
    time.sleep(0.01)
QtWidgets.QApplication.processEvents()
print(json.dumps(frames), flush=True)
import os; os._exit(0)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], env=QT, stdout=subprocess.PIPE, text=True
    ) as viewer:
        try:
            publisher, documents = Publisher(f"127.0.0.1:{ports[0]}"), Documents()
            listening = threading.Thread(target=viewer.stdout.readline, daemon=True)
            listening.start()
            while listening.is_alive():  # ZMQ drops what is sent before the other end has joined
                publisher("resource", {})
                time.sleep(0.2)
            RE(learn_waveforms(*simulated_rig(), [30] * 5, AlphaILC(ACTUATOR)), [publisher, documents])
            frames = json.loads(viewer.communicate(timeout=60)[0].splitlines()[-1])
            publisher.close()
        finally:
            viewer.kill()
    assert frames[-1] == [True, pytest.approx(documents.column("ilc_rms") * 1e9)]
