"""List runs through Tiled's HTTP API, since its Python client cannot leave a run's learner out."""

import json
from collections.abc import Iterator
from typing import Any

from .query import OUTCOME, Entry, Query

_JMESPATH = '{start: merge(start, `{"ilc_learner_json": null}`), stop: stop, ' + f"{OUTCOME}: {OUTCOME}}}"
_FIRST_PAGE, _PAGE = 20, 300


def entries(client: Any, query: Query) -> Iterator[Entry]:
    """List the runs that may meet a query, newest first."""
    asked = _filter("keypresent", key="start.ilc_format" if query.ours else "start.uid", exists=True)
    if query.prefix:
        # LIKE has wildcards of its own, and an escape character in some databases.
        asked += _filter("like", key="start.uid", pattern=json.dumps(query.prefix.replace("\\", "_") + "%"))
    for operator, moment in (("ge", query.since), ("lt", query.until)):
        if moment is not None:
            asked += _filter("comparison", operator=operator, key="start.time", value=json.dumps(moment))
    for path, choices in query.simple_conditions():
        asked += _filter("in", key=f"start.{path}", value=json.dumps(choices))
    asked += [("fields", "metadata"), ("select_metadata", _JMESPATH), ("sort", "-start.time")]
    offset, size = 0, _FIRST_PAGE
    while True:
        response = client.context.http_client.get(
            client.item["links"]["search"],
            params=[*asked, ("omit_links", True), ("page[offset]", offset), ("page[limit]", size)],
            headers={"Accept": "application/json"},
        )
        page = json.loads(response.raise_for_status().content)["data"]
        yield from (item["attributes"]["metadata"]["selected"] for item in page)
        if len(page) < size:
            return
        offset, size = offset + size, _PAGE


def _filter(name: str, **condition: Any) -> list[tuple[str, Any]]:
    return [(f"filter[{name}][condition][{field}]", value) for field, value in condition.items()]
