"""What we use of Tiled beyond its public API. When one of these fails, Tiled has changed.

`relocate` is tried by the moved folder in test_folder, `watch` by test_search, and `repair` by test_external.
"""

import sqlite3
import string
from contextlib import closing

import pytest
from catalog.recording import composed, feed, stored_copy
from jsonschema import ValidationError
from tiled.adapters.sql import COLUMN_NAME_PATTERN, is_safe_identifier
from tiled.alembic_utils import downgrade
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH

from alpha_ilc_bluesky.catalog import CatalogError, internals, load_run
from alpha_ilc_bluesky.catalog.columns import Column, channel_names
from alpha_ilc_bluesky.catalog.reader import node_of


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
