"""A learner's named state as the one vector that runs store, and back."""

from typing import Any, TypeVar

import numpy as np

from ...values import Array, frozen

T = TypeVar("T")


def pack(state: Any) -> Array:
    """Lay nested tuples of numbers and arrays end to end, in the order of their fields."""
    return np.concatenate(_parts((state,), []), dtype=float)


def _parts(state: tuple[Any, ...], found: list[Any]) -> list[Any]:
    for item in state:
        if isinstance(item, tuple):
            _parts(item, found)
        elif isinstance(item, np.ndarray):
            found.append(item.ravel().view(float))  # a complex number becomes two
        elif found and isinstance(found[-1], list):
            found[-1].append(item)
        else:
            found.append([item])
    return found


def unpack(template: T, numbers: Array) -> T:
    """Return a state of the template's types and shapes, filled with these numbers."""
    place = 0

    def take(like: Any) -> Any:
        nonlocal place
        if isinstance(like, tuple):
            return getattr(type(like), "_make", tuple)(map(take, like))
        first, place = place, place + len(pack(like))
        if isinstance(like, np.ndarray):
            return frozen(numbers[first:place]).view(like.dtype).reshape(like.shape)
        return type(like)(numbers[first])

    return take(template)
