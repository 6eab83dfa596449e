"""What we use of Tiled beyond its public API, and that we leave the rest of it alone.

`relocate` is tried by the moved and the read-only folders in test_folder, and the rest by test_external.
"""

import ast
import graphlib
import sqlite3
import string
from contextlib import closing
from pathlib import Path

import pytest
from catalog.recording import composed, feed, stored_copy
from tiled.adapters.sql import COLUMN_NAME_PATTERN, is_safe_identifier
from tiled.alembic_utils import downgrade
from tiled.catalog import from_uri
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH

from alpha_ilc_bluesky.catalog import CatalogError, find_runs, internals, load_run, open_catalog
from alpha_ilc_bluesky.catalog.columns import Column, channel_names

PACKAGE = Path(internals.__file__).parents[1]
MODULES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
PUBLIC = {
    *("bluesky_tiled_plugins", "bluesky_tiled_plugins.exporters", "databroker.v1", "tiled.catalog"),
    *("tiled.client", "tiled.client.container", "tiled.media_type_registration", "tiled.queries"),
    "tiled.server.app",
}


def imports(tree):
    """Yield the level and the name of each module that is imported, within functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module:
            yield node.level, node.module
        elif isinstance(node, ast.ImportFrom | ast.Import):
            yield from ((getattr(node, "level", 0), alias.name) for alias in node.names)


def test_no_other_module_imports_more_than_tileds_public_api():
    words = ("tiled", "databroker", "sqlalchemy", "alembic", "starlette", "fastapi")
    theirs = {
        path.stem
        for path, tree in MODULES.items()
        for _, module in imports(tree)
        if module not in PUBLIC and any(word in module for word in words)
    }
    assert theirs == {"internals"}


def test_the_catalog_has_no_import_circle():
    graph = {
        path.stem: {module for level, module in imports(tree) if level == 1}
        for path, tree in MODULES.items()
        if path.parent.name == "catalog"
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def schema(path):
    with closing(sqlite3.connect(path)) as database:
        return set(database.execute("SELECT type, name FROM sqlite_master WHERE name != 'sqlite_sequence'"))


def test_tileds_database_holds_nothing_of_ours_once_an_older_folder_is_written_to(tmp_path, catalog):
    from_uri(f"sqlite:///{tmp_path}/plain.sqlite", init_if_not_exists=True)
    plain, older = schema(tmp_path / "plain.sqlite"), stored_copy(tmp_path, format=2)
    assert ("trigger", "alpha_ilc_stale_INSERT") in schema(older / "catalog.sqlite")
    for store in (open_catalog(older), catalog):
        feed(store, documents := composed({"primary": {"x": [1.0]}}))
        assert load_run(store, any_plan=True).uid == documents[0][1]["uid"]
        assert schema(Path(store.location, "catalog.sqlite")) == plain
    assert len(find_runs(open_catalog(older))) == 5


def test_a_database_of_an_earlier_tiled_is_upgraded_and_a_later_one_refused(tmp_path):
    older, newer = stored_copy(tmp_path / "older"), stored_copy(tmp_path / "newer")
    downgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, f"sqlite+aiosqlite:///{older}/catalog.sqlite", "-2")
    assert len(load_run(older).trials) > 0
    assert len(list(older.glob("catalog.sqlite.before-*"))) == 1
    with closing(sqlite3.connect(newer / "catalog.sqlite")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(CatalogError, match="newer Tiled"):
        load_run(newer)


def test_a_run_without_a_stop_is_not_listed(catalog):
    half = catalog.client.create_container("half", metadata={"start": {"uid": "half", "time": 9e9}})
    for client in (catalog.client, catalog.client.v2, catalog.db.v2, catalog.db.v2.v3):
        assert "half" not in list(client)
    with pytest.raises(CatalogError, match="No run"):
        load_run(catalog, "half", any_plan=True)
    half.delete()


def test_a_name_is_changed_exactly_when_tiled_would_refuse_it():
    odd = (f"a{c}b" for c in string.punctuation.replace("/", "") + " é")
    for key in [*odd, "a--b", "2a", "a" * 60, "a" * 61]:
        try:
            legal = all(is_safe_identifier(name, COLUMN_NAME_PATTERN) for name in (key, f"ts_{key}"))
        except ValueError:
            legal = False
        assert (channel_names({key: Column({}, False)})[key] == key) == legal, key
