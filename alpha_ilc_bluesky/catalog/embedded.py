"""Tiled's server, run inside this process on a folder. Importing this takes seconds."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.alembic_utils import upgrade
from tiled.catalog import from_uri
from tiled.catalog.adapter import CatalogContainerAdapter
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH
from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION, initialize_catalog_database
from tiled.client import Context, from_context
from tiled.media_type_registration import default_serialization_registry
from tiled.queries import KeyPresent
from tiled.server.app import build_app
from tiled.utils import ensure_uri, path_from_uri

from ..runs import CatalogError
from .folder import ARRAYS, INDEX, TABLES

# Tiled shares its connections by path, so a process has one server a folder. Each is kept with the inode
# of its index, which shows when the folder has been deleted or replaced under it.
_servers: dict[Path, tuple[int, Any]] = {}


class _FinishedRuns(CatalogContainerAdapter):
    """List a run once it has its stop document, so that no reader meets one that is half written."""

    async def lookup_adapter(self, segments: list[str]) -> Any:
        # The writer reaches its unfinished run by key.
        return await CatalogContainerAdapter(self.context, self.node).lookup_adapter(segments)


def is_serving(folder: Path) -> bool:
    """Whether this process has a server on the folder as it now is."""
    index = folder / INDEX
    return folder in _servers and index.exists() and _servers[folder][0] == index.stat().st_ino


def client(folder: Path) -> Any:
    """Return a client of a folder that is being served."""
    return _servers[folder][1].v3


def serve(folder: Path) -> None:
    """Create or update the folder's databases, and start its server. The caller holds the folder's lock."""
    if is_serving(folder):
        return
    if folder in _servers:
        _servers.pop(folder)[1].context.close()
    index = folder / INDEX
    (folder / ARRAYS).mkdir(exist_ok=True)
    if not index.exists():
        _create(folder)
    _upgrade(index)
    _relocate(index, folder)

    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    everything = from_uri(
        _uri(index),
        specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
        writable_storage=_storage(folder),
        # Detectors write their own files anywhere. This server has no socket: only this process can ask it.
        readable_storage=[folder.anchor],
    )
    # A recovered run arrives late, but db[-1] should still be the run that began last.
    tree = _FinishedRuns(everything.context, everything.node, sorting=[("start.time", 1)])
    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # or it prints its version
    context = Context.from_app(build_app(tree.search(KeyPresent("stop"))), show_progress=False)
    _servers[folder] = index.stat().st_ino, from_context(context)


def _uri(index: Path) -> str:
    return f"sqlite+aiosqlite:///{index}"


def _storage(folder: Path) -> list[str]:
    """Return the URIs of the arrays and of the tables, as Tiled spells them."""
    return [ensure_uri(folder / ARRAYS), ensure_uri(f"sqlite:///{folder / TABLES}")]


def _create(folder: Path) -> None:
    """Build the index under another name, so that a process killed here leaves none that is half made."""
    with closing(sqlite3.connect(folder / TABLES)) as database:
        database.execute("PRAGMA journal_mode=WAL")  # lets readers work beside a writer
    draft = folder / f"{INDEX}.new"
    for leftover in folder.glob(f"{draft.name}*"):
        leftover.unlink()
    initialize_catalog_database(_uri(draft))
    with closing(sqlite3.connect(draft)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    draft.replace(folder / INDEX)


def _upgrade(index: Path) -> None:
    """Bring an index that an earlier Tiled wrote up to date, keeping a copy."""
    with closing(sqlite3.connect(index, timeout=30)) as database:
        (revision,) = database.execute("SELECT version_num FROM alembic_version").fetchone()
        if revision == REQUIRED_REVISION:
            return
        if revision not in ALL_REVISIONS:
            raise CatalogError(f"A newer Tiled wrote {index}. Upgrade with: pip install --upgrade tiled")
        backup = index.with_name(f"{INDEX}.before-{revision}")
        if not backup.exists():
            with closing(sqlite3.connect(backup)) as copy:
                database.backup(copy)
    upgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, _uri(index), "head")


def _relocate(index: Path, folder: Path) -> None:
    """Point the index at this folder. Tiled records absolute paths, and folders get moved and copied."""
    arrays, tables = _storage(folder)
    with closing(sqlite3.connect(index, timeout=30)) as database, database:
        query = "SELECT data_uri FROM assets WHERE data_uri LIKE ? LIMIT 1"
        row = database.execute(query, (f"sqlite:%{TABLES}",)).fetchone()
        if row is None or row[0] == tables:
            return
        before = _storage(path_from_uri(row[0]).parent)[0] + "/"
        database.execute("UPDATE assets SET data_uri = ? WHERE data_uri = ?", (tables, row[0]))
        database.execute(
            "UPDATE assets SET data_uri = :now || substr(data_uri, length(:before)) "
            "WHERE substr(data_uri, 1, length(:before)) = :before",
            {"now": arrays, "before": before},
        )
