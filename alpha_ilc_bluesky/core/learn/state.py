"""A learner's named state as the one vector that runs store, and back."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from ...values import Array, frozen

T = TypeVar("T")


def pack(state: Any) -> Array:
    """Lay nested tuples and dataclasses of numbers and arrays end to end, in the order of their fields."""
    return np.concatenate(_parts(state, []), dtype=float)


def _parts(item: Any, found: list[Any]) -> list[Any]:
    if isinstance(item, np.ndarray):
        found.append(item.ravel().view(float))  # a complex number becomes two
    elif isinstance(item, (float, int)):
        found.append([item])
    else:
        for member in _members(item):
            _parts(member, found)
    return found


def _members(item: Any) -> Any:
    return item if isinstance(item, tuple) else [getattr(item, field.name) for field in fields(item)]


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
