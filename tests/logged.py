"""A site's own controller and logger: they play tables on the simulated stage, with none of our devices."""

import numpy as np
import pandas as pd

from alpha_ilc_bluesky.core import Walk

VOLTAGES = ["clamp1", "clamp2", "shear1", "shear2"]


def record(stepper, tables, walks=((-30, 9), (30, 16), (-30, 7)), rate=1e4):
    """Return a log of walks, each ``(Hz, steps)``, in SI units. By default they centre on their start."""
    parts, clock, turned = [], 0.0, stepper.angle
    for frequency, steps in walks:
        walk = Walk(tables, frequency, steps, start=stepper.angle)
        times = np.arange(1, int((walk.duration + stepper.model.pause) * rate)) / rate
        position = stepper.measure(stepper.walk(walk), times)
        angle = turned + walk.angle(times) - walk.start
        columns = {"time": clock + times, "position": position, "angle": angle}
        parts.append(pd.DataFrame(columns | dict(zip(VOLTAGES, walk.voltages(times), strict=True))))
        clock, turned = clock + times[-1], angle[-1]
    return pd.concat(parts, ignore_index=True)


def save(log, path):
    np.savez(path, **log)
    return path
