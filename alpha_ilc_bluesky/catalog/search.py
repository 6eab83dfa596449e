"""Find runs, and the latest good learner."""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from datetime import date, datetime
from functools import partial
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.measure import ServiceRecord
from ..runs import KINDS, CatalogError, Run, explained, outcome, user_metadata
from .load import source_of
from .query import OUTCOME, Entry, Query
from .store import Source

if TYPE_CHECKING:
    import pandas as pd

    from ..core import Learner

Time = str | float | date


class NoLearnerError(CatalogError):
    """The catalog was searched, and no run in it qualifies."""


STATUSES = ("success", "stopped", "abort", "fail", "unfinished")

_TEACHING = ["learn", "fly"]
_warn = partial(warnings.warn, category=RuntimeWarning, stacklevel=2)

_COLUMNS = [
    *("uid", "time", "scan_id", "kind", "status", "learner", "frequencies"),
    *("trials", "accepted", "first_rms", "final_rms", "metadata"),
    *("first_ripple", "final_ripple", "lines", "simulated", "driver"),
]
_NUMBERS = ("trials", "accepted", "lines", "first_rms", "final_rms", "first_ripple", "final_ripple")


def find_runs(
    catalog: Any,
    /,
    *,
    since: Time | None = None,
    until: Time | None = None,
    frequency: float | None = None,
    max_rms: float | None = None,
    kind: str | None = None,
    status: str | None = None,
    simulated: bool | None = None,
    limit: int | None = None,
    where: Mapping[str, Any] | None = None,
    **metadata: Any,
) -> pd.DataFrame:
    """List the alpha-ILC runs that meet every condition, newest first.

    Parameters
    ----------
    catalog
        What `open_catalog` returns, or a catalog of databroker 1.2.
    since, until : str, datetime or float, optional
        Keep runs that began at or after `since`, and before `until`: ISO 8601 text such as
        ``"2025-03-01 14:00"``, in local time unless it has an offset, or Unix seconds.
    frequency : float, optional
        Keep runs with this drive frequency in their schedule, in Hz; negative is backward.
    max_rms : float, optional
        Keep runs whose last accepted trial has at most this ``ilc_rms``, in m; for a fly scan, whose last
        line has at most this ripple.
    kind : {"learn", "verify", "identify", "fly"}, optional
    status : {"success", "stopped", "abort", "fail", "unfinished"}, optional
        A run is "stopped" if ``RE.stop()`` cut it short.
    simulated : bool, optional
        Keep only the runs that were made on the simulator, or only the others.
    limit : int, optional
        List at most this many.
    where : mapping, optional
        More metadata, for keys that cannot be keywords here, such as ``"sample.name"`` or ``"kind"``.
    **metadata
        Values that the start document must have, as in ``stage="x"``. A set means any of its members.

    Returns
    -------
    pandas.DataFrame
        One row a run: ``uid``, ``time`` (UTC), ``scan_id``, ``kind``, ``status``, ``learner``,
        ``frequencies``, ``trials``, ``accepted``, ``first_rms``, ``final_rms``, the user's ``metadata``,
        ``first_ripple`` and ``final_ripple`` (the report's figures), ``lines``, ``simulated`` and ``driver``.
    """
    import pandas as pd

    if limit is not None and not (isinstance(limit, int | np.integer) and limit > 0):
        raise CatalogError(f"limit is {limit!r}; give a whole number above zero.")
    query = _query(since, until, frequency, max_rms, kind, status, simulated, where, **metadata)
    source = _source(catalog)
    with explained(f"Cannot search {source.location}"):
        rows = [_row(entry) for entry in islice(_search(source, query), limit)]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table["time"] = pd.to_datetime(table["time"].astype(float), unit="s", utc=True).dt.floor("us")
    return table


def latest_learner(catalog: Any, /, **conditions: Any) -> Learner:
    """Return the learner of the newest finished run that taught one, as in ``latest_learner(c, stage="x")``.

    That is a learning run, or a fly scan with ``learn=True``. One that ``RE.stop()`` cut short serves, with
    a warning, only if none was finished. Runs that failed or were aborted are passed over, and so is a
    learner whose tables shook the stage when last verified; `load_run` gives their learners.

    The catalog and the conditions are those of `find_runs`. Raises `CatalogError` if no run qualifies.
    """
    query = _query(**{key: value for key, value in conditions.items() if key not in ("kind", "limit")})
    query.start["ilc_kind"] = [conditions["kind"]] if conditions.get("kind") in _TEACHING else _TEACHING
    source = _source(catalog)
    with explained(f"Cannot search {source.location}"):
        for status in [conditions["status"]] if conditions.get("status") else ["success", "stopped"]:
            query.outcome.update(taught=True, status=status)
            for uid in (entry["start"]["uid"] for entry in _search(source, query)):
                check = _last_verification(source, uid)
                if check and check.status == "fail":
                    why = f"its tables shook the stage in verification {check.uid[:8]}"
                    _warn(f"The learner of run {uid[:8]} is passed over: {why}.")
                    continue
                if status == "stopped" and not conditions.get("status"):
                    _warn(f"This learner's run, {uid[:8]}, was stopped short. No such run was finished.")
                learner = source.load(uid).learner
                if check:
                    learner.service = _service_record(check)
                return learner
    asked = ", ".join(f"{key}={value!r}" for key, value in conditions.items())
    raise NoLearnerError(f"{source.location} holds no successful learning run{asked and ' with ' + asked}.")


