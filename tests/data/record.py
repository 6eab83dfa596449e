"""Record the stored runs of a new format: ``python tests/data/record.py tests/data/format3``.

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

from bluesky import RunEngine

from alpha_ilc_bluesky.catalog import open_catalog
from alpha_ilc_bluesky.catalog.internals import relocate
from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import fly_scan, identify_actuator, learn_waveforms, verify_waveforms


def record(folder):
    """Store a run of each kind, and return what later releases must read from them."""
    engine, events, expected = RunEngine(call_returns_result=True), [], {}
    engine.subscribe(open_catalog(folder))
    engine.subscribe(lambda name, doc: events.append(doc["data"]), "event")
    driver, sensor = simulated_rig("ideal", sample_rate=3e3, modes=[(400, 0.05, 1)])

    def run(name, plan, learner=None):
        events.clear()
        result = engine(plan, stage=name)
        trials, lines = ([data for data in events if key in data] for key in ("ilc_accepted", "ilc_taught"))
        expected[name] = {
            "uid": result.run_start_uids[0],
            "accepted": [bool(trial["ilc_accepted"]) for trial in trials],
            "n_samples": [trial["ilc_n_samples"] for trial in trials],
            "run_up": [trial["ilc_run_up"] for trial in trials],
            "last_position": trials[-1]["ilc_position"][trials[-1]["ilc_n_samples"] - 1] if trials else None,
            "ripples": [line["ilc_ripple"] for line in lines],
            "shear1_at_30_Hz": learner.waveforms(30).shear1[::8].tolist() if learner else None,
            "updates": learner.updates if learner else 0,
        }
        return result.plan_result

    guess = Actuator(h0=1e-8, slope=3e-7, table_size=128)
    actuator = run("identify", identify_actuator(driver, sensor, guess, frequency=30)).actuator
    for learner in (AlphaILC(actuator), AdaptiveILC(actuator)):
        sensor.inject("empty", after=1)
        run(type(learner).__name__, learn_waveforms(driver, sensor, [30, 30], learner), learner)
    run("verify", verify_waveforms(driver, sensor, [30], learner, repeats=2), learner)
    motor = PiezoStepperMotor(driver, sensor, learner, name="x")
    start = motor.position
    run("fly", fly_scan([], motor, start, start + 1e-5, 30 * guess.step_length, lines=2, learn=True), learner)
    return {"runs": expected, "modes": [mode.frequency for mode in actuator.response.modes]}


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
