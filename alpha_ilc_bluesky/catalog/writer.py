"""Write one whole run through a Tiled client. Importing this takes seconds."""

from typing import Any

from bluesky_tiled_plugins import TiledWriter
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer
from event_model import DocumentNames
from tiled.client.container import Container

from . import outcome
from .replay import Replay

# Each batch costs a request for every array, so batches are as large as memory comfortably allows.
_BATCH_BYTES = 32 * 2**20


class _Normalizer(RunNormalizer):
    """Do not check events against their schema a second time: it would be nine tenths of the work."""

    def emit(self, name: DocumentNames, doc: Any) -> None:
        if name == DocumentNames.event:
            self.dispatcher.process(name, doc)
        else:
            super().emit(name, doc)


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
    writer = TiledWriter(client, normalizer=_Normalizer, max_array_size=0, batch_size=batch)
    for name, doc in replay:
        writer(name, doc)
    if "ilc_format" in replay.start:
        result = {outcome.KEY: outcome.outcome(replay.trials)}
        _node(client, replay.start["uid"]).update_metadata(result, drop_revision=True)


def _node(client: Any, uid: str) -> Any:
    """Look a run up by its exact key, which the catalog's own indexing does only for a UUID."""
    return Container.__getitem__(client, uid)
