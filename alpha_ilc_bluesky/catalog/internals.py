"""All that we use of Tiled beyond its public API. Importing this takes seconds.

tests/catalog/test_internals.py tries each part, and pyproject.toml bounds the versions.
"""

import json
import math
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.writing.tiled_writer import MIMETYPE_LOOKUP, RunNormalizer
from bluesky_tiled_plugins.writing.validator import validate_data_source, validate_structure
from event_model import DocumentNames
from starlette.responses import Response
from starlette.routing import Route
from tiled.alembic_utils import upgrade
from tiled.catalog.adapter import CatalogContainerAdapter
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH
from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION, initialize_catalog_database
from tiled.utils import ensure_uri, path_from_uri

from ..runs import CatalogError
from .store import ARRAYS, TABLES
from .tables import SAMPLES, Stream

_BYTES = "application/octet-stream"


class Listed(CatalogContainerAdapter):
    """A tree whose conditions apply to listing alone: the writer still reaches its unfinished run by key."""

    async def lookup_adapter(self, segments: list[str]) -> Any:
        return await CatalogContainerAdapter(self.context, self.node).lookup_adapter(segments)


class Normalizer(RunNormalizer):
    """Do not check events against their schema a second time: it would be nine tenths of the work."""

    def emit(self, name: DocumentNames, doc: Any) -> None:
        (self.dispatcher.process if name == DocumentNames.event else super().emit)(name, doc)


def has_reader(resource: dict[str, Any]) -> bool:
    """Whether Tiled would know the format of an external file as more than bytes."""
    known = MIMETYPE_LOOKUP.get(resource.get("spec", "").upper(), _BYTES)
    return resource.get("mimetype", known) != _BYTES


def repair(frames: Any) -> bool:
    """Describe external frames as their file does, if their type or shape is wrong; tell whether it was.

    Tiled's validation alone would also drop the axis of exposures that ophyd-async's detectors describe.
    """
    source, _ = validate_data_source(frames.data_sources()[0], fix_errors=True, metadata=frames.metadata)
    shapes = frames.shape, source.structure.shape[1:]
    described, frame = ([size for size in shape if size != 1] for shape in shapes)
    if (
        frames.dtype == source.structure.data_type.to_numpy_dtype()
        and described[len(described) - len(frame) :] == frame
        and math.prod(frames.shape) == math.prod(source.structure.shape)
    ):
        return False
    validate_structure(frames, fix_errors=True)
    return True


def watch(database: sqlite3.Connection, table: str) -> None:
    """Put the uid of every run into a table of the index, and again whenever anyone changes the run."""
    for change, row in (("INSERT", "NEW"), ("UPDATE", "NEW"), ("DELETE", "OLD")):
        database.execute(
            f"CREATE TRIGGER IF NOT EXISTS {table}_{change} AFTER {change} ON nodes WHEN {row}.parent = 0 "
            f"BEGIN INSERT INTO {table} (uid) VALUES ({row}.key); END"
        )
    database.execute(f"INSERT INTO {table} (uid) SELECT key FROM nodes WHERE parent = 0")


def run_metadata(database: sqlite3.Connection, uid: str) -> dict[str, Any]:
    """Return the metadata of a run's node, without its learner; nothing if there is no such node."""
    query = "SELECT json_remove(metadata, '$.start.ilc_learner_json') FROM nodes WHERE parent = 0 AND key = ?"
    row = database.execute(query, (uid,)).fetchone()
    return json.loads(row[0]) if row else {}


def run_streams(database: sqlite3.Connection, tables: Path, uid: str) -> dict[str, Stream | None]:
    """Read a run's streams, without arrays, straight from SQLite: fifty times as fast as through Tiled."""
    children = "SELECT id, key, metadata FROM nodes WHERE parent IN "
    children += "(SELECT id FROM nodes WHERE parent = 0 AND key = ?)"
    parts = "SELECT key, nodes.structure_family, parameters FROM nodes "
    parts += "JOIN data_sources ON node_id = nodes.id WHERE parent = ?"
    streams: dict[str, Stream | None] = {}
    with closing(sqlite3.connect(tables, timeout=30)) as data:
        data.row_factory = sqlite3.Row
        for node, name, metadata in database.execute(children, (uid,)).fetchall():
            rows, arrays = [], []
            for key, family, parameters in database.execute(parts, (node,)) if name != SAMPLES else ():
                if family == "table":
                    where = json.loads(parameters)
                    query = f'SELECT * FROM "{where["table_name"]}" WHERE _dataset_id = ? ORDER BY rowid'
                    rows.append([dict(row) for row in data.execute(query, (where["dataset_id"],))])
                else:
                    arrays.append(key)
            descriptor = {**json.loads(metadata), "name": name, "run_start": uid}
            streams[name] = Stream([descriptor], rows, dict.fromkeys(arrays)) if name != SAMPLES else None
    return streams


def skip_closing(app: Any) -> None:
    """Answer at once when the writer closes a node to live readers, of whom a folder has none.

    It is a quarter of the time that a run takes to enter.
    """
    app.router.routes.insert(0, Route("/api/v1/stream/close/{path:path}", Response(), methods=["DELETE"]))


def storage(folder: Path) -> list[str]:
    """Return the URIs of the arrays and of the tables, as Tiled spells them."""
    return [ensure_uri(folder / ARRAYS), ensure_uri(f"sqlite:///{folder / TABLES}")]


def create(index: Path) -> None:
    """Build the index under another name, so that a process killed here leaves none that is half made."""
    draft = index.with_name(f"{index.name}.new")
    for leftover in index.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    initialize_catalog_database(f"sqlite+aiosqlite:///{draft}")
    with closing(sqlite3.connect(draft)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    draft.replace(index)


def migrate(index: Path) -> None:
    """Bring an index that an earlier Tiled wrote up to date, keeping a copy."""
    with closing(sqlite3.connect(index, timeout=30)) as database:
        (revision,) = database.execute("SELECT version_num FROM alembic_version").fetchone()
        if revision == REQUIRED_REVISION:
            return
        if revision not in ALL_REVISIONS:
            raise CatalogError(f"A newer Tiled wrote {index}. Upgrade with: pip install --upgrade tiled")
        backup = index.with_name(f"{index.name}.before-{revision}")
        if not backup.exists():
            with closing(sqlite3.connect(backup)) as copy:
                database.backup(copy)
    upgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, f"sqlite+aiosqlite:///{index}", "head")


def relocate(index: Path, folder: Path) -> None:
    """Point the index at this folder. Tiled records absolute paths, and folders get moved and copied."""
    arrays, tables = storage(folder)
    with closing(sqlite3.connect(index, timeout=30)) as database, database:
        query = "SELECT data_uri FROM assets WHERE data_uri LIKE ? LIMIT 1"
        row = database.execute(query, (f"sqlite:%{TABLES}",)).fetchone()
        if row is None or row[0] == tables:
            return
        before = storage(path_from_uri(row[0]).parent)[0] + "/"
        database.execute("UPDATE assets SET data_uri = ? WHERE data_uri = ?", (tables, row[0]))
        database.execute(
            "UPDATE assets SET data_uri = :now || substr(data_uri, length(:before)) "
            "WHERE substr(data_uri, 1, length(:before)) = :before",
            {"now": arrays, "before": before},
        )
