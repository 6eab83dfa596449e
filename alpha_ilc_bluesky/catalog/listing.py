"""List runs through Tiled's HTTP API, whose client cannot leave a run's learner out."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from .query import OUTCOME, Entry, Query

_SELECT = (
    '{start: merge(start, `{"ilc_learner_json": null}`), stop: stop, ' + f"{OUTCOME}: {OUTCOME}" + "}"
)  # JMESPath
_FIRST_PAGE, _PAGE = 20, 300
_EXIT_STATUS = {"success": "success", "stopped": "success", "abort": "abort", "fail": "fail"}

Parameters = list[tuple[str, Any]]


def entries(client: Any, query: Query) -> Iterator[Entry]:
    """Have the server apply the conditions that hold alike for runs of any writer, in any database."""
    filters = _filter("keypresent", key="start.ilc_format" if query.ours else "start.uid", exists=True)
    if query.prefix:
        # LIKE has wildcards of its own, and an escape character in some databases.
        filters += _filter("like", key="start.uid", pattern=json.dumps(query.prefix.replace("\\", "_") + "%"))
    for operator, moment in (("ge", query.since), ("lt", query.until)):
        if moment is not None:
            filters += _filter("comparison", operator=operator, key="start.time", value=json.dumps(moment))
    for path, choices in query.simple_conditions():
        if re.fullmatch(r"\w+(\.\w+)*", path, re.ASCII):
            filters += _filter("in", key=f"start.{path}", value=json.dumps(list(choices)))
    if status := _EXIT_STATUS.get(query.outcome.get("status", "")):
        filters += _filter("eq", key="stop.exit_status", value=json.dumps(status))
    return _pages(client, filters, _FIRST_PAGE)


def entries_of(client: Any, uids: Sequence[str]) -> Iterator[Entry]:
    """List those of the given runs that exist."""
    filters = _filter("keys_filter", keys=json.dumps(list(uids)))
    return _pages(client, filters + _filter("keypresent", key="start.uid", exists=True), _PAGE)


def _filter(name: str, **condition: Any) -> Parameters:
    return [(f"filter[{name}][condition][{field}]", value) for field, value in condition.items()]


def _pages(client: Any, filters: Parameters, size: int) -> Iterator[Entry]:
    asked = [*filters, ("fields", "metadata"), ("select_metadata", _SELECT), ("sort", "-start.time")]
    seen: set[str] = set()  # a run that arrives meanwhile pushes the others down
    offset = 0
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
