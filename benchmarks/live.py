"""What the live dashboard costs a run in real time."""

import contextlib
import io
import logging
import os
import time
from collections.abc import Callable
from typing import Any

from common import ACTUATOR

from alpha_ilc_bluesky.cli.epics_rig import epics_rig
from alpha_ilc_bluesky.core import AdaptiveILC


def main() -> None:
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    logging.disable(logging.WARNING)
    with epics_rig("paper", 0) as over_epics:  # before Bluesky loads Channel Access
        import matplotlib.pyplot as plt
        from bluesky import RunEngine
        from PySide6.QtWidgets import QApplication

        from alpha_ilc_bluesky.callbacks import LiveDashboard
        from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
        from alpha_ilc_bluesky.plans import fly_grid, learn_waveforms

        application = QApplication([])
        plt.switch_backend("qtagg")
        engine = RunEngine()

        def seconds(plan: Any, subscribers: list[Any]) -> float:
            began = time.perf_counter()
            with contextlib.redirect_stdout(io.StringIO()):
                engine(plan, subscribers)
            application.processEvents()
            elapsed = time.perf_counter() - began
            plt.close("all")
            return elapsed

        def trials(rig: Any) -> Any:
            return learn_waveforms(*rig, [30] * 60, AdaptiveILC(ACTUATOR))

        def image() -> Any:
            rigs = {name: simulated_rig(real_time=True, name=name) for name in "xy"}
            x, y = (PiezoStepperMotor(*rigs[n], AdaptiveILC(ACTUATOR), name=n, egu="um") for n in "xy")
            return fly_grid([SimulatedDetector(x, y)], y, 2500, 2501, 10, x, 2500, 2510, 100, dwell=2e-3)

        plans: dict[str, Callable[[], Any]] = {
            "60 trials at 30 Hz": lambda: trials(simulated_rig(real_time=True)),
            "the same over EPICS": lambda: trials(over_epics),
            "10 × 100 pixels of 2 ms": image,
        }
        print("## Live plots\n\nSeconds for a simulated run, without and with `LiveDashboard` under Qt.\n")
        print("| run | without | with |\n|---|---|---|")
        for name, plan in plans.items():
            print(
                f"| {name} | {seconds(plan(), []):.1f} | {seconds(plan(), [LiveDashboard()]):.1f} |",
                flush=True,
            )
        print()


if __name__ == "__main__":
    main()
