"""List runs through Tiled's HTTP API, whose client cannot leave a run's learner out."""

import heapq
import json
import re
from collections.abc import Iterator
from typing import Any

from .query import OUTCOME, Entry, Query

_SELECT = (
    '{start: merge(start, `{"ilc_learner_json": null}`), stop: stop, ' + f"{OUTCOME}: {OUTCOME}" + "}"
)  # JMESPath
_FIRST_PAGE, _PAGE = 20, 300
_EXIT_STATUS = {"success": "success", "stopped": "success", "abort": "abort", "fail": "fail"}

Parameters = list[tuple[str, Any]]


def entries(client: Any, query: Query) -> Iterator[Entry]:
    """Have the server apply the conditions that every database judges alike."""
    filters = _filter("keypresent", key="start.ilc_format" if query.ours else "start.uid", exists=True)
    if query.prefix:
        # LIKE has wildcards of its own, and an escape character in some databases.
        filters += _filter("like", key="start.uid", pattern=json.dumps(query.prefix.replace("\\", "_") + "%"))
    for operator, moment in (("ge", query.since), ("lt", query.until)):
        if moment is not None:
            filters += _filter("comparison", operator=operator, key="start.time", value=json.dumps(moment))
    for path, choices in query.simple_conditions():
        types = set(map(type, choices))  # Tiled on SQLite converts them all to the type of one
        if re.fullmatch(r"\w+(\.\w+)*", path, re.ASCII) and (len(types) == 1 or types == {str, int}):
            filters += _filter("in", key=f"start.{path}", value=json.dumps(list(choices)))
    if status := _EXIT_STATUS.get(query.outcome.get("status", "")):
        filters += _filter("eq", key="stop.exit_status", value=json.dumps(status))
    results: Parameters = []
    for key, value in query.outcome.items():
        results += _filter("eq", key=f"{OUTCOME}.{key}", value=json.dumps(value))
    if query.max_rms is not None:
        bound = json.dumps(min(query.max_rms, 1e9))  # JSON has no infinity
        results += _filter("comparison", operator="le", key=f"{OUTCOME}.final_rms", value=bound)
    if not results:
        return _pages(client, filters)
    # Runs that were stored without their outcome have to be read to be judged.
    unknown = _filter("keypresent", key=f"{OUTCOME}.taught", exists=False)
    known = _filter("keypresent", key=f"{OUTCOME}.taught", exists=True) + results
    both = (_pages(client, filters + more) for more in (known, unknown))
    return heapq.merge(*both, key=lambda entry: entry["start"]["time"], reverse=True)


def _filter(name: str, **condition: Any) -> Parameters:
    return [(f"filter[{name}][condition][{field}]", value) for field, value in condition.items()]


def _pages(client: Any, filters: Parameters) -> Iterator[Entry]:
    asked = [*filters, ("fields", "metadata"), ("select_metadata", _SELECT), ("sort", "-start.time")]
    seen: set[str] = set()  # a run that arrives meanwhile pushes the others down
    offset, size = 0, _FIRST_PAGE
    while True:
        response = client.context.http_client.get(
            client.item["links"]["search"],
            params=[*asked, ("omit_links", True), ("page[offset]", offset), ("page[limit]", size)],
            headers={"Accept": "application/json"},
        )
        response.raise_for_status()
        page = json.loads(response.content)["data"]
        for item in page:
            if item["id"] not in seen:
                seen.add(item["id"])
                yield item["attributes"]["metadata"]["selected"]
        if len(page) < size:
            return
        offset, size = offset + size, _PAGE
