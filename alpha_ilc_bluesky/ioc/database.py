"""Python in the place of device support, behind the soft records of a database file."""

import ctypes
import tempfile
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from softioc import asyncio_dispatcher, builder, fields, softioc

from epicscorelibs.ioc import dbCore


class Database:
    """The records of this process's IOC. A process can start only one.

    Parameters
    ----------
    text : str
        The content of a database file.
    macros : mapping
        Its substitutions. Record names given to the methods leave out the prefix ``P``.
    """

    def __init__(self, text: str, macros: Mapping[str, object]) -> None:
        self.prefix = str(macros["P"])
        self.dispatcher = asyncio_dispatcher.AsyncioDispatcher()
        self._text = [text]
        self._macros = ",".join(f"{key}={value}" for key, value in macros.items())

    def on_put(self, name: str, handler: Callable[[float], Any], *, completes: bool = True) -> None:
        """Link an output record to ``handler``, which may be a coroutine function.

        Handlers run on one event loop. With ``completes``, a put completes when its handler
        returns; without, at once, and no put is merged with the next.
        """
        link = f"{self.prefix}{name}:Sim"
        builder.aOut(link, initial_value=0, always_update=True, blocking=completes, on_update=handler)
        self._text.append(f'record("*", "{self.prefix}{name}") {{ field(OUT, "{link} PP") }}')

    def start(self) -> None:
        """Load the records and serve them over Channel Access."""
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "ioc.db").write_text("\n".join(self._text) + "\n")
            softioc.dbLoadDatabase("ioc.db", folder, self._macros)
        builder.LoadDatabase()
        softioc.iocInit(self.dispatcher, enable_pva=False)

    def get(self, name: str) -> float:
        """Read a number."""
        return float(self._read(name, 1)[0])

    def get_array(self, name: str) -> NDArray[np.float64]:
        """Read the valid elements of a waveform."""
        return self._read(name, int(self.get(f"{name}.NORD")))

    def put(self, name: str, value: ArrayLike) -> None:
        """Write a number, an array or a string, as a client would."""
        data: NDArray[Any]
        if isinstance(value, str):
            data, kind = np.array([value.encode("ascii", "replace")[:39]], "S40"), fields.DBF_STRING
        else:
            data, kind = np.ascontiguousarray(value, float), fields.DBF_DOUBLE
        buffer = ctypes.c_void_p(data.ctypes.data)
        if dbCore.dbPutField(_address(self.prefix + name), kind, buffer, ctypes.c_long(data.size)):
            raise RuntimeError(f"could not write {self.prefix}{name}")

    def _read(self, name: str, count: int) -> NDArray[np.float64]:
        data, found = np.empty(count), ctypes.c_long(count)
        buffer = ctypes.c_void_p(data.ctypes.data)
        address = _address(self.prefix + name)
        if dbCore.dbGetField(address, fields.DBF_DOUBLE, buffer, None, ctypes.byref(found), None):
            raise RuntimeError(f"could not read {self.prefix}{name}")
        return data[: found.value]


@cache
def _address(name: str) -> ctypes.Array[ctypes.c_void_p]:
    address = (ctypes.c_void_p * 16)()  # room for a dbAddr
    if dbCore.dbNameToAddr(name.encode(), address):
        raise KeyError(f"the database has no record {name}")
    return address
