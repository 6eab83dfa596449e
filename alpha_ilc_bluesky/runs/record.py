"""The readable that carries our values into an event."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..core.drive import CHANNELS

_UNITS = {
    "Hz": ("frequency", "frequency_start", "frequency_end", "response_error_at"),
    "m": (
        *("rms", "rms_samples", "noise", "step_length", "position", "error", "uncertainty"),
        *(
            "ripple",
            "repeating",
            "not_repeating",
            "straight_ripple",
            "start_position",
            "centre",
            "position_error",
            "offset",
        ),
    ),
    "s": (
        *("time", "delay", "delay_error", "timestamp", "began", "line_began", "window_start", "window_end"),
        *("kicked_off", "armed", "late", "time_uncertainty", "exposure"),
    ),
    "m/s": ("velocity", "speed"),
    "rad": ("angle",),
    "V": ("input", *CHANNELS),
    "m/V": ("h0", "h0_error"),
}
_UNIT_OF = {key: unit for unit, keys in _UNITS.items() for key in keys}
_PRECISION = {"m": 10, "m/V": 10, "m/s": 10, "s": 6}


class Record:
    """The values of one event in ``stream``. Each key is stored with the prefix ``ilc_``.

    Records of one layout are equal, so the RunEngine takes a stream's records for a single device.
    """

    name = "ilc"
    parent = None

    def __init__(self, stream: str, values: Mapping[str, Any], *hinted: str) -> None:
        self.stream = stream
        self.data = {
            f"ilc_{key}": value.item() if isinstance(value, np.generic) else value
            for key, value in values.items()
        }
        self.hints = {"fields": [f"ilc_{key}" for key in hinted]}
        self._layout = stream, *((key, getattr(value, "shape", ())) for key, value in values.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self._layout == other._layout

    def __hash__(self) -> int:
        return hash(self.stream)

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": _for_any_writer(value), "timestamp": now} for key, value in self.data.items()}

    def describe(self) -> dict[str, Any]:
        return {key: _data_key(key.removeprefix("ilc_"), value) for key, value in self.data.items()}

    @contextmanager
    def quickly_validated(self) -> Iterator[None]:
        """While its event is saved, give each of its arrays a short repr, once.

        To validate an event, jsonschema takes the repr of every array and throws it away, which costs more
        than learning does. The last of these reprs restores numpy's options, so subscribers find them intact.
        An array subclass with a short repr would be simpler, but orjson refuses one.
        """
        waiting = {id(value) for value in self.data.values() if isinstance(value, np.ndarray)}
        options = np.get_printoptions()

        def short_repr(array: np.ndarray) -> str:
            if id(array) not in waiting:
                with np.printoptions(**options):
                    return repr(array)
            waiting.remove(id(array))
            if not waiting:
                overridden.close()
            return f"array(<{array.size} values>)"

        with ExitStack() as overridden:
            if waiting:
                overridden.enter_context(
                    np.printoptions(formatter=options["formatter"], override_repr=short_repr)
                )
            yield


def _for_any_writer(value: Any) -> Any:
    """apstools' SPEC writer raises on a Python NaN, and cannot read back a Python bool. It takes numpy's."""
    if isinstance(value, bool):
        return np.bool_(value)
    return np.float32(value) if isinstance(value, float) and not math.isfinite(value) else value


def _data_key(key: str, value: Any) -> dict[str, Any]:
    description: dict[str, Any] = {"source": "alpha-ilc", "shape": list(np.shape(value))}
    if isinstance(value, np.ndarray):
        description |= {"dtype": "array", "dtype_numpy": "<f8"}
    else:
        description["dtype"] = {bool: "boolean", int: "integer", float: "number", str: "string"}[type(value)]
    if isinstance(value, float | np.ndarray):
        description["precision"] = _PRECISION.get(_UNIT_OF.get(key, ""), 3)
    if key in _UNIT_OF:
        description["units"] = _UNIT_OF[key]
    return description
