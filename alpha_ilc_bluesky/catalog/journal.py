"""One run's documents in an append-only file, which outlives the process that wrote it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from io import FileIO
from pathlib import Path
from typing import Any

import msgpack
import msgpack_numpy
import numpy as np
from filelock import FileLock, Timeout

Document = dict[str, Any]
Record = tuple[str, Document]

SUFFIX = ".msgpack"


class Journal:
    """A file of msgpack ``(name, document)`` pairs.

    Whoever writes the file, or moves it into the catalog, holds a lock beside it. The operating system
    frees the lock when that process dies, so a journal that can be claimed has no live owner.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unread = 0
        """Bytes after the last whole record, known once the journal has been read to its end."""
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
        record = memoryview(msgpack.packb((name, doc), default=_encode))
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

    def __iter__(self) -> Iterator[Record]:
        """Read the records one at a time, up to the first that is cut short or damaged."""
        end = 0
        with self.path.open("rb") as file:
            unpacker = msgpack.Unpacker(file, object_hook=_decode, strict_map_key=False, max_buffer_size=0)
            while True:
                try:
                    name, doc = unpacker.unpack()
                except (msgpack.UnpackException, ValueError, TypeError):
                    break
                if not (isinstance(name, str) and isinstance(doc, dict)):
                    break
                end = unpacker.tell()
                yield name, doc
            self.unread = os.fstat(file.fileno()).st_size - end

    def discard(self) -> None:
        """Delete a journal that has been read, or set it aside if part of it could not be."""
        if self.unread:
            self.path.replace(self.path.with_suffix(".damaged"))
        else:
            self.path.unlink()


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # msgpack_numpy would pickle an array of objects.
        return value.tolist() if value.dtype.hasobject or not value.ndim else msgpack_numpy.encode(value)
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return value.item()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return list(value)
    if isinstance(value, Enum):
        return value.value
    # A path or a date in the metadata is no reason to lose a run.
    return str(value)


def _decode(value: dict[Any, Any]) -> Any:
    if value.get(b"kind") == b"O":
        raise ValueError("A journal holds no pickles.")
    return msgpack_numpy.decode(value)
