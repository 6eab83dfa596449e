"""Give each channel one type, one shape and a name that Tiled can hold."""

import math
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .journal import Document

# Every channel has an SQL column of timestamps, ts_<name>, and a scalar has one of values too.
_FORBIDDEN = re.compile(r"""['"`;\\%()=+/]|--""")
_LONGEST = 60  # bytes
_RESERVED = re.compile(r"time|seq_num|internal(_\d+)?|ts_.*|\.*")


@dataclass
class Column:
    """What all the values of one channel in one stream have in common.

    Tiled takes a column's type and shape from its first rows. A motor that reads 0 and then 1.5e-9, or a
    detector whose trace varies in length, would keep the whole run out of the catalog.
    """

    key: Document
    external: bool
    scalars: set[type] = field(default_factory=set)
    dtype: np.dtype | None = None
    shape: tuple[int, ...] = ()
    padded: bool = False
    trouble: str = ""
    """Why Tiled cannot hold the channel at all."""

    def see(self, value: Any) -> None:
        if not isinstance(value, list | np.ndarray):
            self.scalars.add(_scalar_type(value))
        elif not self.trouble:
            try:
                self._see_array(_as_array(value, self.key.get("dtype_numpy")))
            except (TypeError, ValueError, OverflowError):
                self.trouble = "its values make no array of one type"
        if self.dtype is not None and self.scalars:
            self.padded = True
            if self.scalars != {type(None)}:
                self.trouble = "it has both arrays and single values"

    def _see_array(self, array: np.ndarray) -> None:
        if array.dtype.kind not in "biufcUS" or array.dtype in (np.longdouble, np.clongdouble):
            self.trouble = f"Tiled holds no array of {array.dtype}"
        elif self.dtype is None:
            self.dtype = array.dtype.newbyteorder("=")
            self.shape = tuple(max(size, 1) for size in array.shape)
        elif (array.dtype.kind == "S") != (self.dtype.kind == "S"):
            self.trouble = "it has both bytes and other values"
        elif array.dtype != self.dtype:
            self.dtype = np.result_type(self.dtype, array.dtype)
        if not self.trouble and array.shape != self.shape:
            self.shape = tuple(map(max, zip(self.shape, array.shape, strict=True)))
            self.padded = True

    @property
    def array_type(self) -> np.dtype | None:
        """The type of the stored array, which padding makes one that has a NaN; None for a scalar."""
        if self.dtype is not None and self.padded and self.dtype.kind in "biu":
            return np.dtype(float)
        return self.dtype

    @property
    def size(self) -> int:
        """About how many bytes a stored value takes."""
        return 100 if self.array_type is None else math.prod(self.shape) * self.array_type.itemsize

    def describe(self, key: Document) -> Document:
        if self.external:
            return key
        key = {name: value for name, value in key.items() if name != "external"}
        if self.array_type is None and not self.scalars:
            return key
        if self.array_type is None and key["dtype"] != "array" and str not in self.scalars:
            return key
        key = {name: value for name, value in key.items() if not name.startswith("dtype_")}
        if self.array_type is None:
            return {**key, "dtype": "string" if str in self.scalars else "number", "shape": []}
        return {**key, "dtype": "array", "dtype_numpy": self.array_type.str, "shape": list(self.shape)}

    def fit(self, value: Any) -> tuple[Any, str]:
        """Return the value as it is stored, and how it had to change, if it did."""
        if self.array_type is not None:
            return self._fit_array(value, self.array_type)
        if str in self.scalars:
            text = "" if value is None else encodable(str(value))
            return text, "" if isinstance(
                value, str
            ) and text == value else "holds text in place of other values"
        if len(self.scalars) == 1 and float not in self.scalars:
            return value, ""
        if value is None:
            return math.nan, "holds NaN in place of None"
        number = int(value) if self.scalars == {bool, int} else float(value)
        return number, "" if number == value or math.isnan(number) else "is rounded"

    def _fit_array(self, value: Any, dtype: np.dtype) -> tuple[np.ndarray, str]:
        if not self.padded and isinstance(value, np.ndarray) and value.dtype == dtype:
            return value, ""
        stored = np.full(self.shape, np.nan if dtype.kind in "fc" else np.zeros((), dtype), dtype)
        if value is None:
            return stored, "is padded"
        array = _as_array(value, None)
        part = tuple(map(slice, array.shape))
        stored[part] = array
        original = np.array(value, object)
        if not np.all((original == stored[part].astype(object)) | (original != original)):
            return stored, "is converted to one type"
        return stored, "" if array.shape == self.shape else "is padded"


def encodable(text: str) -> str:
    """Spell out what UTF-8 cannot."""
    return text.encode(errors="backslashreplace").decode()


def _scalar_type(value: Any) -> type:
    if type(value) is int and not -(2**63) <= value < 2**63:
        return float if abs(value) <= sys.float_info.max else str
    return type(value) if type(value) in (bool, int, float, type(None)) else str


def _as_array(value: Any, declared: Any) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return np.atleast_1d(value)
    array = np.asarray(value)
    if array.dtype.hasobject:
        array = np.array(value, float)  # None for NaN
    if (
        isinstance(declared, str)
        and re.fullmatch(r"[<>|][biuf][1248]", declared)
        and array.dtype.kind in "biuf"
    ):
        with np.errstate(all="ignore"):
            narrow = array.astype(declared)
        return narrow if np.array_equal(narrow, array, equal_nan=True) else array
    return array


def channel_names(columns: Mapping[str, Column], elsewhere: dict[str, Any]) -> dict[str, str]:
    """Return the name under which each channel of a stream is stored: its own, if Tiled can hold that.

    Tiled's writer has one description a name for the whole run; `elsewhere` keeps track of them.
    """
    names: dict[str, str] = {}
    taken = {
        "time",
        "seq_num",
        "rowid",
    }  # SQL ignores their case, and rowid would reorder the rows

    def claim(key: str, name: str) -> bool:
        column = columns[key]
        kind = "external" if column.external else str(column.array_type or "scalar")
        used = {"scalar": {name, f"ts_{name}"}, "external": set()}.get(kind, {f"ts_{name}"})
        used = {text.lower() for text in used}
        if (
            not _is_legal(name, kind)
            or used & taken
            or name in names.values()
            or elsewhere.get(name, kind) != kind
        ):
            return False
        names[key], elsewhere[name] = name, kind
        taken.update(used)
        return True

    ours_first = sorted(columns, key=lambda key: not key.startswith("ilc_"))
    for key in [key for key in ours_first if not claim(key, key)]:
        name = re.sub(r"\W+", "_", key, flags=re.ASCII)[:48]
        name = name if re.match(r"(?!ts_)[a-z]", name, re.IGNORECASE) else f"x_{name}"
        count = 0
        while not claim(key, name + ("", "_", f"__{count}")[min(count, 2)]):
            count += 1
    return names


def _is_legal(name: str, kind: str) -> bool:
    if not name.isprintable() or "/" in name or _RESERVED.fullmatch(name):
        return False
    if kind == "external":
        return True
    if kind == "scalar" and not re.match("[A-Za-z]", name):
        return False
    return len(name.encode()) <= _LONGEST and not _FORBIDDEN.search(name)
