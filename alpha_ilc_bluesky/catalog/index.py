"""A folder's listing, in tables of our own beside Tiled's.

Tiled would read every run's start document, learner and all, for any search, and takes seconds to load.
These tables hold nothing that cannot be made again: triggers note each run that anyone changes through
Tiled, and the next search reads those runs afresh.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ..runs import from_documents, outcome
from .query import CLOSE, OUTCOME, Entry, Query, has_outcome, is_simple
from .store import TABLES, Store
from .tables import UNREADABLE, rebuild

_SCHEMA = {
    "alpha_ilc_stale": "(id INTEGER PRIMARY KEY AUTOINCREMENT, uid TEXT)",
    "alpha_ilc_runs": "(id INTEGER PRIMARY KEY, uid TEXT UNIQUE, time REAL, ours, known, "
    "status, simulated, taught, final_rms)",
    "alpha_ilc_entries": "(id INTEGER PRIMARY KEY, entry TEXT)",
    "alpha_ilc_terms": "(path TEXT, value, id INTEGER, PRIMARY KEY (path, value, id)) WITHOUT ROWID",
}
_OUTCOME = ("status", "simulated", "taught", "final_rms")
_FREQUENCIES = "ilc_frequencies"
_OF_RUN = "id = (SELECT id FROM alpha_ilc_runs WHERE uid = ?)"
_ENTRY = "SELECT entry FROM alpha_ilc_entries WHERE id = ?"
_BATCH, _FIRST_PAGE = 100, 20


class Index:
    """The listing in a folder's SQLite file."""

    def __init__(self, path: Path, store: Store) -> None:
        self._path, self._store = path, store

    def entries(self, query: Query) -> Iterator[Entry]:
        """List the runs that meet the query, and those whose outcome is not yet known."""
        if not self._path.exists():
            return
        condition, values = _condition(query)
        with self._open() as database:
            if not _is_watching(database) or _stale(database):
                self.refresh()
            found = f"SELECT id FROM alpha_ilc_runs WHERE {condition} ORDER BY time DESC, id DESC"
            seen: set[int] = set()
            # Each query is read to its end before anything is yielded: an open one would lock writers out.
            for limit in (_FIRST_PAGE, -1):
                keys = [key for (key,) in database.execute(f"{found} LIMIT {limit}", values)]
                for key in keys:
                    if key not in seen:
                        seen.add(key)
                        yield from [json.loads(entry) for (entry,) in database.execute(_ENTRY, (key,))]
                if len(keys) < _FIRST_PAGE:
                    return

    def refresh(self) -> None:
        """Read the runs that have changed since they were listed; in an older folder, all of them."""
        self._store.connect()  # which brings Tiled's own tables up to date
        with self._store.turn(), self._open() as database:
            if not _is_watching(database):
                _create(database)
            while stale := _stale(database):
                entries = {uid: self._read(database, uid) for uid in dict.fromkeys(uid for _, uid in stale)}
                with database:
                    for uid, entry in entries.items():
                        _remove(database, uid)
                        if entry:
                            _insert(database, entry)
                    database.execute("DELETE FROM alpha_ilc_stale WHERE id <= ?", (stale[-1][0],))

    def _read(self, database: sqlite3.Connection, uid: str) -> Entry | None:
        from . import internals

        metadata = internals.run_metadata(database, uid)
        entry = {key: metadata.get(key) for key in ("start", "stop", OUTCOME)}
        if not (entry["start"] and entry["stop"] and entry["start"].get("uid") == uid):
            return None
        if "ilc_format" in entry["start"] and not has_outcome(entry):
            with suppress(*UNREADABLE, sqlite3.Error):  # a search tries through Tiled, and warns
                streams = internals.run_streams(database, self._path.with_name(TABLES), uid)
                entry[OUTCOME] = outcome(from_documents(rebuild(metadata, streams)))
        return entry

    def _open(self) -> "closing[sqlite3.Connection]":
        return closing(sqlite3.connect(self._path, timeout=30))


def _is_watching(database: sqlite3.Connection) -> bool:
    """A migration of Tiled's tables can drop the triggers, and changes may then have gone unseen."""
    triggers = "SELECT count(*) FROM sqlite_master WHERE type = 'trigger' AND name GLOB 'alpha_ilc_stale_*'"
    return database.execute(triggers).fetchone()[0] == 3


def _stale(database: sqlite3.Connection) -> list[tuple[int, str]]:
    return database.execute("SELECT id, uid FROM alpha_ilc_stale ORDER BY id LIMIT ?", (_BATCH,)).fetchall()


def _create(database: sqlite3.Connection) -> None:
    from .internals import watch

    with database:
        database.execute("BEGIN IMMEDIATE")
        for table, columns in _SCHEMA.items():
            database.execute(f"DROP TABLE IF EXISTS {table}")
            database.execute(f"CREATE TABLE {table} {columns}")
        database.execute("CREATE INDEX alpha_ilc_terms_id ON alpha_ilc_terms (id)")
        database.execute("CREATE INDEX alpha_ilc_runs_time ON alpha_ilc_runs (time)")
        watch(database, "alpha_ilc_stale")


def _remove(database: sqlite3.Connection, uid: str) -> None:
    for table in ("alpha_ilc_terms", "alpha_ilc_entries", "alpha_ilc_runs"):
        database.execute(f"DELETE FROM {table} WHERE {_OF_RUN}", (uid,))


def _insert(database: sqlite3.Connection, entry: Entry) -> None:
    start, known = entry["start"], has_outcome(entry)
    result = [entry[OUTCOME].get(name) if known else None for name in _OUTCOME]
    row = (start["uid"], start.get("time"), "ilc_format" in start, known, *result)
    key = database.execute("INSERT INTO alpha_ilc_runs VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row).lastrowid
    database.execute("INSERT INTO alpha_ilc_entries VALUES (?, ?)", (key, json.dumps(entry)))
    terms = [(path, value, key) for path, value in _leaves(start) if is_simple(path) and is_simple(value)]
    database.executemany("INSERT OR IGNORE INTO alpha_ilc_terms VALUES (?, ?, ?)", terms)


def _leaves(mapping: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{above}{key}.")
        elif key == _FREQUENCIES and isinstance(value, list):
            yield from ((above + key, frequency) for frequency in value)
        else:
            yield above + key, value


def _condition(query: Query) -> tuple[str, list[Any]]:
    """Return the query as SQL, and the values for its question marks."""
    term = "id IN (SELECT id FROM alpha_ilc_terms WHERE path = ? AND value {})"
    parts: list[tuple[Any, ...]] = [("ours" if query.ours else "1",)]
    if query.prefix:
        parts.append(("uid >= ? AND uid < ?", query.prefix, query.prefix + "\U0010ffff"))
    if query.since is not None:
        parts.append(("time >= ?", query.since))
    if query.until is not None:
        parts.append(("time < ?", query.until))
    if query.frequency is not None:
        bounds = sorted(query.frequency * (1 + side * CLOSE) for side in (-2, 2))
        parts.append((term.format("BETWEEN ? AND ?"), _FREQUENCIES, *bounds))
    for path, choices in query.simple_conditions():
        parts.append((term.format(f"IN ({', '.join('?' * len(choices))})"), path, *choices))
    if query.max_rms is not None:
        parts.append(("(NOT known OR final_rms <= ?)", query.max_rms))
    parts += [
        (f"(NOT known OR {name} = ?)", query.outcome[name]) for name in _OUTCOME if name in query.outcome
    ]
    return " AND ".join(part[0] for part in parts), [value for part in parts for value in part[1:]]
