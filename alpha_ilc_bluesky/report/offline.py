"""A run made of a learner and of trials that no RunEngine saw, so that it can be reported and exported."""

import hashlib
import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..core import Learner
from ..runs import Run, Trial, require_run, start_document, trial_record


def run_of(
    learner: Learner,
    trials: Sequence[Trial] = (),
    *,
    md: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
    table: Sequence[Mapping[str, str]] = (),
) -> Run:
    """Return a learning run, in memory, that ended with this learner after these trials.

    The run has no time, and its uid is a digest of the learner: equal inputs give equal files. `notes` are
    sentences that take the place of the verdict's. `table` is shown on the page: each row maps the headings
    to its cells.
    """
    digest = hashlib.sha256(json.dumps(learner.to_dict()).encode()).digest()
    uid = learner.source if learner.source and not trials else str(uuid.UUID(bytes=digest[:16]))
    ramps = [trial.ramp for trial in trials]
    start = start_document(
        "learn",
        "learn",
        {"frequencies": sorted(set(ramps))},
        learner,
        ramps,
        md,
        detectors=[],
        num_points=len(trials),
        driver=learner.driver,
        simulated=learner.simulated,
    )
    run = Run({**start, "uid": uid, "ilc_notes": list(notes), "ilc_table": list(table)})
    for number, trial in enumerate(trials):
        record = trial_record(replace(trial, state=learner.state), len(trial.position))
        run.add("descriptor", {"uid": str(number), "name": "primary", "data_keys": record.describe()})
        run.add("event", {"descriptor": str(number), "time": float("nan"), "data": record.data})
    run.add("stop", {"run_start": uid, "exit_status": "success"})
    return run


def as_run(source: Run | Learner) -> Run:
    return run_of(source) if isinstance(source, Learner) else require_run(source)


def is_learner_alone(run: Run) -> bool:
    """Tell whether `run_of` made this run from a learner with no trials."""
    return "time" not in run.start and not run.trials
