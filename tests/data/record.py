"""Record the stored runs of a new format: ``python tests/data/record.py tests/data/format4``.

The folders of earlier formats stay as they are, since every release must open them.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
from bluesky import RunEngine

from alpha_ilc_bluesky.catalog import open_catalog
from alpha_ilc_bluesky.catalog.internals import relocate
from alpha_ilc_bluesky.core import Actuator, AlphaILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.plans import commission, fly_grid, fly_scan, learn_waveforms


def record(folder):
    """Store a run of each kind, and return what later releases must read from them."""
    engine, events, expected = RunEngine(call_returns_result=True), [], {}
    engine.subscribe(open_catalog(folder))
    engine.subscribe(lambda name, doc: events.append(doc["data"]), "event")
    driver, sensor = simulated_rig("walker", sample_rate=3e3, modes=[(400, 0.05, 1)])

    def run(name, plan, learner=None):
        events.clear()
        result = engine(plan, stage=name)
        trials, lines = ([data for data in events if key in data] for key in ("ilc_accepted", "ilc_taught"))
        learner = learner or result.plan_result
        expected[name] = {
            "uids": list(result.run_start_uids),
            "accepted": [bool(trial["ilc_accepted"]) for trial in trials],
            "n_samples": [trial["ilc_n_samples"] for trial in trials],
            "first_positions": [trial["ilc_position"][0] for trial in trials if trial["ilc_accepted"]],
            "position_errors": [line["ilc_position_error"] for line in lines],
            "shear1_at_30_Hz": learner.waveforms(30).shear1[::8].tolist(),
            "updates": learner.updates,
        }
        return learner

    guess = Actuator(h0=1e-8, slope=3e-7, table_size=128)
    learner = run("commission", commission(driver, sensor, guess, frequencies=[30], iterations=3))
    paper = AlphaILC(learner.actuator)
    sensor.inject("empty", after=1)
    run("paper", learn_waveforms(driver, sensor, [30, 30], paper), paper)
    x = PiezoStepperMotor(driver, sensor, learner, name="x", egu="um")
    y = PiezoStepperMotor(*simulated_rig("ideal", name="slow"), AlphaILC(guess), name="y", egu="um")
    run("fly", fly_scan([], x, 2495, 2507, 30 * guess.step_length * 1e6, lines=2, learn=True), learner)
    pages = []
    engine.subscribe(lambda name, doc: pages.append(doc["data"]), "event_page")
    detector = SimulatedDetector(x, y)
    run("grid", fly_grid([detector], y, 2499, 2501, 2, x, 2498, 2502, 5, dwell=0.02, rehearsal=1), learner)
    rows = [{key: np.asarray(page[key]).tolist() for key in page} for page in pages if "x" in page]
    return {
        "runs": expected,
        "rows": rows,
        "modes": [mode.frequency for mode in learner.actuator.response.modes],
        "loop_widths": [shear.loop_width for shear in learner.hysteresis.shears],
    }


def main(target):
    target.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1) as process:  # whose end closes the databases
            expected = process.submit(record, folder).result()
        (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
        relocate(Path(folder, "catalog.sqlite"), Path("/runs"))
        for path in Path(folder).glob("*.sqlite"):
            with closing(sqlite3.connect(path)) as database:
                database.execute("VACUUM")
        shutil.copytree(folder, target / "catalog", ignore=shutil.ignore_patterns("*.lock", "journal"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
