"""Fly lines whose motion is known in closed form, stored as a plan stores them."""

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.runs import FlyLine, RawCapture, line_records, start_document

RATE, BEGAN = 1e4, 1.8e9


def line(number=0, *, ripple=70e-9, velocity=60e-6, off=0.0, seconds=0.4, learned=False, delay=0.0):
    """A line with a ripple of this amplitude at 100 Hz and 1 nm of noise. It shakes by 1 µm in its run-up."""
    times = np.arange(1, round((seconds + 0.1) * RATE) + 1) / RATE
    moved = times - delay
    position = 2.5e-3 + velocity * (1 + off) * moved + ripple * np.cos(2 * np.pi * 100 * moved)
    position += 1e-6 * np.sin(3e3 * moved) * (moved < 0.049)
    position += np.random.default_rng(number).normal(0, 1e-9, len(times))
    frequency = velocity / ACTUATOR.step_length
    return FlyLine.of(
        RawCapture(times, 2 * np.pi * frequency * times, position),
        began=BEGAN + number,
        window=(0.05, 0.05 + seconds),
        frequency=frequency,
        velocity=velocity,
        learned=learned,
        motor="x",
        delay=delay,
        start=2.5e-3 + velocity * 0.05,
    )


def fly(lines, learner=None, **options):
    learner = learner or AdaptiveILC(ACTUATOR)
    options = {"detectors": [], "num_points": len(lines), "driver": "drive", "simulated": True, **options}

    @bpp.run_decorator(md=start_document("fly", "raster", {}, learner, [30.0], None, **options))
    def plan():
        for record in (record for each in lines for record in line_records(each)):
            yield from bps.trigger_and_read([record], name=record.stream)

    return plan()
