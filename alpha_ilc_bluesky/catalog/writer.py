"""Write one whole run through a Tiled client. Importing this takes seconds."""

from typing import Any

from bluesky_tiled_plugins import TiledWriter
from tiled.client.container import Container

from . import outcome
from .internals import Normalizer
from .replay import Replay

# Each batch costs a request for every array, so batches are as large as memory comfortably allows.
_BATCH_BYTES = 32 * 2**20


def is_stored(client: Any, uid: str) -> bool:
    """Whether the run is there to its stop document. A run that is half there is deleted."""
    try:
        node = _node(client, uid)
    except KeyError:
        return False
    if "stop" in node.metadata:
        return True
    node.delete(recursive=True, external_only=False)
    return False


def write(client: Any, replay: Replay, size: int) -> None:
    """Write a run whose journal has `size` bytes."""
    batch = max(2, _BATCH_BYTES * replay.counts.total() // size + 1)
    # SQLite has no array columns, so every array goes to a file.
    writer = TiledWriter(client, normalizer=Normalizer, max_array_size=0, batch_size=batch)
    for name, doc in replay:
        writer(name, doc)
    if "ilc_format" in replay.start:
        result = {outcome.KEY: outcome.outcome(replay.trials)}
        _node(client, replay.start["uid"]).update_metadata(result, drop_revision=True)


def _node(client: Any, uid: str) -> Any:
    """Look a run up by its exact key, which the catalog's own indexing does only for a UUID."""
    return Container.__getitem__(client, uid)
