"""Checks on the numbers that users type, and the limits of size."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Frequency = float | tuple[float, float]

TWO_PI = 2 * math.pi

MAX_BASIS_SIZE = 258
MAX_SAMPLES = 200_000
MAX_SCHEDULE = 100_000
MAX_TABLE_SIZE = 16_384


def finite(name: str, value: Any) -> float:
    """Return ``value`` as a float, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)) or not math.isfinite(value):
        shown = value.item() if isinstance(value, np.generic) else value
        raise ValueError(f"{name} is {shown!r}; give a finite number")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} is {number:g}; it must be {'zero or more' if or_zero else 'above zero'}")
    return number


def whole(name: str, value: Any, low: int, high: int) -> int:
    number = finite(name, value)
    if number != int(number) or not low <= number <= high:
        raise ValueError(f"{name} is {number:g}; give a whole number from {low} to {high}")
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}; give True or False")
    return bool(value)


def pair(name: str, value: Any) -> tuple[float, float]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {value!r}; give two numbers") from None
    return finite(name, first), finite(name, second)


def interval(name: str, value: Any) -> tuple[float, float]:
    low, high = pair(name, value)
    if low >= high:
        raise ValueError(f"{name} is ({low:g}, {high:g}); give (low, high) with low below high")
    return low, high


def ramp(frequency: Any, name: str = "frequency") -> tuple[float, float]:
    """Return a drive frequency, or a ramp of them, as ``(from, to)`` in Hz."""
    if not isinstance(frequency, float) and (isinstance(frequency, tuple | list) or np.ndim(frequency)):
        first, last = pair(name, frequency)
    else:
        first = last = finite(name, frequency)
    if first == 0 or last == 0:
        raise ValueError(
            f"{name} is 0 Hz; give a positive frequency to walk forward, a negative one backward"
        )
    if (first > 0) != (last > 0):
        raise ValueError(f"{name} ramps from {first:g} to {last:g} Hz, through zero; keep to one direction")
    return first, last


def weighted_sum(weights: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """Return ``weights @ rows`` on one thread. BLAS's others would take long to wake, and then spin."""
    return np.einsum("i,i...->...", weights, rows)


def frozen(values: Any) -> Array:
    """Return a read-only float64 copy."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def set_fields(instance: object, **fields: Any) -> None:
    """Store the checked values of a frozen dataclass's fields."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
