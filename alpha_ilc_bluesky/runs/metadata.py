"""Start documents that are plain JSON."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np


def start_metadata(ours: dict[str, Any], md: Any) -> dict[str, Any]:
    """Lay the user's ``md`` over ours, and make the whole plain JSON."""
    if not isinstance(md, Mapping | None):
        raise TypeError(f"md is {md!r}; give a dict")
    if taken := [key for key in md or () if str(key).startswith("ilc_")]:
        raise ValueError(
            f"md may not set {taken[0]!r}: keys that start with ilc_ are the run's own; rename it"
        )
    return _plain({**ours, **(md or {})}, "md")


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
