"""Load one run from a catalog, from a site's own store, or from its documents."""

import os
import re
from collections.abc import Iterable
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any

from ..runs import CatalogError, Run, explained, from_documents
from .broker import Databroker, is_databroker_1
from .catalog import Catalog, open_catalog, store_for_reading
from .journal import DAMAGED, REFUSED, SUFFIX, Journal
from .query import Query
from .reader import tiled_run
from .store import Source


def load_run(source: Any, run: str | int = -1, *, any_plan: bool = False) -> Run:
    """Load a run: its history as a table, its captures without padding, and its learner.

    Parameters
    ----------
    source
        A catalog, its folder or URL, or a catalog of databroker 1.2. Or one run: a Tiled run, a databroker
        ``Header`` or ``BlueskyRun``, the path of a journal file, or ``(name, document)`` pairs.
    run : str or int
        Which run of a catalog: a uid, the beginning of one, or a negative index. The index counts only
        alpha-ILC runs, as `find_runs` lists them: -1 is the newest.
    any_plan : bool
        Load another plan's run too, for its ``documents()``. The index then counts every run.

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
        if path.suffix in (SUFFIX, DAMAGED, REFUSED) and not path.is_dir():
            source = Journal(path)
        else:
            source = open_catalog(source, create=False)
    with explained("Cannot load the run"):
        if catalog := source_of(source):
            return catalog.load(_select(catalog, run, any_plan), any_plan=any_plan)
        if run != -1:
            raise CatalogError(f"The source is one run already, so there is no run {run!r} to choose in it.")
        node = getattr(source, "v2", source) if hasattr(source, "documents") else None  # of a Header too
        specs = [(spec.name, (spec.version or "")[:2]) for spec in getattr(node, "specs", ())]
        if node is not None and ("BlueskyRun", "3.") in specs:
            return tiled_run(node.v3, any_plan)
        return from_documents(_documents(source), any_plan=any_plan, exact=isinstance(source, Journal))


def source_of(catalog: Any) -> Source | None:
    """Return a catalog for reading; None for anything that is not one."""
    if isinstance(catalog, Catalog):
        return store_for_reading(catalog)
    return Databroker(catalog) if is_databroker_1(catalog) else None


def _select(source: Source, run: str | int, any_plan: bool) -> str:
    if isinstance(run, Integral) and int(run) < 0:
        newest = list(islice(source.matching(Query(ours=not any_plan)), -int(run)))
        if len(newest) < -int(run):
            runs = "runs" if any_plan else "alpha-ILC runs"
            raise CatalogError(f"There is no run {run}: {source.location} holds {len(newest)} {runs}.")
        return newest[-1]["start"]["uid"]
    if not (isinstance(run, str) and run):
        raise CatalogError(f"{run!r} names no run: give a uid, the beginning of one, or -1 for the newest.")
    matches = [entry["start"]["uid"] for entry in source.matching(Query(ours=False, prefix=run))]
    if run in matches:
        return run
    if not matches:
        raise CatalogError(f"No run in {source.location} has a uid that begins with {run!r}.")
    if len(matches) > 1:
        some = ", ".join(uid[: len(run) + 7] for uid in matches[:3])
        raise CatalogError(f"{run!r} begins the uids of {len(matches)} runs, such as {some}. Give more.")
    return matches[0]


def _documents(source: Any) -> Iterable[tuple[str, Any]]:
    if hasattr(source, "documents"):
        # databroker 1.2 has a Header, whose default is not to fill, and a BlueskyRun, which has no default.
        return source.documents(fill="no") if hasattr(source, "canonical") else source.documents()
    if isinstance(source, Iterable) and not hasattr(source, "keys") and not hasattr(source, "v2"):
        return source
    raise CatalogError(
        f"Cannot load a run from a {type(source).__name__}: "
        "pass what open_catalog returns, a catalog of databroker 1.2, one run such as db[-1], or documents."
    )
