"""Store, find and load runs. Tiled and pandas load on first use, not on import."""

from .catalog import Catalog, open_catalog
from .errors import CatalogError
from .load import load_run
from .run import Run, Trial
from .search import find_runs, latest_learner

__all__ = [
    "Catalog",
    "CatalogError",
    "Run",
    "Trial",
    "find_runs",
    "latest_learner",
    "load_run",
    "open_catalog",
]