def _last_verification(source: Source, uid: str) -> Run | None:
    """Return the newest verification of a run's learner that finished, or in which it excited a resonance."""
    for entry in _search(source, Query(start={"ilc_learner.source": [uid], "ilc_kind": ["verify"]})):
        if (status := entry[OUTCOME]["status"]) in ("success", "fail"):
            run = source.load(entry["start"]["uid"], arrays=False)
            if status == "success" or any(t.learned and t.cause == "resonance" for t in run.trials):
                return run
    return None


def _service_record(run: Run) -> ServiceRecord:
    """Add what a verification found to its record of the earlier ones."""
    before, first = ServiceRecord.from_dict(run.settings.get("service")), run.start.get("ilc_commissioning")
    return before.after(run.ripples, run.actuator, run.start["time"], commissioning=bool(first))


def _source(catalog: Any) -> Source:
    if source := source_of(catalog):
        return source
    wanted = "what open_catalog returns, or a catalog of databroker 1.2"
    raise CatalogError(f"Cannot search a {type(catalog).__name__}: pass {wanted}.")


def _query(
    since: Time | None = None,
    until: Time | None = None,
    frequency: float | None = None,
    max_rms: float | None = None,
    kind: str | None = None,
    status: str | None = None,
    simulated: bool | None = None,
    where: Mapping[str, Any] | None = None,
    **metadata: Any,
) -> Query:
    for name, value, choices in (("kind", kind, KINDS), ("status", status, STATUSES)):
        if value is not None and value not in choices:
            raise CatalogError(f"{name} is {value!r}; choose from {', '.join(choices)}.")
    if frequency is not None and not (isinstance(frequency, Real) and math.isfinite(frequency)):
        raise CatalogError(f"frequency is {frequency!r}; give one number in Hz.")
    if max_rms is not None and not (isinstance(max_rms, Real) and max_rms >= 0):
        raise CatalogError(f"max_rms is {max_rms!r}; give a length in m, such as 2e-9.")
    wanted = {**(where or {}), **metadata, **({"ilc_kind": kind} if kind else {})}
    result: dict[str, Any] = {"status": status} if status else {}
    if isinstance(simulated, bool | np.bool_):
        result["simulated"] = bool(simulated)
    elif simulated is not None:  # the user's own metadata of that name
        wanted["simulated"] = simulated
    start = {key: list(v) if isinstance(v, set | frozenset) else [v] for key, v in wanted.items()}
    return Query(_seconds("since", since), _seconds("until", until), frequency, max_rms, start, result)


def _seconds(name: str, moment: Time | None) -> float | None:
    if moment is None:
        return None
    with suppress(TypeError, ValueError, OverflowError):
        if isinstance(moment, str | date):
            return datetime.fromisoformat(str(moment)).timestamp()
        if math.isfinite(moment):
            return float(moment)
    raise CatalogError(f"{name} is {moment!r}; give a time such as '2025-03-01' or '2025-03-01 14:00'.")


def _search(source: Source, query: Query) -> Iterator[Entry]:
    for entry in source.matching(query):
        if "taught" not in (entry[OUTCOME] or ()):  # format 1 stored part of it, and a site's own writer none
            entry[OUTCOME] = _outcome(source, entry)
        if query.accepts(entry[OUTCOME]):
            yield entry


def _outcome(source: Source, entry: Entry) -> dict[str, Any]:
    """Work out from its events how a run went, and cache that: reading changes nothing in Tiled."""
    uid, stop = entry["start"]["uid"], entry["stop"]
    identity = json.dumps([uid, stop], sort_keys=True, default=str)
    cached = source.outcomes / hashlib.sha256(identity.encode()).hexdigest()[:32]
    with suppress(OSError, ValueError):
        return json.loads(cached.read_text())
    source.say(f"Reading the results of run {uid[:8]}")
    try:
        result = outcome(source.load(uid, arrays=False))
    except (CatalogError, LookupError, TypeError, ValueError, AttributeError) as error:
        # One run that cannot be read must not hide the others.
        _warn(f"Run {uid[:8]} is listed without its results: {error}")
        return {"status": (stop or {}).get("exit_status", "unfinished")}
    if stop:
        with suppress(OSError):
            source.outcomes.mkdir(parents=True, exist_ok=True)
            cached.write_text(json.dumps(result))
    return result


def _row(entry: Entry) -> dict[str, Any]:
    start, result = entry["start"], entry[OUTCOME]
    return {
        "uid": start["uid"],
        "time": start["time"],
        "scan_id": start.get("scan_id"),
        "kind": start.get("ilc_kind"),
        "learner": (start.get("ilc_learner") or {}).get("kind"),
        "frequencies": list(start.get("ilc_frequencies", [])),
        "metadata": deepcopy(user_metadata(start)),  # the entry may be cached
        **{key: result.get(key) for key in ("status", "simulated", "driver")},
        **{key: math.nan if result.get(key) is None else result[key] for key in _NUMBERS},
    }
