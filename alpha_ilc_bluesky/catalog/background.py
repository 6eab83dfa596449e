"""Have another process store runs, and keep its messages until the user has had them.

A thread would do the work under the same interpreter lock as the next run, and slow its steps.
"""

import atexit
import logging
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from ..runs import CatalogError, cause
from .intake import ANY, Report, take_in, waiting
from .journal import SUFFIX, journal_name
from .store import Store

_log = logging.getLogger(__package__)
_LISTED = 5  # changes in one warning
_NICER = 5  # the next run comes first, but on a busy machine a reader must not wait for minutes


class Backlog:
    """This process's runs on their way into one store. All its `Catalog` objects for the store share it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.failures: dict[str, str] = {}  # to raise at the next read
        self.notes: list[str] = []  # to warn of
        self.reported: set[str] = set()  # the journals whose failure has been reported
        self.threads: list[threading.Thread] = []
        self._noted: set[str] = set()

    def note(self, uid: str, changes: list[str], ending: str = "load_run gives the original.") -> None:
        """Keep for the user the changes to a run that no earlier run has had."""
        if new := [change for change in changes if change not in self._noted]:
            self._noted.update(new)
            listed = new[:_LISTED] + [f"and {len(new) - _LISTED} more"] * (len(new) > _LISTED)
            self.notes.append(f"In the catalog's copy of run {uid[:8]}, {'; '.join(listed)}. {ending}")

    def fail(self, name: str, message: str) -> None:
        """Log a failure now, and keep it for the next read."""
        self.failures[name] = message
        self.reported.add(name)
        _log.error(message)

    def send(self, store: Store) -> None:
        """Have the store's waiting runs taken in, and return at once. The interpreter's exit waits."""
        self._store = store
        thread = threading.Thread(target=self._delegate, name="alpha-ilc-catalog", daemon=False)
        thread.start()
        self.threads = [*filter(threading.Thread.is_alive, self.threads), thread]

    def wait(self, request: Any = None) -> None:
        """Wait for the runs on their way, and raise their failures. This is a hook of Tiled clients too."""
        if self._store.is_writing:  # the other process would wait for this one
            return
        if any(thread.is_alive() for thread in self.threads):
            self._store.say("Waiting for the last run to enter the catalog")
        for thread in self.threads:
            thread.join()
        failures, self.failures = self.failures, {}
        if failures:
            raise CatalogError(" ".join(failures.values()))

    def _delegate(self) -> None:
        with _worker.lock:
            try:
                report = _worker.ask(self._store)
            except Exception as error:
                _worker.end()
                safe = f"They are safe in {self._store.journals}, and enter when the catalog is next read."
                report = Report(
                    failures={ANY: f"The process that stores runs failed: {cause(error)}. {safe}"}
                )
            for uid, changes in report.entered.items():
                self.note(uid, changes)
                for name in (ANY, journal_name(uid).removesuffix(SUFFIX)):  # an outage is over
                    self.failures.pop(name, None)
            for name, message in report.failures.items():
                self.fail(name, message)


class _StoringProcess:
    """The one process that stores runs for this one."""

    def __init__(self) -> None:
        self.backlogs: dict[str, Backlog] = {}
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def ask(self, store: Store) -> Report:
        if self.process is None or self.process.poll() is not None:
            self.end()
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                # Ctrl-C is for the RunEngine. In a session of its own, Linux would ignore its priority.
                process_group=0,
            )
            with suppress(OSError, AttributeError):  # Windows has no such call
                os.setpriority(os.PRIO_PROCESS, self.process.pid, min(os.nice(0) + _NICER, 19))
        assert self.process.stdin and self.process.stdout
        pickle.dump(store, self.process.stdin)
        self.process.stdin.flush()
        try:
            return pickle.load(self.process.stdout)
        except EOFError:
            raise OSError(f"it ended with status {self.process.wait()}") from None

    def end(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            with suppress(OSError, ValueError):
                process.communicate(pickle.dumps(None))  # a forked child may hold the pipe open

    def at_exit(self) -> None:
        """Print the messages that the user has not had, and end the process."""
        for backlog in self.backlogs.values():
            for message in (*backlog.notes, *backlog.failures.values()):
                print(f"alpha-ilc: {message}", file=sys.stderr)
        if not self.lock.locked():  # otherwise the user has interrupted the wait, and it finishes alone
            self.end()


_worker = _StoringProcess()
atexit.register(_worker.at_exit)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_worker.__init__)  # type: ignore[misc]


def serve() -> None:
    """Be that process: take in the runs of each store that it is sent, and reply with a report."""
    replies = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints is no reply
    with suppress(EOFError):
        while store := pickle.load(sys.stdin.buffer):
            report = take_in(store, waiting(store))
            try:
                with open(replies, "wb", closefd=False) as file:
                    pickle.dump(report, file)
            except BrokenPipeError:  # the other process has gone
                print(*report.failures.values(), sep="\n", end="", file=sys.stderr)


def backlog_of(store: Store) -> Backlog:
    return _worker.backlogs.setdefault(str(store.journals), Backlog(store))
