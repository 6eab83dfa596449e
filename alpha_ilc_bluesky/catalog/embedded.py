"""Tiled's server, run inside this process on a folder. Importing this takes seconds."""

import logging
import shutil
import sqlite3
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.media_type_registration import default_serialization_registry
from tiled.queries import KeyPresent
from tiled.server.app import build_app

from . import internals
from .reader import ORIGINALS
from .store import ARRAYS, DATABASE, DOCUMENTS, SPEC, TABLES

# Tiled shares its connections by path, so a process has one server a database. Each client is kept with
# the database's inode, which shows when the folder has been deleted or replaced.
_clients: dict[Path, tuple[int, Any]] = {}


class FinishedRuns(CatalogOfBlueskyRuns):
    """A client that hides half-written runs, and keeps a recovered run in the order in which it began."""

    @classmethod
    def of(cls, client: Any) -> Any:
        runs = cls(client.context, item=client.item, structure_clients=client.structure_clients)
        return runs.search(KeyPresent("stop.exit_status")).sort(("start.time", 1))

    @property
    def v2(self) -> Any:
        return self.of(super().v2)

    @property
    def v3(self) -> Any:
        return self.of(super().v3)


def client(folder: Path, workspace: Path, lock: AbstractContextManager[None]) -> Any:
    """Return a client of the folder, and start its server under `lock` if need be.

    Tiled must be able to write to its databases. If `workspace` is not the folder, it gets copies there.
    """
    database = workspace / DATABASE

    def is_serving() -> bool:
        return database in _clients and database.exists() and _clients[database][0] == database.stat().st_ino

    if not is_serving():
        with lock:
            if not is_serving():
                if database in _clients:
                    _clients.pop(database)[1].context.close()
                context = _serve(folder, workspace)
                ORIGINALS[context] = folder / DOCUMENTS
                _clients[database] = database.stat().st_ino, from_context(context)
    return _clients[database][1].v3


def _serve(folder: Path, workspace: Path) -> Context:
    database, tables = workspace / DATABASE, workspace / TABLES
    # Detectors write their own files anywhere. This server has no socket: only this process can ask it.
    readable, writable = [folder.anchor, f"sqlite:///{tables}"], []
    if workspace == folder:
        (folder / ARRAYS).mkdir(exist_ok=True)
        writable = [folder / ARRAYS, f"sqlite:///{tables}"]
        if not database.exists():
            _create(database, tables)
    else:
        for name in (DATABASE, TABLES, f"{TABLES}-wal"):
            if (folder / name).exists():
                shutil.copyfile(folder / name, workspace / name)
    _drop_old_index(database)
    internals.migrate(database)
    internals.relocate(database, folder, tables)

    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    tree = from_uri(
        f"sqlite:///{database}", specs=[SPEC], readable_storage=readable, writable_storage=writable
    )
    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # or it prints its version
    return Context.from_app(build_app(tree), show_progress=False)


def _create(database: Path, tables: Path) -> None:
    """Have Tiled build its database under another name, so that a killed process leaves none half made."""
    with closing(sqlite3.connect(tables)) as connection:
        connection.execute("PRAGMA journal_mode=WAL")  # lets readers work beside a writer
    draft = database.with_name(f"{database.name}.new")
    for leftover in database.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    from_uri(f"sqlite:///{draft}", init_if_not_exists=True)
    draft.replace(database)


def _drop_old_index(database: Path) -> None:
    """Remove the triggers and tables in which folders of format 2 kept our search index."""
    triggers = [f"TRIGGER IF EXISTS alpha_ilc_stale_{change}" for change in ("INSERT", "UPDATE", "DELETE")]
    tables = [f"TABLE IF EXISTS alpha_ilc_{name}" for name in ("stale", "runs", "entries", "terms")]
    with closing(sqlite3.connect(database, timeout=30)) as connection:
        connection.executescript("".join(f"DROP {item};" for item in triggers + tables))
