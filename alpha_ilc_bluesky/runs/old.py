"""The data keys of a trial, and a readable that carries them into an event."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..core import Update, Walk
from ..core.drive import CHANNELS
from ..core.measure import RESULT_ANGLES
from ..values import Array
from .reading import Follower
from .record import Record as _Record
from .record import _data_key
from .trial import RawCapture


class Record:
    """A readable whose values the plan sets. Each key is stored with the prefix ``ilc_``."""

    name = "ilc"
    parent = None

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return _Record(*args, **options) if len(args) > 1 else super().__new__(cls)

    def __init__(self, *hinted: str) -> None:
        self.hints = {"fields": [f"ilc_{key}" for key in hinted]}
        self.values: Mapping[str, Any] = {}

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {f"ilc_{key}": {"value": value, "timestamp": now} for key, value in self.values.items()}

    def describe(self) -> dict[str, Any]:
        return {f"ilc_{key}": _data_key(key, value) for key, value in self.values.items()}

    @contextmanager
    def unprinted(self) -> Iterator[None]:
        """Give this record's arrays, and no others, a short repr in the RunEngine's task.

        The RunEngine validates each event, and jsonschema takes the repr of its data on the way. In full,
        that would cost three times as much as all the rest of an iteration.
        """
        options: dict[str, Any] = dict(np.get_printoptions())
        ours = {id(value) for value in self.values.values()}

        def brief(array: Array) -> str:
            if id(array) in ours:
                return f"array(<{array.size} values>)"
            with np.printoptions(**options):
                return repr(array)

        abridged: dict[str, Any] = {**options, "override_repr": brief}
        np.set_printoptions(**abridged)
        try:
            yield
        finally:  # unlike np.printoptions, this may run wherever an abandoned plan is collected
            np.set_printoptions(**options)


def trial_values(
    iteration: int, walk: Walk, capture: RawCapture, width: int, result: Update | None, reason: str
) -> dict[str, Any]:
    """Return the values that every trial stores. Types and shapes are the same whatever went wrong."""
    nothing = np.full(len(RESULT_ANGLES), np.nan)
    return {
        "iteration": iteration,
        "frequency": sum(walk.ramp) / 2,
        "frequency_start": walk.ramp[0],
        "frequency_end": walk.ramp[1],
        "steps": int(walk.steps),
        "accepted": not reason,
        "reason": reason,
        **{key: getattr(result, key, math.nan) for key in ("rms", "rms_samples", "noise", "step_length")},
        "n_samples": min(len(capture.positions), width),
        "n_used": result.n_used if result else 0,
        "time": _padded(capture.times, width),
        "angle": _padded(capture.angles, width),
        "position": _padded(capture.positions, width),
        "error": result.error if result else nothing,
        "input": result.input if result else nothing,
        **dict(zip(CHANNELS, walk.waveforms.tables, strict=True)),
    }


def _padded(values: Array, width: int) -> Array:
    """Catalogs keep an array bit-exact only if it has one length throughout a run."""
    padded = np.full(width, np.nan)
    padded[: len(values)] = values[:width]
    return padded


def _progress(follower: Follower) -> Any:
    if (run := follower.run) is None:
        return None
    rows = [SimpleNamespace(**vars(t), raw=t.rms_samples, accepted=t.accepted) for t in run.trials]
    return SimpleNamespace(start=run.start, rows=rows)


Follower.progress = property(_progress)  # type: ignore[attr-defined]
