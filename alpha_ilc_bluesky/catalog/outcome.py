"""How a run went, in the few numbers that a listing shows."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

KEY = "alpha_ilc"
"""Where a run's Tiled node keeps its outcome, so that a search need not read every run's table."""

COLUMNS = ["ilc_accepted", "ilc_rms"]


def outcome(trials: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Count the trials, and give the RMS error of the first and last that were accepted."""
    rows = list(trials)
    accepted = [row.get("ilc_rms") for row in rows if row.get("ilc_accepted")]
    rms = [float(value) for value in accepted if value is not None and math.isfinite(value)]
    return {
        "trials": len(rows),
        "accepted": len(accepted),
        "first_rms": rms[0] if rms else None,
        "final_rms": rms[-1] if rms else None,
    }
