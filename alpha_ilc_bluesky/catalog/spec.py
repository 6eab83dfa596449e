"""Pass runs to a writer of SPEC files, which have columns of numbers only."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .journal import Document

Callback = Callable[[str, Document], Any]


class _NotFinite(int):
    """Prints as ``nan`` or ``inf``. apstools takes only ints and floats for numbers, and raises on these."""

    text = ""

    def __str__(self) -> str:
        return self.text


def for_spec(writer: Callback) -> Callback:
    """Adapt one of apstools' SPEC writers, as in ``RE.subscribe(for_spec(spec_writer.receiver))``.

    The writer gets our booleans as 0 and 1, our NaN as ``nan``, and neither our arrays nor the learner.
    Other devices' channels, and what other subscribers get, stay as they are.
    """

    def send(name: str, doc: Document) -> None:
        if name == "start":
            doc = {key: value for key, value in doc.items() if key != "ilc_learner_json"}
        elif name == "descriptor":
            keys = {key: about for key, about in doc["data_keys"].items() if _fits(key, about["shape"])}
            owned = doc.get("object_keys", {})
            owned = {device: [key for key in owned[device] if key in keys] for device in owned}
            doc = {**doc, "data_keys": keys, "object_keys": owned}
        elif name == "event":
            data = {
                key: _number(value) if key.startswith("ilc_") else value
                for key, value in doc["data"].items()
                if _fits(key, getattr(value, "shape", ()))
            }
            doc = {**doc, "data": data, "timestamps": {key: doc["timestamps"][key] for key in data}}
        writer(name, doc)

    return send


def _fits(key: str, shape: Any) -> bool:
    return not (key.startswith("ilc_") and shape)


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        number = _NotFinite()
        number.text = str(value)
        return number
    return value
