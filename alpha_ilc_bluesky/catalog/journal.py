"""One run's documents in an append-only file, which outlives the process that wrote it."""

import os
import shutil
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Set
from contextlib import suppress
from enum import Enum
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import quote

import msgpack
import msgpack_numpy
import numpy as np
from filelock import FileLock, Timeout
from numpy.lib.format import descr_to_dtype

Document = dict[str, Any]
Record = tuple[str, Document]

SUFFIX, DAMAGED, REFUSED = ".msgpack", ".damaged", ".refused"

_TEXT = {"unicode_errors": "surrogatepass"}  # which a file name or a device's bytes can bring


class RefusedError(Exception):
    """The catalog works, but will not take this journal."""


def journal_name(uid: str) -> str:
    return quote(uid, safe="") + SUFFIX


class Journal:
    """A file of msgpack ``(name, document)`` pairs.

    Whoever writes the file, or moves it into the catalog, holds a lock beside it. The operating system
    frees the lock when that process dies, so a journal that can be claimed has no live owner.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unread = 0
        """Bytes after the last whole record, known once the journal has been read to its end."""
        self.as_text: set[str] = set()
        """The types of the appended values that no document can hold, and that were written as text."""
        self._lock = FileLock(path.with_suffix(".lock"), thread_local=False)
        self._file: FileIO | None = None

    def claim(self) -> bool:
        """Become the journal's owner, unless it has one."""
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            return False
        return True

    def release(self) -> None:
        """Give up ownership. What was written stays for the next owner."""
        try:
            if self._file is not None:
                self._file.close()
        finally:
            self._file = None
            self._lock.release()
        if not self.path.exists():
            with suppress(OSError):
                os.unlink(self._lock.lock_file)

    def append(self, name: str, doc: Mapping[str, Any]) -> None:
        """Hand one record to the operating system, whole or not at all."""
        record = memoryview(msgpack.packb((name, doc), default=self._encode, **_TEXT))
        if self._file is None:
            self._file = FileIO(self.path, "x")
        end = self._file.tell()
        try:
            while record:
                record = record[self._file.write(record) :]
        except OSError:
            # Half a record would make every later one unreadable.
            self._file.seek(end)
            self._file.truncate()
            raise
        if name == "stop":
            os.fsync(self._file.fileno())

    def mend(self, stop: Document | None) -> None:
        """Cut off what could not be read, keeping a copy of the whole file, and append a missing stop."""
        if self.unread:
            shutil.copyfile(self.path, self.path.with_suffix(DAMAGED))
            os.truncate(self.path, self.path.stat().st_size - self.unread)
        if stop:
            self._file = FileIO(self.path, "a")
            self.append("stop", stop)

    def __iter__(self) -> Iterator[Record]:
        """Read the records one at a time, up to the first that is cut short or damaged."""
        with self.path.open("rb") as file:
            end = yield from read_records(file)
            self.unread = os.fstat(file.fileno()).st_size - end

    def _encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | complex):
            return _encode_numpy(value)
        if isinstance(value, int):  # beyond 64 bits
            return {b"integer": hex(value)}
        if isinstance(value, Enum):
            return value.value
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, Set | range | deque):
            return list(value)
        if hasattr(value, "__array__"):
            return _encode_numpy(np.asarray(value))
        # A path or a date in the metadata is no reason to lose a run.
        self.as_text.add(type(value).__name__)
        return str(value)


def read_records(file: BinaryIO) -> Generator[Record, None, int]:
    """Yield the whole records of an open journal, and return how many bytes they take."""
    end = 0
    unpacker = msgpack.Unpacker(
        file, object_pairs_hook=_decode, strict_map_key=False, max_buffer_size=0, **_TEXT
    )
    while True:
        try:
            name, doc = unpacker.unpack()
        except (msgpack.UnpackException, ValueError, TypeError):
            return end
        if not (isinstance(name, str) and isinstance(doc, dict)):
            return end
        end = unpacker.tell()
        yield name, doc


def _encode_numpy(value: Any) -> Any:
    """Write as msgpack_numpy does, which however pickles objects and fails on times."""
    array = np.asanyarray(value)
    if array.dtype.hasobject or np.ma.is_masked(array):
        return array.tolist()
    if not array.ndim and array.dtype.kind in "biufUS" and array.dtype != np.longdouble:
        return array.item()
    if array.dtype.names:
        about = {b"type": array.dtype.descr, b"kind": b"V", b"shape": array.shape}
        return {b"nd": True, **about, b"data": array.tobytes()}
    shape = {b"kind": b"", b"shape": array.shape} if array.ndim else {}
    return {b"nd": bool(array.ndim), b"type": array.dtype.str, **shape, b"data": array.tobytes()}


def _decode(pairs: list[tuple[Any, Any]]) -> Any:
    value = {_hashable(key) if isinstance(key, list) else key: item for key, item in pairs}
    if value.get(b"kind") == b"O":
        raise ValueError("A journal holds no pickles.")
    if value.get(b"kind") == b"V":  # msgpack_numpy fails on titles, and makes fields of the padding
        return np.ndarray(value[b"shape"], descr_to_dtype(_fields(value[b"type"])), value[b"data"])
    return int(value[b"integer"], 16) if b"integer" in value else msgpack_numpy.decode(value)


def _fields(fields: Any) -> Any:
    if isinstance(fields, str):
        return fields
    return [(_hashable(name), _fields(kind), *map(tuple, shape)) for name, kind, *shape in fields]


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
