"""Read columns of numbers from NPZ and HDF5 files."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..values import Array
from .headers import check_rows

_MOST_COLUMNS = 64  # in an array of two dimensions

#: A column's heading, the name of its array, and how to take the column out of that.
_Column = tuple[str, str, Any]


class ArrayFile:
    """A file of named arrays. Each field of a table, and each row of a narrow matrix, is a column."""

    def __init__(self, path: Path) -> None:
        self._path, self._is_hdf5 = path, h5py.is_hdf5(path)
        self._columns = list(_hdf5_columns(path) if self._is_hdf5 else _npz_columns(path))
        self.names = [heading for heading, _, _ in self._columns]

    def read(self, columns: Sequence[int]) -> list[Array]:
        opener: Callable[..., Any] = h5py.File if self._is_hdf5 else np.load
        with opener(self._path) as file:
            chosen = [self._columns[column] for column in columns]
            arrays = [np.array(file[name][index], dtype=float).ravel() for _, name, index in chosen]
        if len({len(array) for array in arrays}) > 1:
            lengths = (f"{column[0]} has {len(array)}" for column, array in zip(chosen, arrays, strict=True))
            raise ValueError(f"its columns differ in length: {', '.join(lengths)}")
        return arrays


def is_array_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\3\4" or h5py.is_hdf5(path)


def _columns(name: str, shape: tuple[int, ...], dtype: np.dtype, unit: str = "") -> Iterator[_Column]:
    if not shape or max(shape) < 2:
        return
    found: list[_Column]
    suffix = f" ({unit})" if unit else ""
    if dtype.names and len(shape) == 1:
        found = [(f"{name}/{field}", name, field) for field in dtype.names if dtype[field].kind in "fiu"]
    elif dtype.kind not in "fiu" or len(shape) > 2:
        return
    elif len(shape) == 1 or min(shape) == 1:
        found = [(name + suffix, name, ...)]
    else:
        rows = range(min(shape) if min(shape) <= _MOST_COLUMNS else 0)
        found = [(f"{name}[{n}]{suffix}", name, n if shape[0] < shape[1] else np.s_[:, n]) for n in rows]
    check_rows(max(shape))
    yield from found


def _npz_columns(path: Path) -> Iterator[_Column]:
    """Read only each array's header, so that one that is too long is refused before it is unpacked."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError("it is a workbook or another archive, not NPZ; save the sheet as CSV")
        for member in members:
            with archive.open(member) as file:
                first = np.lib.format.read_magic(file) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                shape, _, dtype = read(file)
            yield from _columns(member.removesuffix(".npy"), shape, dtype)


def _hdf5_columns(path: Path) -> Iterator[_Column]:
    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if isinstance(data := file[name], h5py.Dataset):
                unit = np.ravel(data.attrs.get("units", data.attrs.get("unit", "")))[0]
                text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
                yield from _columns(name, data.shape, data.dtype, text)
