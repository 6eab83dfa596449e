"""Record the stored runs of a new format: ``python tests/data/record.py tests/data/format2``.

The folders of earlier formats stay as they are, since every release must open them.
"""

import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from bluesky import RunEngine

from alpha_ilc_bluesky.catalog import open_catalog
from alpha_ilc_bluesky.catalog.internals import relocate
from alpha_ilc_bluesky.catalog.journal import Journal
from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms


def record(target, learner, stage):
    """Write one run's journal, and return what later releases must read from it."""
    driver, sensor = simulated_rig("ideal", sample_rate=5e3)
    driver.stepper.inject("nan_block", after=1)
    engine, journal, trials = RunEngine(), Journal(target / f"{type(learner).__name__}.msgpack"), []
    engine.subscribe(journal.append)
    engine.subscribe(lambda name, doc: trials.append(doc["data"]), "event")
    (uid,) = engine(learn_waveforms(driver, sensor, [30, 35, 30], learner, md={"stage": stage}))
    journal.release()
    return {
        "uid": uid,
        "stage": stage,
        "accepted": [trial["ilc_accepted"] for trial in trials],
        "n_samples": [trial["ilc_n_samples"] for trial in trials],
        "final_rms": trials[-1]["ilc_rms"],
        "last_position": trials[-1]["ilc_position"][trials[-1]["ilc_n_samples"] - 1],
        "shear1_at_30_Hz": learner.waveforms(30).shear1[::16].tolist(),
    }


def main(target):
    target.mkdir()
    actuator = Actuator(h0=1e-8, slope=3e-7, table_size=256)
    expected = {
        "AlphaILC": record(target, AlphaILC(actuator), "x"),
        "AdaptiveILC": record(target, AdaptiveILC(actuator), "y"),
    }
    (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")

    with tempfile.TemporaryDirectory() as folder:
        open_catalog(folder)
        for path in target.glob("*.msgpack"):
            shutil.copy(path, Path(folder, "journal"))
        # In a process of its own, whose end closes the databases.
        ingest = "import sys, alpha_ilc_bluesky.catalog as c; c.open_catalog(sys.argv[1]).recover()"
        subprocess.run([sys.executable, "-c", ingest, folder], check=True)
        relocate(Path(folder, "catalog.sqlite"), Path("/runs"))
        for path in Path(folder).glob("*.sqlite"):
            with closing(sqlite3.connect(path)) as database:
                database.execute("VACUUM")
        shutil.copytree(folder, target / "catalog", ignore=shutil.ignore_patterns("*.lock", "journal"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
