"""The start document."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core import Learner
from ..values import Frequency
from .errors import CatalogError

FORMAT = 3
"""The stored format that this release writes, and the newest that it reads."""

# Keys of a start document that Bluesky or the plan wrote. The rest is the user's.
_STANDARD = {
    *("uid", "time", "scan_id", "versions", "hints", "detectors", "motors"),
    *("plan_name", "plan_type", "plan_args", "num_points", "num_intervals"),
}
_OF_A_GRID = {"shape", "extents", "snaking", "scanspec"}


def start_document(
    kind: str,
    plan_name: str,
    plan_args: Mapping[str, Any],
    learner: Learner,
    frequencies: Sequence[Frequency],
    md: Any,
    *,
    detectors: Sequence[str],
    num_points: int,
    driver: str | None = None,
    simulated: bool = False,
    warnings: Sequence[str] = (),
    motors: Sequence[str] = (),
    learns: bool = False,
    extra: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Return the metadata to open a run with. ``extra`` are keys that only this plan writes."""
    description = learner.to_dict()
    ours = {
        "plan_name": plan_name,
        "plan_args": plan_args,
        "detectors": detectors,
        "num_points": num_points,
        "hints": {"dimensions": [[["time" if kind == "fly" else "ilc_iteration"], "primary"]]},
        **({"motors": motors, "ilc_learns": learns} if kind == "fly" else {}),
        "ilc_format": FORMAT,
        "ilc_kind": kind,
        "ilc_driver": driver,
        "ilc_simulated": simulated,
        "ilc_warnings": [warning for warning in warnings if warning],
        "ilc_frequencies": sorted({f for entry in set(frequencies) for f in np.atleast_1d(entry)}),
        "ilc_learner": {key: value for key, value in description.items() if key not in ("format", "state")},
        "ilc_learner_json": json.dumps(description),
    }
    return start_metadata({**ours, **(extra or {})}, md)


def start_metadata(ours: dict[str, Any], md: Any) -> dict[str, Any]:
    """Merge the user's ``md`` into ours, with theirs winning, and make the whole plain JSON."""
    if not isinstance(md, Mapping | None):
        raise TypeError(f"md is {md!r}; give a dict")
    if taken := [key for key in md or () if str(key).startswith("ilc_")]:
        raise ValueError(
            f"md may not set {taken[0]!r}: keys that start with ilc_ are the run's own; rename it"
        )
    return _plain({**ours, **(md or {})}, "md")


def user_metadata(start: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a start document that neither Bluesky nor the plan wrote."""
    standard = _STANDARD | _OF_A_GRID if "ilc_grid" in start else _STANDARD
    return {key: value for key, value in start.items() if key not in standard and not key.startswith("ilc_")}


def check_format(start: Mapping[str, Any]) -> None:
    """Refuse another plan's run, and one that a later release stored."""
    uid = str(start.get("uid"))[:8]
    if "ilc_format" not in start:
        plan = start.get("plan_name", "an unnamed plan")
        raise CatalogError(f"Run {uid} comes from {plan!r}, not from an alpha-ILC plan.")
    if start["ilc_format"] not in range(1, FORMAT + 1):
        raise CatalogError(
            f"Run {uid} is stored in format {start['ilc_format']!r}, and this release reads up to {FORMAT}. "
            "Upgrade alpha-ilc-bluesky."
        )


def _plain(value: Any, where: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        if bad := [key for key in value if not str(key) or {".", "/"} & set(str(key))]:
            raise ValueError(
                f"{where} has the key {bad[0]!r}; Bluesky takes none that is empty or has . or /"
            )
        return {str(key): _plain(item, f"{where}[{key!r}]") for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, where) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if not isinstance(value, str | int | float | None) or (
        isinstance(value, float) and not math.isfinite(value)
    ):
        raise ValueError(
            f"{where} is {value!r}, which JSON cannot hold; give text, a finite number, a list or a dict"
        )
    return value
