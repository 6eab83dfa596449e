import gc
import os

# Before anything loads Channel Access, a plotting backend or BLAS.
os.environ.update(
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_PVA_ADDR_LIST="127.0.0.1",
    EPICS_PVA_AUTO_ADDR_LIST="NO",
    EPICS_PVAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_PVAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_PVAS_AUTO_BEACON_ADDR_LIST="NO",
    MALLOC_MMAP_THRESHOLD_=str(32 << 20),  # reuse freed memory: fresh pages are slow on virtual machines
    MALLOC_TRIM_THRESHOLD_=str(256 << 20),
    MPLBACKEND="Agg",
    OPENBLAS_NUM_THREADS="1",  # the test workers already fill the cores
)

import pytest
from bluesky import RunEngine
from bluesky.utils import DuringTask
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

SLOW = ("test_meascomp", "test_docs", "test_interruptions", "test_init", "test_server", "test_queue")


def pytest_collection_modifyitems(items):
    """Start the slow files first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.stem not in SLOW)
    gc.freeze()  # no later collection need go through all that was imported
    gc.set_threshold(10_000)


@pytest.fixture
def RE():
    engine = RunEngine(call_returns_result=True, context_managers=[], during_task=DuringTask())
    yield engine
    if engine.state != "idle":
        engine.halt()
