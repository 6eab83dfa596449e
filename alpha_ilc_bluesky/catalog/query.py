"""What a search asks, and what a listing knows of a run."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

OUTCOME, CHANGES = "alpha_ilc", "alpha_ilc_changes"
"""The keys under which a run's Tiled node keeps how the run went, and how Tiled's copy differs from it."""

Entry = dict[str, Any]
"""A run's ``start`` without its learner, its ``stop``, and its `OUTCOME`. The last two may be None."""


def entry_of(metadata: Mapping[str, Any]) -> Entry:
    start = {**metadata["start"], "ilc_learner_json": None}
    return {"start": start, **{key: dict(metadata.get(key) or {}) or None for key in ("stop", OUTCOME)}}


@dataclass(frozen=True)
class Query:
    """Conditions on runs, all of which must hold."""

    since: float | None = None
    until: float | None = None
    frequency: float | None = None
    max_rms: float | None = None
    start: dict[str, list[Any]] = field(default_factory=dict)  # the values allowed at each dotted path
    outcome: dict[str, Any] = field(default_factory=dict)
    ours: bool = True  # leave out the runs of other plans
    prefix: str = ""  # of the uid

    def simple_conditions(self) -> Iterator[tuple[str, list[Any]]]:
        """Yield those of `start` that every database judges as Python does, for it to narrow a listing."""
        for path, choices in self.start.items():
            types = set(map(type, choices))  # Tiled on SQLite converts them all to the type of one
            comparable = (len(types) == 1 or types == {str, int}) and all(map(_is_simple, choices))
            if comparable and re.fullmatch(r"\w+(\.\w+)*", path, re.ASCII):
                yield path, list(choices)

    def matches(self, start: Mapping[str, Any]) -> bool:
        """Check the conditions on a start document."""
        frequencies = start.get("ilc_frequencies", ())
        return (
            ("ilc_format" in start or not self.ours)
            and start["uid"].startswith(self.prefix)
            and (self.since is None or start["time"] >= self.since)
            and (self.until is None or start["time"] < self.until)
            and all(_has(start, path, choices) for path, choices in self.start.items())
            and (
                self.frequency is None
                or any(math.isclose(f, self.frequency, rel_tol=1e-5) for f in frequencies)
            )
        )

    def accepts(self, outcome: Mapping[str, Any]) -> bool:
        """Check the conditions on a run's outcome."""
        rms = outcome.get("final_rms")
        return all(outcome.get(key) == value for key, value in self.outcome.items()) and (
            self.max_rms is None or (rms is not None and rms <= self.max_rms)
        )


def _is_simple(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) <= 200 and value.isprintable()
    return isinstance(value, int | float) and abs(value) < 2**53


def _has(start: Any, path: str, choices: Sequence[Any]) -> bool:
    for part in path.split("."):
        if not (isinstance(start, Mapping) and part in start):
            return False
        start = start[part]
    return any(np.array_equal(np.array(start, object), np.array(choice, object)) for choice in choices)
