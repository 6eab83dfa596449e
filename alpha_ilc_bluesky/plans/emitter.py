"""Open a run, and emit each event exactly once, whatever interrupts it."""

from collections.abc import Sequence
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Stageable
from bluesky.utils import Msg, MsgGenerator

from ..runs import Record
from .brake import Brake

T = TypeVar("T")


class Emitter:
    """The documents of one run.

    Attributes
    ----------
    saved
        How many events have been emitted.
    uid
        The run's, once a trial is stored.
    """

    def __init__(self, devices: Sequence[Any], brake: Brake) -> None:
        self._devices, self._brake = devices, brake
        self.saved = 0
        self.uid: str | None = None

    def run(self, body: MsgGenerator[T], md: dict[str, Any]) -> MsgGenerator[tuple[str, T]]:
        """Stage the devices, and run ``body`` in a run of its own."""
        devices = [device for device in self._devices if isinstance(device, Stageable)]
        outcome: list[T] = []

        def inner() -> MsgGenerator[None]:
            outcome.append((yield from self.steadily(body)))

        def staged() -> MsgGenerator[str]:
            yield from bps.stage_all(*devices)
            return (yield from bpp.run_wrapper(inner(), md=md))

        def unstage() -> MsgGenerator[None]:
            yield from bps.unstage_all(*reversed(devices))

        uid = yield from bpp.finalize_wrapper(staged(), unstage)
        return uid, outcome[0]

    def steadily(self, body: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run ``body`` with no replay of messages on resuming, and with its events counted."""

        def restore() -> MsgGenerator[None]:
            yield Msg("unsubscribe", token=token)
            yield Msg("rewindable", None, rewindable)

        rewindable = yield Msg("rewindable", None, None)
        yield Msg("rewindable", None, False)
        token = yield Msg("subscribe", None, self._notice, "all")
        return (yield from bpp.finalize_wrapper(body, restore))

    def save(self, stream: str, record: Record) -> MsgGenerator[None]:
        """Emit one event, with the devices' readings if it is a trial.

        A pause can swallow a ``read`` or a ``save``; the bundle is then made again.
        """
        brake, saved = self._brake, self.saved
        while True:
            seen = brake.interruptions
            yield Msg("create", name=stream)
            for readable in [*self._devices, record] if stream == "primary" else [record]:
                if (yield Msg("read", readable)) is None and brake.interruptions != seen:
                    yield Msg("drop")
                    break
            else:
                with record.unprinted():
                    yield Msg("save")
            if self.saved != saved or brake.interruptions == seen:
                return

    def summarise(self, values: dict[str, Any], record: Record) -> MsgGenerator[None]:
        record.values = values
        yield from self.save("summary", record)

    def _notice(self, name: str, document: dict[str, Any]) -> None:
        if name == "descriptor" and "ilc_iteration" in document["data_keys"]:
            self.uid = document["run_start"]
        elif name == "event" and any(key.startswith("ilc_") for key in document["data"]):
            self.saved += 1
