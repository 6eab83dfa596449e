"""Commission a stage with mass on the tests' simulated NI board, and judge the true ripple.

It needs the extra ``[ni]``. The default is five seeds: ``python benchmarks/nidaq.py [SEEDS]``.
"""

import contextlib
import io
import sys
from pathlib import Path
from unittest.mock import patch

from bluesky import RunEngine
from common import ACTUATOR, spread, table

from alpha_ilc_bluesky.core import standard_waveforms
from alpha_ilc_bluesky.plans import commission

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from ni.board import Board, devices_on
from sampled import SampledStage

UNTRAINED = (24, 33, -24, -33)


def commissioned(kind: str, seed: int) -> tuple[float, float]:
    """Return the true ripple in nm before and after."""
    board = Board(SampledStage("resonant", seed, position=0), real_time=False)
    with (
        patch("nidaqmx.utils._select_interpreter", lambda *_: board),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        plan = commission(*devices_on(board, kind), ACTUATOR, travel=(-38e-6, 38e-6))
        learner = RunEngine(call_returns_result=True)(plan).plan_result
    judge = board.stage.judge
    return (
        1e9 * max(judge.true_ripple(standard_waveforms(ACTUATOR), f) for f in UNTRAINED),
        1e9 * max(judge.true_ripple(learner.waveforms(f), f) for f in UNTRAINED),
    )


def row(kind: str, seeds: int) -> list[str]:
    before, after = zip(*(commissioned(kind, seed) for seed in range(seeds)), strict=True)
    return [kind, spread(before), spread(after)]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 5
    table(
        f"True ripple in nm at the worst of {UNTRAINED} Hz on `resonant`: median (worst) of {count} seeds",
        ["sensor", "standard tables", "after commission through NI-DAQmx"],
        (row(kind, count) for kind in ("encoder", "analog")),
    )
