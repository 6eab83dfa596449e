"""Load one run from a catalog, from a site's own store, or from its documents."""

import os
import re
from collections.abc import Iterable, Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

from ..runs import CatalogError, Run, explained, from_documents
from .catalog import Catalog, open_catalog
from .journal import SUFFIX, Journal, Record


def load_run(source: Any, run: str | int = -1) -> Run:
    """Load a run: its history as a table, its captures without padding, and its learner.

    Parameters
    ----------
    source
        A catalog, or its folder or URL. Or one run: a Tiled run, a databroker ``Header`` or ``BlueskyRun``
        (version 2 or 1.2), the path of a journal file, or an iterable of ``(name, document)`` pairs.
    run : str or int
        Which run of a catalog: a uid, the beginning of one, or a negative index. The index counts only
        alpha-ILC runs, as `find_runs` lists them: -1 is the newest.

    Raises
    ------
    CatalogError
        If there is no such run, several match, or the run is another plan's or in a newer format.
    """
    if isinstance(run, str) and re.fullmatch(r"-[0-9]+", run):
        run = int(run)  # as typed on a command line
    if isinstance(source, Run):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.suffix in (SUFFIX, ".damaged") and not path.is_dir():
            source = Journal(path)
        else:
            source = open_catalog(source, create=False)
    with explained("Cannot load the run"):
        if isinstance(source, Catalog):
            source = _select(source, run)
        elif run != -1:
            raise CatalogError(f"The source is one run already, so there is no run {run!r} to choose in it.")
        return from_documents(_documents(source))


def _select(catalog: Catalog, run: str | int) -> Any:
    if isinstance(run, Integral) and int(run) < 0:
        runs = ilc_runs(catalog)
        found = runs.values()[-int(run) - 1 : -int(run)]
        if not found:
            raise CatalogError(f"There is no run {run}: {catalog.location} holds {len(runs)} alpha-ILC runs.")
        return found[0]
    if not (isinstance(run, str) and run):
        raise CatalogError(f"{run!r} names no run: give a uid, the beginning of one, or -1 for the newest.")
    client = catalog.client
    from tiled.queries import Like

    # LIKE ignores case and has wildcards of its own, so its matches are checked.
    candidates = client.search(Like("start.uid", f"{run}%")).items()
    matches = {uid: node for uid, node in candidates if uid.startswith(run)}
    if run in matches:
        return matches[run]
    if not matches:
        raise CatalogError(f"No run in {catalog.location} has a uid that begins with {run!r}.")
    if len(matches) > 1:
        some = ", ".join(uid[: len(run) + 7] for uid in list(matches)[:3])
        raise CatalogError(
            f"{run!r} begins the uids of {len(matches)} runs, such as {some}. Give more of it."
        )
    return matches.popitem()[1]


def ilc_runs(catalog: Catalog) -> Any:
    """Return a Tiled client for the runs of our plans, newest first."""
    client = catalog.client
    from tiled.queries import KeyPresent

    return client.search(KeyPresent("start.ilc_format")).sort(("start.time", -1))


def _documents(source: Any) -> Iterable[tuple[str, Any]]:
    if hasattr(source, "documents"):
        node = getattr(source, "v2", source)  # a Header's Tiled run
        specs = getattr(node, "specs", ())
        if any(spec.name == "BlueskyRun" and (spec.version or "").startswith("3.") for spec in specs):
            return _read_tiled(node.v3)
        # databroker 1.2 has a Header, whose default is not to fill, and a BlueskyRun, which has no default.
        return source.documents(fill="no") if hasattr(source, "canonical") else source.documents()
    if isinstance(source, Iterable) and not hasattr(source, "keys") and not hasattr(source, "v2"):
        return source
    raise CatalogError(
        f"Cannot load a run from a {type(source).__name__}: "
        "pass what open_catalog returns, one run such as db[-1], or a run's documents."
    )


def _read_tiled(run: Any) -> Iterator[Record]:
    """Rebuild a run's documents from its arrays and tables, leaving out data in external files.

    The run's own ``documents()`` needs an exporter that a server may lack, and goes through JSON, which is
    slow and has no infinities.
    """
    yield "start", dict(run.metadata["start"])
    records = [record for stream in run.values() for record in _read_stream(stream)]
    yield from sorted(records, key=lambda record: (record[0] == "event", record[1]["time"]))
    yield "stop", dict(run.metadata.get("stop") or {})


def _read_stream(stream: Any) -> Iterator[Record]:
    descriptor = dict(stream.descriptors[0])
    keys = {key: about for key, about in descriptor["data_keys"].items() if "external" not in about}
    yield "descriptor", {**descriptor, "data_keys": keys}
    parts = dict(stream.base.items())
    if "internal" not in parts:
        return
    arrays = {key: parts[key].read() for key in keys if key in parts}
    for index, row in enumerate(parts["internal"].read().to_dict("records")):
        row.update({key: array[index] for key, array in arrays.items()})
        event = {
            "uid": f"event-{descriptor['uid']}-{index + 1}",
            "descriptor": descriptor["uid"],
            "seq_num": row["seq_num"],
            "time": row["time"],
            "data": {key: row[key] for key in keys if key in row},
            "timestamps": {key: row[f"ts_{key}"] for key in keys if key in row},
            "filled": {},
        }
        yield "event", event
