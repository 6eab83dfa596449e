"""Serve an IOC in this process until told to end."""

import contextlib
import gc
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from .settings import DATABASE, LOOPBACK, IocSettings, require_softioc, server_environment

if TYPE_CHECKING:
    from .database import Database

READY = "Serving"


def serve(
    settings: IocSettings, *, interface: str = LOOPBACK, port: int = 5064, with_parent: bool = False
) -> None:
    """Serve the reference database with the simulator behind it, until SIGINT or SIGTERM.

    Parameters
    ----------
    settings : IocSettings
        The simulated hardware.
    interface, port : str, int
        Where to listen. Anyone who can reach that address can write every PV.
    with_parent : bool
        Also end when standard input closes, which it does however the parent process dies.
    """

    def start() -> "Database":
        from .database import Database
        from .hardware import TRUTH_RECORDS, SimulatedHardware

        database = Database(DATABASE.read_text() + TRUTH_RECORDS, settings.macros())
        hardware = SimulatedHardware(database, settings)
        database.start()
        hardware.power_on()
        return database

    run_server(start, interface, port, with_parent)


def run_server(start: Callable[[], "Database"], interface: str, port: int, with_parent: bool) -> None:
    """Set the environment, call ``start`` to bring an IOC up, announce it and wait for the end."""
    require_softioc()
    environment = server_environment(interface, port)
    claim(interface, port)
    os.environ.update(environment)
    if with_parent:
        threading.Thread(target=_end_with_input, daemon=True).start()
    database = start()
    gc.freeze()  # going through all that was imported would hold the readback up in mid-walk
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    print(f"{READY} {database.prefix} on {interface}:{port}. Ctrl-C ends it.", flush=True)
    while not ended.wait(0.5):
        pass
    database.dispatcher.close()


def claim(interface: str, port: int) -> None:
    """Raise unless the port is free. EPICS would share it in silence, and miss searches."""
    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
        with socket.socket(socket.AF_INET, kind) as probe:
            if kind == socket.SOCK_STREAM and os.name == "posix":
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((interface, port))
            except OSError as error:
                raise OSError(f"cannot listen on {interface}:{port}: {error.strerror}") from None


def _end_with_input() -> None:
    with contextlib.suppress(OSError):
        while os.read(sys.stdin.fileno(), 1024):
            pass
    os._exit(0)
