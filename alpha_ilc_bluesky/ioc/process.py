"""An IOC as a child process on a free loopback port."""

import contextlib
import dataclasses
import json
import os
import random
import secrets
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cache
from typing import IO, Any

from .server import READY, claim
from .settings import LOOPBACK, IocSettings, require_softioc

_START_TIMEOUT = 60.0
_PORTS = 8
_taken: set[int] = set()


class RunningIoc:
    """A child IOC, which ends with its ``with`` block or with this process, however that dies.

    Attributes
    ----------
    prefix : str
        The prefix of its PVs.
    port : int
        Its Channel Access port on 127.0.0.1.
    process : subprocess.Popen
        The child.
    """

    process: subprocess.Popen[str]

    def __init__(self, command: Sequence[str], prefix: str) -> None:
        self.prefix = prefix
        self._command = command

    def __enter__(self) -> "RunningIoc":
        self.port = _free_port()
        self._start()
        _taken.add(self.port)
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        _taken.discard(self.port)

    def kill(self) -> None:
        """End the IOC at once, as a crash would."""
        self.process.kill()
        self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()

    def restart(self) -> None:
        """Start afresh on the same port, as after a power cut."""
        self.kill()
        self._start()

    def _start(self) -> None:
        # In a session of its own, the IOC outlives the Ctrl-C that pauses a RunEngine.
        self.process = subprocess.Popen(
            [*self._command, str(self.port)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,
        )
        lines: deque[str] = deque(maxlen=5)
        ready, settled = threading.Event(), threading.Event()

        def drain(output: IO[str]) -> None:
            with output:
                for line in output:
                    lines.append(line.strip())
                    if line.startswith(READY):
                        ready.set()
                        settled.set()
            settled.set()

        try:
            threading.Thread(target=drain, args=(self.process.stdout,), daemon=True).start()
            if not settled.wait(_START_TIMEOUT):
                raise TimeoutError(f"the IOC did not start within {_START_TIMEOUT:g} s")
            if not ready.is_set():
                raise RuntimeError(f"the IOC did not start: {' / '.join(lines)}")
        except BaseException:
            self.kill()
            raise


@contextlib.contextmanager
def simulated_ioc(**settings: Any) -> Iterator[RunningIoc]:
    """Run the simulated IOC on a free loopback port for the length of a ``with`` block.

    This points the process's Channel Access searches at loopback alone. The client library
    reads its address list only once, so enter the first block before creating any EPICS signal.

    Parameters
    ----------
    **settings
        Fields of `IocSettings`. The prefix is a random one unless given.

    Yields
    ------
    RunningIoc
    """
    require_softioc()
    chosen = IocSettings(**{"prefix": f"SIM{secrets.token_hex(3).upper()}:", **settings})
    command = [sys.executable, "-m", __package__, json.dumps(dataclasses.asdict(chosen), default=_plain)]
    with RunningIoc(command, chosen.prefix) as ioc:
        yield ioc


def _plain(value: Any) -> Any:
    """Give JSON a numpy number or array."""
    return value.tolist()


@cache
def _searched_ports() -> list[int]:
    """Choose, once, the ports for all of this process's IOCs: its clients cannot learn of more."""
    # Below the range from which the system hands out ports, so that they tend to stay free.
    return random.SystemRandom().sample(range(10_000, 32_000), _PORTS)


def _free_port() -> int:
    ports = _searched_ports()
    os.environ.update(
        EPICS_CA_AUTO_ADDR_LIST="NO", EPICS_CA_ADDR_LIST=" ".join(f"{LOOPBACK}:{port}" for port in ports)
    )
    for port in ports:
        with contextlib.suppress(OSError):
            if port not in _taken:
                claim(LOOPBACK, port)
                return port
    raise RuntimeError(f"no free port: a process can run at most {_PORTS} IOCs at once")
