"""The few names of Tiled that we use beyond its public API, each for want of a public one.

Importing this takes seconds. tests/catalog/test_internals.py tries them, and pyproject.toml bounds versions.
"""

import shutil
from pathlib import Path

from alembic.migration import MigrationContext
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer
from bluesky_tiled_plugins.writing.validator import validate_data_source, validate_structure
from sqlalchemy import NullPool, create_engine, func, select, update
from tiled.alembic_utils import upgrade
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH
from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION
from tiled.catalog.orm import Asset
from tiled.utils import ensure_uri, path_from_uri

from ..runs import CatalogError
from .store import ARRAYS, TABLES

# TiledWriter converts Resource and Datum documents only while it writes events one by one, and the public
# ``run.validate`` cannot leave alone the channels that are described correctly.
__all__ = ["RunNormalizer", "migrate", "relocate", "validate_data_source", "validate_structure"]


def migrate(database: Path) -> None:
    """Upgrade a database of an earlier Tiled, keeping a copy. Tiled offers this only as a shell command."""
    with create_engine(f"sqlite:///{database}", poolclass=NullPool).connect() as connection:
        revision = MigrationContext.configure(connection).get_current_revision()
    if revision not in ALL_REVISIONS:
        raise CatalogError(f"A newer Tiled wrote {database}. Upgrade with: pip install --upgrade tiled")
    if revision != REQUIRED_REVISION:
        if not (backup := database.with_name(f"{database.name}.before-{revision}")).exists():
            shutil.copyfile(database, backup)
        upgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, f"sqlite+aiosqlite:///{database}", "head")


def relocate(database: Path, folder: Path, tables: Path | None = None) -> None:
    """Point a moved or copied database at its folder's files. Tiled has no way to change a stored path."""
    uri = Asset.data_uri
    with create_engine(f"sqlite:///{database}", poolclass=NullPool).begin() as connection:
        old_tables = connection.scalar(select(uri).where(uri.like(f"sqlite:%{TABLES}")).limit(1))
        new_tables = ensure_uri(f"sqlite:///{tables or folder / TABLES}")
        if old_tables in (None, new_tables):
            return
        old, new = (ensure_uri(root / ARRAYS) + "/" for root in (path_from_uri(old_tables).parent, folder))
        moved = update(Asset).where(func.substr(uri, 1, len(old)) == old)
        connection.execute(moved.values(data_uri=new + func.substr(uri, len(old) + 1, type_=uri.type)))
        connection.execute(update(Asset).where(uri == old_tables).values(data_uri=new_tables))
