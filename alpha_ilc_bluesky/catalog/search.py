"""Find runs, and the latest good learner."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import date, datetime
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runs import CatalogError, explained, user_metadata
from . import outcome
from .catalog import Catalog
from .load import ilc_runs, load_run

if TYPE_CHECKING:
    import pandas as pd

    from ..core import Learner

Time = str | float | date

_COLUMNS = [
    *("uid", "time", "scan_id", "kind", "status", "learner", "frequencies"),
    *("trials", "accepted", "first_rms", "final_rms", "metadata"),
]


def find_runs(
    catalog: Catalog,
    /,
    *,
    since: Time | None = None,
    until: Time | None = None,
    frequency: float | None = None,
    max_rms: float | None = None,
    kind: str | None = None,
    status: str | None = None,
    limit: int | None = None,
    where: Mapping[str, Any] | None = None,
    **metadata: Any,
) -> pd.DataFrame:
    """List the alpha-ILC runs that meet every condition, newest first.

    Parameters
    ----------
    catalog : Catalog
        What `open_catalog` returns.
    since, until : str, datetime or float, optional
        Keep runs that began at or after `since`, and before `until`: ISO 8601 text such as
        ``"2025-03-01 14:00"``, in local time unless it has an offset, or Unix seconds.
    frequency : float, optional
        Keep runs with this drive frequency in their schedule, in Hz; negative is backward.
    max_rms : float, optional
        Keep runs whose last accepted trial has at most this ``ilc_rms``, in m.
    kind : {"learn", "verify", "identify"}, optional
    status : {"success", "abort", "fail", "unfinished"}, optional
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
        ``frequencies``, ``trials``, ``accepted``, ``first_rms``, ``final_rms`` and the user's ``metadata``.
    """
    import pandas as pd

    if not isinstance(catalog, Catalog):
        raise CatalogError(f"Cannot search a {type(catalog).__name__}: pass what open_catalog returns.")
    _check_choice("kind", kind, ("learn", "verify", "identify"))
    _check_choice("status", status, ("success", "abort", "fail", "unfinished"))
    if frequency is not None and not (isinstance(frequency, Real) and math.isfinite(frequency)):
        raise CatalogError(f"frequency is {frequency!r}; give one number in Hz.")
    if max_rms is not None and not (isinstance(max_rms, Real) and max_rms >= 0):
        raise CatalogError(f"max_rms is {max_rms!r}; give a length in m, such as 2e-9.")
    if limit is not None and not (isinstance(limit, int | np.integer) and limit > 0):
        raise CatalogError(f"limit is {limit!r}; give a whole number above zero.")
    wanted = {**(where or {}), **metadata, **({"ilc_kind": kind} if kind else {})}

    rows = []
    with explained(f"Cannot search {catalog.location}"):
        for node in _narrow(catalog, _seconds("since", since), _seconds("until", until), wanted).values():
            start = node.metadata["start"]
            if not all(_has(start, key, value) for key, value in wanted.items()):
                continue
            if frequency is not None and not np.isclose(start.get("ilc_frequencies", []), frequency).any():
                continue
            row = _row(node)
            if status in (None, row["status"]) and (max_rms is None or row["final_rms"] <= max_rms):
                rows.append(row)
            if len(rows) == limit:
                break
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table["time"] = pd.to_datetime(table["time"].astype(float), unit="s", utc=True).dt.floor("us")
    return table


def latest_learner(catalog: Catalog, /, **conditions: Any) -> Learner:
    """Return the learner of the newest learning run that succeeded, as in ``latest_learner(c, stage="x")``.

    Runs that failed or were aborted are passed over; `load_run` gives their learners.

    Parameters
    ----------
    catalog : Catalog
        What `open_catalog` returns.
    **conditions
        Metadata, or any condition of `find_runs`. Add ``max_rms`` to say how good is good.

    Raises
    ------
    CatalogError
        If no run qualifies.
    """
    runs = find_runs(catalog, **{"status": "success", **conditions, "kind": "learn", "limit": 1})
    if runs.empty:
        asked = ", ".join(f"{key}={value!r}" for key, value in conditions.items())
        raise CatalogError(
            f"{catalog.location} holds no successful learning run{' with ' + asked if asked else ''}."
        )
    return load_run(catalog, runs["uid"].iloc[0]).learner


def _check_choice(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise CatalogError(f"{name} is {value!r}; choose from {', '.join(choices)}.")


def _seconds(name: str, moment: Time | None) -> float | None:
    if moment is None:
        return None
    try:
        if isinstance(moment, str | date):
            return datetime.fromisoformat(str(moment)).timestamp()
        if math.isfinite(moment):
            return float(moment)
    except (TypeError, ValueError, OverflowError):
        pass
    raise CatalogError(f"{name} is {moment!r}; give a time such as '2025-03-01' or '2025-03-01 14:00'.")


def _narrow(catalog: Catalog, since: float | None, until: float | None, wanted: Mapping[str, Any]) -> Any:
    """Let the server do the part of the search that every database behind Tiled does alike."""
    runs = ilc_runs(catalog)
    from tiled.queries import Key

    if since is not None:
        runs = runs.search(Key("start.time") >= since)
    if until is not None:
        runs = runs.search(Key("start.time") < until)
    for key, value in wanted.items():
        if isinstance(value, str) and key.isidentifier() and key.isascii():
            runs = runs.search(Key(f"start.{key}") == value)
    return runs


def _has(start: Any, key: str, value: Any) -> bool:
    for part in key.split("."):
        if not (isinstance(start, Mapping) and part in start):
            return False
        start = start[part]
    choices = value if isinstance(value, set | frozenset) else [value]
    return any(np.array_equal(np.array(start, object), np.array(choice, object)) for choice in choices)


def _row(node: Any) -> dict[str, Any]:
    start, stop = node.metadata["start"], node.metadata.get("stop")
    result = node.metadata.get(outcome.KEY) or outcome.outcome(_trials(node))
    return {
        "uid": start["uid"],
        "time": start["time"],
        "scan_id": start.get("scan_id"),
        "kind": start.get("ilc_kind"),
        "status": stop["exit_status"] if stop else "unfinished",
        "learner": (start.get("ilc_learner") or {}).get("kind"),
        "frequencies": list(start.get("ilc_frequencies", [])),
        **{key: math.nan if value is None else value for key, value in result.items()},
        "metadata": user_metadata(start),
    }


def _trials(node: Any) -> list[dict[str, Any]]:
    """Read the outcome's columns of a run that another writer stored."""
    try:
        table = node["primary"].base["internal"]
    except KeyError:
        return []
    return table.read([column for column in outcome.COLUMNS if column in table.columns]).to_dict("records")
