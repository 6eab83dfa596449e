"""Build runs from documents: all at once from a store, or as they come."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from .documents import Document, Named
from .errors import CatalogError
from .run import Run
from .start import check_format


class RunFollower:
    """A subscriber whose ``run`` is the newest alpha-ILC run so far, without its captures."""

    run: Run | None = None

    def __call__(self, name: str, doc: Document) -> Run | None:
        """Take in a document. Return the run that it advanced, if any."""
        if name == "start" and "ilc_format" in doc:
            check_format(doc)
            self.run = Run(doc, _whole=False)
            return self.run
        if (run := self.run) is None:
            return None
        if not run.owns(name, doc):
            return None
        run.add(name, doc)
        return run


def require_run(run: Any) -> Run:
    if not isinstance(run, Run):
        raise TypeError(f"the run is a {type(run).__name__}; give what load_run returns")
    return run


def single_events(records: Iterable[tuple[str, Any]]) -> Iterator[Named]:
    """Pass documents through, with each page of events unpacked."""
    from event_model import unpack_event_page

    for name, doc in records:
        if name == "event_page":
            yield from (("event", dict(event)) for event in unpack_event_page(doc))
        else:
            yield name, doc


def from_documents(
    documents: Iterable[tuple[str, Any]], *, any_plan: bool = False, exact: bool = False
) -> Run:
    """Build a `Run` from the documents of exactly one run, whichever store they passed through.

    With ``exact`` its ``documents()`` are these very ones, with no page unpacked and no NaN restored.
    """
    originals = list(documents) if exact else None
    named = iter(originals or documents)
    name, start = next(named, ("", {}))
    if name != "start":
        raise CatalogError("The documents do not begin with a start document.")
    if "ilc_format" in start or not any_plan:
        check_format(start)
    run = Run(start, _originals=originals)
    for name, doc in named:
        if name == "start":
            raise CatalogError("These are the documents of several runs. Pass those of one.")
        run.add(name, doc)
    return run


def outcome(run: Run) -> dict[str, Any]:
    """Return how a run went as plain JSON, for a listing. The ripples are those of the report's verdict."""
    flown = [line.ripple for line in run.lines if line.sound]
    fitted = [trial.rms for trial in run.accepted] or flown or [math.nan]
    before, after = run.ripple_change
    figures = {"first_rms": fitted[0], "final_rms": fitted[-1], "first_ripple": before, "final_ripple": after}
    return {
        "trials": len(run.trials),
        "accepted": len(run.accepted),
        "lines": len(run.lines),
        **{key: value if math.isfinite(value) else None for key, value in figures.items()},
        **{key: getattr(run, key) for key in ("kind", "status", "simulated", "driver", "taught")},
    }
