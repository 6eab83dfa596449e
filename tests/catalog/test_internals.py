"""What we use of Tiled beyond its public API. When one of these fails, Tiled has changed.

`relocate` is tried by the moved folder in test_folder, `repair` by test_external, and `watch` and
`run_metadata` by test_search.
"""

import ast
import graphlib
import sqlite3
import string
from contextlib import closing
from pathlib import Path

import pytest
from catalog.recording import composed, feed, stored_copy
from jsonschema import ValidationError
from tiled.adapters.sql import COLUMN_NAME_PATTERN, is_safe_identifier
from tiled.alembic_utils import downgrade
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH

from alpha_ilc_bluesky.catalog import CatalogError, internals, load_run
from alpha_ilc_bluesky.catalog.columns import Column, channel_names
from alpha_ilc_bluesky.catalog.reader import copy_of, node_of
from alpha_ilc_bluesky.catalog.tables import rebuild

MODULES = {path.stem: ast.parse(path.read_text()) for path in Path(internals.__file__).parent.glob("*.py")}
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
    theirs = {
        name: {module for _, module in imports(tree) if "tiled" in module or "databroker" in module}
        for name, tree in MODULES.items()
    }
    assert [name for name in theirs if theirs[name] - PUBLIC] == ["internals"]


def test_the_catalog_has_no_import_circle():
    graph = {
        name: {module for level, module in imports(tree) if level == 1} for name, tree in MODULES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_sqlite_gives_the_scalars_that_tiled_gives(stored):
    folder, (uid, run) = Path(stored.location), stored.client.items().last()
    with closing(sqlite3.connect(folder / "catalog.sqlite")) as database:
        metadata = internals.run_metadata(database, uid)
        direct = load_run(rebuild(metadata, internals.run_streams(database, folder / "tables.sqlite", uid)))
    through_tiled = load_run(copy_of(run, arrays=False))
    assert len(direct.history) > 0 and direct.history.equals(through_tiled.history)
    assert direct.configuration == through_tiled.configuration
    assert {*through_tiled.start} - {*direct.start} == {"ilc_learner_json"}


def test_a_folder_answers_the_closing_of_a_stream_without_looking_for_it(stored):
    assert stored.client.context.http_client.delete("/api/v1/stream/close/nowhere").is_success


def test_an_index_of_an_earlier_tiled_is_upgraded_and_a_later_one_refused(tmp_path):
    older, newer = stored_copy(tmp_path / "older"), stored_copy(tmp_path / "newer")
    downgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, f"sqlite+aiosqlite:///{older}/catalog.sqlite", "-2")
    assert len(load_run(older).trials) > 0
    assert len(list(older.glob("catalog.sqlite.before-*"))) == 1
    with closing(sqlite3.connect(newer / "catalog.sqlite")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(CatalogError, match="newer Tiled"):
        load_run(newer)


def test_a_run_without_a_stop_is_reached_but_not_listed(catalog):
    client = catalog.client
    client.create_container("half", metadata={"start": {"uid": "half", "time": 1}})
    assert "half" not in list(client)
    node_of(client, "half").delete()


def test_only_events_pass_unchecked():
    start, descriptor, event, _ = composed({"primary": {"x": [1]}})
    normalizer, seen = internals.Normalizer(), []
    normalizer.subscribe(lambda name, doc: seen.append(name))
    feed(normalizer, [start, descriptor, ("event", {**event[1], "seq_num": "one"})])
    assert seen == ["start", "descriptor", "event"]
    with pytest.raises(ValidationError):
        normalizer("descriptor", {**descriptor[1], "time": "noon"})


def test_formats_with_a_reader():
    files = [{"spec": "ad_tiff"}, {"mimetype": "application/x-hdf5"}, {"spec": "AD_EIGER2"}]
    assert list(map(internals.has_reader, files)) == [True, True, False]


def test_a_name_is_changed_exactly_when_tiled_would_refuse_it():
    for key in [
        *(f"a{c}b" for c in string.punctuation.replace("/", "") + " é"),
        "a--b",
        "2a",
        "a" * 60,
        "a" * 61,
    ]:
        try:
            legal = all(is_safe_identifier(name, COLUMN_NAME_PATTERN) for name in (key, f"ts_{key}"))
        except ValueError:
            legal = False
        assert (channel_names({key: Column({}, False)}, {})[key] == key) == legal, key
