"""A real-time run at 30 Hz with the journal and the dashboard on, against its pure walking time."""

import os
import tempfile
import time
from typing import Any

import numpy as np
from common import ACTUATOR, table

from alpha_ilc_bluesky.cli.epics_rig import epics_rig
from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC


def main() -> None:
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    with epics_rig("paper", 0) as over_epics, tempfile.TemporaryDirectory() as folder:
        import matplotlib.pyplot as plt
        from bluesky import RunEngine
        from PySide6.QtWidgets import QApplication

        from alpha_ilc_bluesky.callbacks import LiveDashboard
        from alpha_ilc_bluesky.catalog import open_catalog
        from alpha_ilc_bluesky.devices import simulated_rig
        from alpha_ilc_bluesky.plans import learn_waveforms

        application = QApplication([])
        plt.switch_backend("qtagg")
        catalog, engine = open_catalog(folder), RunEngine()
        engine.subscribe(lambda name, document: name == "stop" or catalog(name, document))  # no ingest

        def ratio(rig: Any, law: Any, count: int) -> float:
            """Time the whole call, from before the checks and the new window until its last frame."""
            plan, began = learn_waveforms(*rig, [30] * count, law(ACTUATOR)), time.perf_counter()
            engine(plan, LiveDashboard())
            application.processEvents()
            seconds = time.perf_counter() - began
            plt.close("all")
            return seconds / (count / 30)

        rows = []
        for name, rig in (("in process", simulated_rig(real_time=True)), ("Channel Access", over_epics)):
            for law in (AlphaILC, AdaptiveILC):
                ratios = (np.median([ratio(rig, law, count) for _ in range(5)]) for count in (24, 120))
                rows.append((name, f"`{law.__name__}`", *(f"{value:.2f}" for value in ratios)))
        title = f"A run's time over its walking time, under Qt ({application.platformName()})"
        table(title, ["devices", "law", "24 steps", "120 steps"], rows)


if __name__ == "__main__":
    main()
