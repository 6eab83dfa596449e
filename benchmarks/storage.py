"""How long a catalog keeps its user waiting, and what searching it costs, beside an earlier release.

    python benchmarks/storage.py RELEASE

RELEASE is a checkout of release 4e4c5aa. Each measurement is a new process that imports one or the other.
"""

import argparse
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from statistics import median
from typing import Any

from bluesky import RunEngine

from alpha_ilc_bluesky.catalog import find_runs, latest_learner, open_catalog
from alpha_ilc_bluesky.core import Actuator, AdaptiveILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

TODAY = Path(__file__).parents[1]
STEPS, FREQUENCY = 24, 30
WALKING = STEPS / FREQUENCY


def waits(folder: str, wait: bool) -> dict[str, Any]:
    """Time real-time runs in pairs. The second of a pair walks while the first enters, if it has not yet."""
    engine, learner = RunEngine(context_managers=[]), AdaptiveILC(Actuator(1e-8, 3e-7))
    catalog = open_catalog(folder, **({} if wait else {"wait": False}))
    moments: list[float] = []
    engine.subscribe(lambda name, doc: moments.append(time.perf_counter()), "event")
    engine.subscribe(catalog)

    def run() -> tuple[float, float]:
        moments.clear()
        rig = simulated_rig(real_time=True)
        engine(learn_waveforms(*rig, [FREQUENCY] * STEPS, learner, md={"stage": "s0"}))
        return time.perf_counter() - moments[-1], (moments[-1] - moments[0]) / (len(moments) - 1)

    pairs = []
    for _ in range(1 if wait else 5):
        pairs.append((run(), run()))
        if not wait:
            catalog.flush()
    prompts = [prompt for pair in pairs for prompt, _ in pair]
    alone = median(first[1] for first, _ in pairs)
    return {"first": prompts[0], "later": prompts[1:], "slower": [second[1] / alone for _, second in pairs]}


def searches(*folders: str) -> list[dict[str, float]]:
    """Time the searches in each folder, with Tiled loaded and the folder open."""

    def timed(function: Callable[[], Any]) -> float:
        """Return the median of as many calls as fit half a second, or of one that is longer."""
        times: list[float] = []
        while sum(times) < 0.5:
            began = time.perf_counter()
            function()
            times.append(time.perf_counter() - began)
        return median(times)

    def measure(catalog: Any) -> dict[str, float]:
        count, began = len(catalog.client), time.perf_counter()
        assert len(find_runs(catalog)) == count
        first = time.perf_counter() - began
        assert len(find_runs(catalog, stage="s0")) == 10
        return {
            "latest": timed(lambda: latest_learner(catalog)),
            "stage": timed(lambda: find_runs(catalog, stage="s0")),
            "newest": timed(lambda: find_runs(catalog, limit=10)),
            "all": timed(lambda: find_runs(catalog)),
            "first": first,
        }

    return [measure(open_catalog(folder)) for folder in folders]


def multiplied(source: Path, count: int) -> str:
    """Copy a folder of two runs, and add older twins of the second, ten to a stage, until it has so many.

    Storing them one by one would take half an hour. A twin has its own metadata and learner in Tiled's
    index, and shares its tables and arrays.
    """
    folder = shutil.copytree(source, source.with_name(f"{source.name}-{count}"))
    with closing(sqlite3.connect(folder / "catalog.sqlite")) as database, database:

        def twin(node: int, parent: int, key: str, metadata: str) -> None:
            new = database.execute(
                "INSERT INTO nodes (parent, key, structure_family, metadata, specs) "
                "SELECT ?, ?, structure_family, ?, specs FROM nodes WHERE id = ?",
                (parent, key, metadata, node),
            ).lastrowid
            assert new
            columns = "structure_id, mimetype, parameters, properties, management, structure_family"
            for (old,) in database.execute("SELECT id FROM data_sources WHERE node_id = ?", (node,)):
                copy = f"INSERT INTO data_sources (node_id, {columns}) SELECT ?, {columns} FROM data_sources "
                source = database.execute(copy + "WHERE id = ?", (new, old)).lastrowid
                database.execute(
                    "INSERT INTO data_source_asset_association SELECT ?, asset_id, parameter, num "
                    "FROM data_source_asset_association WHERE data_source_id = ?",
                    (source, old),
                )
            children = "SELECT id, key, metadata FROM nodes WHERE parent = ?"
            for child, *rest in database.execute(children, (node,)).fetchall():
                twin(child, new, *rest)

        node, text = database.execute("SELECT max(id), metadata FROM nodes WHERE parent = 0").fetchone()
        metadata = json.loads(text)
        for number in range(2, count):
            uid = metadata["stop"]["run_start"] = str(uuid.uuid4())
            metadata["start"] |= {"uid": uid, "time": 1e9 + number, "stage": f"s{number // 10}"}
            twin(node, 0, uid, json.dumps(metadata))
    return str(folder)


def call(checkout: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    command = [sys.executable, __file__, "--call", json.dumps([function.__name__, *arguments])]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def compare(release: Path, scratch: Path) -> None:
    from common import table

    rows = []
    for label, checkout, name, wait in [
        ("release", release, "old", True),
        ("today", TODAY, "new", True),
        ("today, `wait=False`", TODAY, "behind", False),
    ]:
        found = call(checkout, waits, str(scratch / name), wait)
        slower = "" if wait else f"{median(found['slower']):.2f} ({max(found['slower']):.2f})"
        rows.append((label, f"{found['first']:.3f}", f"{max(found['later']):.3f}", slower))
    head = ["", "first run, s", "slowest later run, s", "next run's steps, over those of a run alone"]
    table(f"From the last event to the prompt, after {WALKING:g} s of walking", head, rows)

    old, new = ([multiplied(scratch / name, count) for count in (10, 1000)] for name in ("old", "new"))
    results = [*call(release, searches, *old), *call(TODAY, searches, *old, *new)]
    labels = ["release", "today, the release's folder", "today"]
    rows = [
        (labels[index // 2], (10, 1000)[index % 2], *(f"{1e3 * seconds:.1f}" for seconds in times.values()))
        for index, times in enumerate(results)
    ]
    head = ["", "runs", "`latest_learner`", "ten of a stage", "newest ten", "all", "all, the first time"]
    table("Milliseconds to search", head, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--call"]:
        name, *arguments = json.loads(sys.argv[2])
        print(json.dumps(globals()[name](*arguments)))
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("release", type=Path)
        release = parser.parse_args().release
        if not (release / "alpha_ilc_bluesky").is_dir():
            parser.error(f"{release} holds no alpha_ilc_bluesky")
        with tempfile.TemporaryDirectory() as scratch:
            compare(release, Path(scratch))
