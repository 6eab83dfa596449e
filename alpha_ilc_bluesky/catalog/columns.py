"""Give each channel one type, one shape and a name that Tiled can hold."""

import math
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import NoneType
from typing import Any

import numpy as np

from .journal import Document

# Every channel has an SQL column of timestamps, ts_<name>, and a scalar has one of values too.
_FORBIDDEN = re.compile(r"""['"`;\\%()=+/]|--""")
_LONGEST = 60  # bytes
_RESERVED = re.compile(r"time|seq_num|internal(_\d+)?|ts_.*|\.*")
_ARRAYS = {list, np.ndarray}


@dataclass
class Column:
    """What all the values of one channel in one stream have in common.

    Tiled takes a column's type and shape from its first rows. A motor that reads 0 and then 1.5e-9, or a
    detector whose trace varies in length, would keep the whole run out of the catalog.
    """

    key: Document
    external: bool
    scalars: set[type] = field(default_factory=set)
    dtype: np.dtype | None = None  # of its arrays
    shape: tuple[int, ...] = ()
    padded: bool = False
    trouble: str = ""  # why Tiled cannot hold the channel at all

    def see(self, values: list[Any]) -> None:
        types = set(map(type, values))
        if int in types and (largest := max(abs(v) for v in values if type(v) is int)) >= 2**63:
            types.add(float if largest <= sys.float_info.max else str)
        self.scalars |= {kind if kind in (bool, int, float, NoneType) else str for kind in types - _ARRAYS}
        try:
            for value in values if types & _ARRAYS else ():
                if type(value) in _ARRAYS and not self.trouble:
                    self._see_array(_as_array(value, self.key.get("dtype_numpy")))
        except (TypeError, ValueError, OverflowError):
            self.trouble = "its values make no array of one type"
        if self.dtype is not None and self.scalars:
            self.padded = True
            if self.scalars != {NoneType}:
                self.trouble = "it has both arrays and single values"
        if self.dtype is not None and self.padded and self.dtype.kind in "biu":
            self.dtype = np.dtype(float)  # which has a NaN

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
    def size(self) -> int:
        """About how many bytes of memory a value takes."""
        return 100 + (0 if self.dtype is None else math.prod(self.shape) * self.dtype.itemsize)

    def describe(self, key: Document) -> Document:
        """Return the channel's data key, as it is stored."""
        if self.external:
            return key
        key = {name: value for name, value in key.items() if name != "external"}
        if self.dtype is not None:
            stored = {"dtype": "array", "dtype_numpy": self.dtype.str, "shape": list(self.shape)}
        elif str in self.scalars or (self.scalars and key["dtype"] == "array"):
            stored = {"dtype": "string" if str in self.scalars else "number", "shape": []}
        else:
            return key
        return {**{name: value for name, value in key.items() if not name.startswith("dtype_")}, **stored}

    def fit(self, values: list[Any]) -> tuple[np.ndarray, str]:
        """Return values as they are stored, and how they had to change, if they did."""
        if self.dtype is not None:
            return self._fit_arrays(values, self.dtype)
        if str in self.scalars:
            texts = ["" if value is None else encodable(str(value)) for value in values]
            return np.array(texts, object), "" if texts == values else "holds text in place of other values"
        if self.scalars <= {bool, int}:
            return np.array(values, np.int64 if int in self.scalars else bool), ""
        if int in self.scalars and any(float(value) != value for value in values if type(value) is int):
            return np.array(values, float), "is rounded"
        return np.array(values, float), "holds NaN in place of None" if NoneType in self.scalars else ""

    def _fit_arrays(self, values: list[Any], dtype: np.dtype) -> tuple[np.ndarray, str]:
        padding = np.nan if dtype.kind in "fc" else np.zeros((), dtype)
        stored, change = np.full((len(values), *self.shape), padding, dtype), "is padded" * self.padded
        for row, value in zip(stored, values, strict=True):
            if value is not None:
                array = _as_array(value, None)
                row[part := tuple(map(slice, array.shape))] = array
                if not (array is value and array.dtype == dtype):
                    original = np.array(value, object)
                    if not np.all((original == row[part].astype(object)) | (original != original)):
                        change = "is converted to one type"
        return stored, change


def encodable(text: str) -> str:
    """Spell out what UTF-8 cannot."""
    return text.encode(errors="backslashreplace").decode()


def _as_array(value: Any, declared: Any) -> np.ndarray:
    """Return an array as it is, and a list in the type that its data key declares, if that is exact."""
    if isinstance(value, np.ndarray):
        return np.atleast_1d(value)
    array = np.asarray(value)
    if array.dtype.hasobject:
        array = np.array(value, float)  # None for NaN
    if re.fullmatch(r"[<>|][biuf][1248]", str(declared)) and array.dtype.kind in "biuf":
        with np.errstate(all="ignore"):
            narrow = array.astype(declared)
        return narrow if np.array_equal(narrow, array, equal_nan=True) else array
    return array


def channel_names(columns: Mapping[str, Column]) -> dict[str, str]:
    """Return the name under which each channel of a stream is stored: its own, if Tiled can hold that."""
    names: dict[str, str] = {}
    taken = {"time", "seq_num", "rowid"}  # SQL ignores their case, and rowid would reorder the rows

    def claim(key: str, name: str) -> bool:
        in_sql = [] if columns[key].external else [f"ts_{name}"] + [name] * (columns[key].dtype is None)
        if (
            not name.isprintable()
            or "/" in name
            or _RESERVED.fullmatch(name)
            or name in names.values()
            or (in_sql and (len(name.encode()) > _LONGEST or _FORBIDDEN.search(name)))
            or any(column.lower() in taken or not re.match("[A-Za-z]", column) for column in in_sql)
        ):
            return False
        names[key] = name
        taken.update(column.lower() for column in in_sql)
        return True

    ours_first = sorted(columns, key=lambda key: not key.startswith("ilc_"))
    for key in [key for key in ours_first if not claim(key, key)]:
        name = re.sub(r"\W+", "_", key, flags=re.ASCII)[:48]
        name = name if re.match(r"(?!ts_)[a-z]", name, re.IGNORECASE) else f"x_{name}"
        count = 0
        while not claim(key, name + ("", "_", f"__{count}")[min(count, 2)]):
            count += 1
    return names
