"""How long a catalog keeps its user waiting, and what a search costs."""

import contextlib
import json
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from bluesky import RunEngine
from common import ACTUATOR, table

from alpha_ilc_bluesky.catalog import find_runs, latest_learner, open_catalog
from alpha_ilc_bluesky.core import AdaptiveILC
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms

ENGINE = RunEngine(context_managers=[])
RUNS = 1000


def seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def waits(folder: Path, wait: bool) -> list[str]:
    """Time the stop document of three runs of 24 trials, and find the slowest of their other documents."""
    catalog, stops, others = open_catalog(folder, wait=wait), [], []

    def timed(name: str, doc: dict[str, Any]) -> None:
        (stops if name == "stop" else others).append(seconds(catalog, name, doc))

    for _ in range(3):
        ENGINE(learn_waveforms(*simulated_rig(), [30] * 24, AdaptiveILC(ACTUATOR)), timed, stage="s0")
    catalog.flush()
    return [f"`wait={wait}`", *(f"{1e3 * value:.1f}" for value in (stops[0], max(stops[1:]), max(others)))]


def add_runs(folder: Path) -> None:
    """Add older copies of a run's metadata, learner included. To store so many would take half an hour."""
    with contextlib.closing(sqlite3.connect(folder / "catalog.sqlite")) as database, database:
        query = "SELECT count(*), metadata, specs FROM nodes WHERE parent = 0"
        count, text, specs = database.execute(query).fetchone()
        metadata = json.loads(text)
        for number in range(count, RUNS):
            metadata["start"] |= {"uid": str(uuid.uuid4()), "time": 1e9 + number, "stage": f"s{number // 10}"}
            database.execute(
                "INSERT INTO nodes (parent, key, structure_family, metadata, specs) "
                "VALUES (0, ?, 'container', ?, ?)",
                (metadata["start"]["uid"], json.dumps(metadata), specs),
            )


def searches(folder: Path) -> list[str]:
    add_runs(folder)
    catalog = open_catalog(folder)
    rebuilding = seconds(find_runs, catalog)
    if (len(find_runs(catalog)), len(find_runs(catalog, stage="s0"))) != (RUNS, 10):
        raise RuntimeError("a search missed some runs")
    calls = [(latest_learner, {}), (find_runs, {"stage": "s0"}), (find_runs, {})]
    times = [median(seconds(function, catalog, **options) for _ in range(9)) for function, options in calls]
    return [f"{1e3 * value:.0f}" for value in (*times, rebuilding)]


def main() -> None:
    print("## Storage\n")
    print("A catalog in a local folder, with runs of 24 trials. The first run's wait includes loading Tiled.")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [waits(Path(scratch, str(wait)), wait) for wait in (True, False)]
        table("The RunEngine's wait, in ms", ["", "first run's end", "later ends", "other documents"], rows)
        head = ["`latest_learner`", "ten of one stage", "all", "rebuilding the index"]
        table(f"Searching {RUNS:,} runs, in ms", head, [searches(Path(scratch, "True"))])


if __name__ == "__main__":
    main()
