"""Commission, fly and stop the walker through the tests' imitations of an NI board and of measComp."""

import contextlib
import io
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from common import ACTUATOR, table

from alpha_ilc_bluesky.core import DriveLimits
from alpha_ilc_bluesky.ioc.process import RunningIoc
from alpha_ilc_bluesky.sim import SimulatedStepper

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

UNTRAINED = (24, 33, -24, -33)
TRAVEL = (-38e-6, 38e-6)


def row(driver: Any, sensor: Any, position: Callable[[], float], hurry: Callable[[bool], None]) -> list[str]:
    """Measure one rig. ``position`` is the true one, and ``hurry`` shortens the waits of commissioning."""
    from bluesky import RunEngine

    from alpha_ilc_bluesky.catalog import load_run
    from alpha_ilc_bluesky.devices import PiezoStepperMotor
    from alpha_ilc_bluesky.plans import commission, fly_scan

    engine, judge, documents = RunEngine(call_returns_result=True), SimulatedStepper("walker"), []
    hurry(True)
    with contextlib.redirect_stdout(io.StringIO()):
        learner = engine(commission(driver, sensor, ACTUATOR, travel=TRAVEL)).plan_result
    hurry(False)
    judge.position = position()
    ripple = max(judge.true_ripple(learner.waveforms(f), f) for f in UNTRAINED)

    motor = PiezoStepperMotor(driver, sensor, learner, name="x", limits=TRAVEL)
    engine(fly_scan([], motor, -5e-6, 5e-6, 2e-5, lines=12, snake=True), lambda *pair: documents.append(pair))
    lines = load_run(documents).lines
    error = max(line.position_error for line in lines[10:])
    period = np.median(np.diff([line.began for line in lines]))

    motor.move(-30e-6)
    motor.set(30e-6)
    while (start := position()) < -25e-6:
        time.sleep(0.001)
    motor.stop(success=True)
    time.sleep(1.5)
    return [
        f"{1e9 * ripple:.2g}",
        f"{1e9 * error:.2g}",
        f"{0.5 / period:.0%}",
        f"{1e6 * (position() - start):.2g}",
    ]


def on_ni() -> list[str]:
    from ni.board import Board, devices_on
    from sampled import SampledStage

    board = Board(SampledStage("walker", position=0))

    def position() -> float:
        with board.lock:
            board.catch_up()
            return board.stage.position

    with patch("nidaqmx.utils._select_interpreter", lambda *_: board):
        return row(*devices_on(board), position, lambda hurry: setattr(board, "real_time", not hurry))


def on_meascomp() -> list[str]:
    bench = json.dumps({"S": {"preset": "walker", "points": 300_000}})
    with RunningIoc([sys.executable, str(TESTS / "epics" / "meascomp_ioc.py"), bench], ""):
        # Only now: Channel Access reads its address list when ophyd is imported.
        from ophyd import EpicsSignal

        from alpha_ilc_bluesky.devices import MeasCompDriver, MeasCompSensor

        names = "B:Ai1Range", "A:PollSleepMS", "B:PollSleepMS", "Sim:position", "Sim:hurry"
        *settings, position, hurry = signals = [
            EpicsSignal(f"S{name}", connection_timeout=20) for name in names
        ]
        for signal, value in zip(settings, (0, 10, 10), strict=True):
            signal.put(value, wait=True)
        limits = DriveLimits((-150, 150), (0, 150), 5e5)
        driver = MeasCompDriver("SA:", "SB:", name="driver", drive_limits=limits, gain=16)
        sensor = MeasCompSensor("SB:", name="sensor", driver=driver, scale=4e-6)
        cells = row(driver, sensor, position.get, lambda on: hurry.put(int(on), wait=True))
        for device in (*signals, driver, sensor):
            device.destroy()
        time.sleep(0.2)  # for the client to close its circuit
    return cells


if __name__ == "__main__":
    print(
        "\n## Through the boards\n\n"
        "The simulated `walker`, one seed, behind imitations of the boards with 16-bit outputs. The true\n"
        "ripple is the worst of ±24 and ±33 Hz, after `commission`. Lines are 10 µm at 20 µm/s;\n"
        "their error includes the sensor's 1 nm of noise. The stop comes 5 µm into a 60 µm move at 57 µm/s."
    )
    table(
        "Boards",
        [
            "board",
            "ripple, nm",
            "error of lines 11 and 12, nm",
            "time inside the line",
            "travel after stop, µm",
        ],
        [["measComp", *on_meascomp()], ["NI, with an encoder", *on_ni()]],
    )
