import multiprocessing

import pytest
from catalog.recording import learn, stored_copy

from alpha_ilc_bluesky.catalog import open_catalog


@pytest.fixture(scope="session")
def documents():
    """A learning run with captures of two lengths."""
    return learn(stage="x")


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    return open_catalog(stored_copy(tmp_path_factory.mktemp("stored")), create=False)


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """A catalog that many tests add their runs to: opening one costs more than most tests."""
    return tmp_path_factory.mktemp("catalog") / "my runs é"


@pytest.fixture
def catalog(folder):
    return open_catalog(folder)


@pytest.fixture(scope="session")
def spawn():
    """Start new processes, which share only their imports: Tiled's take seconds."""
    context = multiprocessing.get_context("forkserver")
    modules = ("catalog.embedded", "catalog.writer", "devices", "plans")
    context.set_forkserver_preload([f"alpha_ilc_bluesky.{name}" for name in modules])
    started = []

    def start(function, *args, **kwargs):
        started.append(context.Process(target=function, args=args, kwargs=kwargs))
        started[-1].start()
        return started[-1]

    start.Barrier, start.Semaphore = context.Barrier, context.Semaphore
    yield start
    for process in started:
        process.kill()
        process.join()
