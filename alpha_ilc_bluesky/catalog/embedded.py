"""Tiled's server, run inside this process on a folder. Importing this takes seconds."""

import logging
import sqlite3
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.media_type_registration import default_serialization_registry
from tiled.queries import KeyPresent
from tiled.server.app import build_app

from . import internals
from .store import ARRAYS, DOCUMENTS, INDEX, ORIGINALS, SPEC, TABLES

# Tiled shares its connections by path, so a process has one server a folder. Each is kept with the inode
# of its index, which shows when the folder has been deleted or replaced under it.
_servers: dict[Path, tuple[int, Any]] = {}


def client(folder: Path, lock: AbstractContextManager[None]) -> Any:
    """Return a client of the folder, and start its server under `lock` if need be."""
    if not _is_serving(folder):
        with lock:
            if not _is_serving(folder):
                _serve(folder)
    return _servers[folder][1].v3


def _is_serving(folder: Path) -> bool:
    index = folder / INDEX
    return folder in _servers and index.exists() and _servers[folder][0] == index.stat().st_ino


def _serve(folder: Path) -> None:
    if folder in _servers:
        _servers.pop(folder)[1].context.close()
    index = folder / INDEX
    (folder / ARRAYS).mkdir(exist_ok=True)
    if not index.exists():
        with closing(sqlite3.connect(folder / TABLES)) as database:
            database.execute("PRAGMA journal_mode=WAL")  # lets readers work beside a writer
        internals.create(index)
    internals.migrate(index)
    internals.relocate(index, folder)

    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    # Detectors write their own files anywhere. This server has no socket: only this process can ask it.
    storage = {"writable_storage": internals.storage(folder), "readable_storage": [folder.anchor]}
    everything = from_uri(f"sqlite+aiosqlite:///{index}", specs=[SPEC], **storage)
    # A recovered run arrives late, but db[-1] should still be the run that began last. A run is listed once
    # it has its stop document, so that no reader meets one that is half written.
    tree = internals.Listed(everything.context, everything.node, sorting=[("start.time", 1)])
    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # or it prints its version
    app = build_app(tree.search(KeyPresent("stop")))
    internals.skip_closing(app)
    context = Context.from_app(app, show_progress=False)
    ORIGINALS[context] = folder / DOCUMENTS
    _servers[folder] = index.stat().st_ino, from_context(context)
