"""A page about all the runs of one stage."""

import math
import os
from pathlib import Path
from typing import Any

from ..catalog import CatalogError, find_runs, load_run
from ..plots import HistoryEntry
from .template import check_page, write_page
from .verdict import has_limits, health_of, judge

#: A history shows this many runs, the newest.
MOST_ENTRIES = 500


def write_history(
    catalog: Any, stage: str, path: str | os.PathLike[str], *, since: Any = None, overwrite: bool = False
) -> Path:
    """Write a page with a stage's ripple and step length against the date, and a table of its runs.

    Parameters
    ----------
    catalog
        What `open_catalog` returns.
    stage
        The ``stage`` in the runs' metadata.
    path, overwrite
        As for `write_report`.
    since
        Leave out runs that began before this time, which is given as to `find_runs`.
    """
    path = check_page(path, overwrite)
    rows = find_runs(catalog, stage=stage, since=since, limit=MOST_ENTRIES).to_dict("records")
    if not rows:
        when = f" since {since}" * (since is not None)
        raise CatalogError(f"There is no run with stage={stage!r}{when}. alpha-ilc runs lists the runs.")
    entries, latest = [], None
    for row in rows:
        ripple = row["final_ripple"]
        step_error = math.nan
        failure = None
        if row["kind"] == "verify":  # a listing lacks the figures to compare, so these runs alone are loaded
            run = load_run(catalog, row["uid"])
            latest = latest or (run.start["time"], judge(run))
            if health := health_of(run):
                ripple, step_error = health.ripple, health.gain - 1
                failure = health.cause if has_limits(health) and run.status == "success" else None
        facts = row["uid"], row["time"].timestamp(), row["kind"], row["status"], row["simulated"] is True
        entries.append(HistoryEntry(*facts, ripple, step_error, failure))
    return write_page("history.html", path, stage=stage, entries=entries, latest=latest, most=MOST_ENTRIES)
