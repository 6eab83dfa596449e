"""Store, find and load runs. Tiled and pandas load on first use, not on import."""

from ..runs import CatalogError, Run, Trial
from .catalog import Catalog, open_catalog
from .load import load_run
from .search import NoLearnerError, find_runs, latest_learner
from .spec import for_spec

__all__ = [
    "Catalog",
    "CatalogError",
    "Run",
    "Trial",
    "find_runs",
    "for_spec",
    "latest_learner",
    "load_run",
    "open_catalog",
]
