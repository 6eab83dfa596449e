"""A site's own catalog of databroker 1.2, as a source of runs."""

import re
from collections.abc import Iterator
from typing import Any

from platformdirs import user_cache_path

from ..runs import Run, from_documents
from .query import Entry, Query, entry_of
from .store import Source


def is_databroker_1(source: Any) -> bool:
    """Whether it is such a catalog, in either of its interfaces. Only those are built on Intake."""
    return not hasattr(source, "documents") and hasattr(getattr(source, "v2", None), "force_reload")


class Databroker(Source):
    def __init__(self, catalog: Any) -> None:
        self._catalog = catalog.v2
        self.location = f"the databroker catalog {self._catalog.name or ''}".strip()
        self.outcomes = user_cache_path("alpha-ilc") / "outcomes"

    def entries(self, query: Query) -> Iterator[Entry]:
        conditions: list[dict[str, Any]] = [
            {"ilc_format" if query.ours else "uid": {"$exists": True}},
            {"uid": {"$regex": f"^{re.escape(query.prefix)}"}},
            *({"time": {op: t}} for op, t in (("$gte", query.since), ("$lt", query.until)) if t is not None),
            *({path: {"$in": choices}} for path, choices in query.simple_conditions()),
        ]
        self._catalog.force_reload()  # a catalog of files does not notice new ones
        found = self._catalog.search({"$and": conditions})
        # Only negative indices are in order of time in every driver.
        return (entry_of(found[-age].metadata) for age in range(1, len(found) + 1))

    def load(self, uid: str, *, any_plan: bool = False, arrays: bool = True) -> Run:
        return from_documents(self._catalog[uid].documents(fill="no"), any_plan=any_plan)
