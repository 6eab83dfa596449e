"""A learner's named state as the one vector that runs store, and back."""

from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from ...values import Array, frozen

T = TypeVar("T")


def pack(state: Any) -> Array:
    """Lay nested tuples of numbers and arrays end to end, in the order of their fields."""
    parts: list[Array] = []
    for are_arrays, run in groupby(_leaves((state,), []), key=lambda leaf: isinstance(leaf, np.ndarray)):
        leaves = list(run)
        # A complex number becomes two.
        parts += [leaf.ravel().view(float) for leaf in leaves] if are_arrays else [np.array(leaves, float)]
    return np.concatenate(parts)


def _leaves(state: tuple[Any, ...], found: list[Any]) -> list[Any]:
    for item in state:
        if isinstance(item, tuple):
            _leaves(item, found)
        else:
            found.append(item)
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
