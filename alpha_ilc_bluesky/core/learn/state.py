"""A learner's named state as the one vector that runs store, and back."""

import struct
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from ...values import Array, frozen

T = TypeVar("T")


def pack(state: Any) -> Array:
    """Lay nested tuples and dataclasses of numbers and float or complex arrays end to end, read-only."""
    return np.frombuffer(b"".join(_parts([state], [])))  # a complex number becomes two


def _parts(items: Iterable[Any], found: list[Any]) -> list[Any]:
    for item in items:
        if isinstance(item, np.ndarray):
            found.append(np.ascontiguousarray(item))
        elif isinstance(item, (float, int)):
            found.append(struct.pack("d", item))
        else:
            _parts(_members(item), found)
    return found


def _members(item: Any) -> Any:
    return item if isinstance(item, tuple) else [getattr(item, name) for name in item.__dataclass_fields__]


def unpack(template: T, numbers: Array) -> T:
    """Return a state of the template's types and shapes, filled with these numbers."""
    place = 0

    def take(like: Any) -> Any:
        nonlocal place
        if not isinstance(like, np.ndarray | float | int):
            members = [take(member) for member in _members(like)]
            return tuple(members) if type(like) is tuple else type(like)(*members)
        first, place = place, place + len(pack(like))
        if isinstance(like, np.ndarray):
            return frozen(numbers[first:place]).view(like.dtype).reshape(like.shape)
        return type(like)(numbers[first])

    return take(template)
