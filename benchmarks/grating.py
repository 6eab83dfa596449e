"""Image a simulated grating on the fly, with standard and with learned tables. Give the picture's path.

The stage is the preset `mirror`. Each pixel is what a point detector collects in its own share of the line's
time, at the stage's true positions; it is drawn where a constant speed would have put it.
"""

import contextlib
import io
import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from bluesky import RunEngine
from common import ACTUATOR

from alpha_ilc_bluesky.core import AdaptiveILC, Learner
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import commission, fly_scan
from alpha_ilc_bluesky.sim import Motion
from alpha_ilc_bluesky.values import Array

START, WIDTH, HEIGHT, SPEED = 2.5e-3, 6e-6, 3e-6, 60e-6
LINES, PIXELS, LOOKS = 100, 400, 4  # looks at the stage within one pixel's exposure
PITCH, TILT, EDGE = 500e-9, np.radians(40), 12e-9

RE = RunEngine(call_returns_result=True)


def transmission(x: Array, y: Array) -> Array:
    across = x * np.cos(TILT) + y * np.sin(TILT)
    return 0.5 + 0.5 * np.tanh(np.sin(2 * np.pi * across / PITCH) * PITCH / (2 * np.pi * EDGE))


def true_paths(learner: Learner) -> Array:
    """Fly the raster. Return where the stage was, from the lines' start, at even times along each."""
    driver, sensor = simulated_rig("mirror")
    motions: list[Motion] = []
    paths, wire = [], driver.on_motion

    def keep(motion: Motion) -> None:
        motions[:] = [motion]
        wire(motion)

    def expose(name: str, document: Any) -> None:
        if name == "event" and "ilc_window_end" in (line := document["data"]):
            times = np.linspace(line["ilc_window_start"], line["ilc_window_end"], PIXELS * LOOKS)
            paths.append(motions[0].position(times) - START)

    driver.on_motion = keep
    motor = PiezoStepperMotor(driver, sensor, learner, name="x")
    RE(fly_scan([], motor, START, START + WIDTH, SPEED, lines=LINES), expose)
    return np.array(paths)


def main(path: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        learner = RE(commission(*simulated_rig("mirror"), ACTUATOR)).plan_result
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), sharey=True, layout="constrained")
    rows, along = np.linspace(0, HEIGHT, LINES)[:, None], np.linspace(0, WIDTH, PIXELS * LOOKS)
    for ax, name, tables in zip(
        axes, ("Standard", "Learned"), (AdaptiveILC(learner.actuator), learner), strict=True
    ):
        paths = true_paths(tables)
        ripple = np.median([np.std(x - np.polyval(np.polyfit(along, x, 1), along)) for x in paths])
        image = transmission(paths, rows).reshape(LINES, PIXELS, LOOKS).mean(axis=2)
        ax.imshow(
            image, cmap="gray", vmin=-0.1, vmax=1.05, origin="lower", extent=(0, WIDTH * 1e6, 0, HEIGHT * 1e6)
        )
        ax.set_title(
            f"{name} tables: {ripple * 1e9:.2g} nm of ripple", loc="left", fontsize=11, fontweight="bold"
        )
        ax.set_title("simulated", loc="right", fontsize=9, style="italic", color="#666d75")
        ax.set_xlabel(f"along the line (µm), flown at {SPEED * 1e6:.0f} µm/s")
        print(f"{name} tables: {ripple * 1e9:.3g} nm RMS, the median of {LINES} lines (simulated)")
    axes[0].set_ylabel("slow axis (µm)")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "grating.png")
