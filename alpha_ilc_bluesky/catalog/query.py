"""What a search asks, and what a listing knows of a run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

OUTCOME, CHANGES = "alpha_ilc", "alpha_ilc_changes"
"""The keys under which a run's Tiled node keeps how the run went, and how Tiled's copy differs from it."""

Entry = dict[str, Any]
"""A run's ``start`` without its learner, its ``stop``, and its `OUTCOME`. The last two may be None."""

#: Frequencies are the same within this share.
CLOSE = 1e-5


@dataclass(frozen=True)
class Query:
    """Conditions on runs, all of which must hold.

    Attributes
    ----------
    ours
        Leave out the runs of other plans.
    prefix
        The beginning of the uid.
    start
        The values allowed at each dotted path into the start document.
    outcome
        The value of ``status``, ``simulated`` or ``taught``.
    """

    ours: bool = True
    prefix: str = ""
    since: float | None = None
    until: float | None = None
    frequency: float | None = None
    max_rms: float | None = None
    start: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    outcome: Mapping[str, Any] = field(default_factory=dict)

    def simple_conditions(self) -> Iterator[tuple[str, Sequence[Any]]]:
        """Yield those of `start` that every database judges as Python does."""
        for path, choices in self.start.items():
            if is_simple(path) and all(map(is_simple, choices)):
                yield path, choices

    def matches(self, start: Mapping[str, Any]) -> bool:
        """Check the conditions on a start document that a database may have left."""
        frequencies = start.get("ilc_frequencies", ())
        return (
            start["uid"].startswith(self.prefix)
            and all(_has(start, path, choices) for path, choices in self.start.items())
            and (
                self.frequency is None
                or any(math.isclose(f, self.frequency, rel_tol=CLOSE) for f in frequencies)
            )
        )

    def accepts(self, outcome: Mapping[str, Any]) -> bool:
        """Check the conditions on a run's outcome."""
        rms = outcome.get("final_rms")
        return all(outcome.get(key) == value for key, value in self.outcome.items()) and (
            self.max_rms is None or (rms is not None and rms <= self.max_rms)
        )


def has_outcome(entry: Entry) -> bool:
    """Whether the outcome is there in full. Format 1 stored part of it, and a site's own writer none."""
    return "taught" in (entry[OUTCOME] or ())


def is_simple(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) <= 200 and value.isprintable()
    return isinstance(value, int | float) and abs(value) < 2**53


def _has(start: Any, path: str, choices: Sequence[Any]) -> bool:
    for part in path.split("."):
        if not (isinstance(start, Mapping) and part in start):
            return False
        start = start[part]
    return any(np.array_equal(np.array(start, object), np.array(choice, object)) for choice in choices)
