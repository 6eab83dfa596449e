"""Have another process store runs, and keep what it reports until the user has heard it.

A thread would do the work under the same interpreter lock as the next run, and slow its steps.
"""

import atexit
import json
import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from ..runs import CatalogError, cause
from .intake import ANY, Report
from .journal import SUFFIX, journal_name
from .store import Store

_log = logging.getLogger(__package__)
_LISTED = 5  # changes in one warning
_NICER = 5  # the next run comes first, but on a busy machine a reader must not wait for minutes


class Lane:
    """This process's runs on their way into one store. All its `Catalog` objects for the store share it."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.failures: dict[str, str] = {}
        self.notes: list[str] = []
        self.heard: set[str] = set()  # the journals whose failure has been reported
        self._told: set[str] = set()

    def note(self, uid: str, changes: list[str], ending: str = "load_run gives the original.") -> None:
        """Keep for the user the changes to a run that no earlier run has had."""
        if new := [change for change in changes if change not in self._told]:
            self._told.update(new)
            more = [f"and {len(new) - _LISTED} more"] if len(new) > _LISTED else []
            self.notes.append(
                f"In the catalog's copy of run {uid[:8]}, {'; '.join(new[:_LISTED] + more)}. {ending}"
            )

    def fail(self, name: str, message: str) -> None:
        """Log a failure now, and keep it for the next read."""
        self.failures[name] = message
        self.heard.add(name)
        _log.error(message)

    def settle(self, request: Any = None) -> None:
        """Wait for the runs on their way, and raise their failures. This is a hook of Tiled clients too."""
        if self.store.is_writing:  # the other process would wait for this one
            return
        _courier.wait_for(self)
        failures, self.failures = self.failures, {}
        if failures:
            raise CatalogError(" ".join(failures.values()))


class _Courier:
    """The one process that stores runs for this one, and the thread that talks to it."""

    def __init__(self) -> None:
        self.lanes: dict[str, Lane] = {}
        self._changed = threading.Condition()
        self._queue: list[Lane] = []  # the first is being served
        self._process: subprocess.Popen[str] | None = None

    def send(self, lane: Lane) -> None:
        with self._changed:
            if not self._queue:
                # No daemon, so that the interpreter waits for it. It ends with the queue.
                threading.Thread(target=self._work, name="alpha-ilc-catalog", daemon=False).start()
            if lane not in self._queue[1:]:
                self._queue.append(lane)

    def wait_for(self, lane: Lane) -> None:
        if lane in self._queue:
            lane.store.say("Waiting for the last run to enter the catalog")
        with self._changed:
            self._changed.wait_for(lambda: lane not in self._queue)

    def close(self) -> None:
        """Print what the user has not heard, and end the process."""
        for lane in self.lanes.values():
            for message in (*lane.notes, *lane.failures.values()):
                print(f"alpha-ilc: {message}", file=sys.stderr)
        if not self._queue:  # otherwise the user has interrupted the wait, and the process finishes alone
            self._end()

    def _work(self) -> None:
        while True:
            with self._changed:
                lane = self._queue[0]
            try:
                report = self._ask(lane.store)
                for uid, changes in report.entered.items():
                    lane.note(uid, changes)
                    for name in (ANY, journal_name(uid).removesuffix(SUFFIX)):  # an outage is over
                        lane.failures.pop(name, None)
                for name, message in report.failures.items():
                    lane.fail(name, message)
            except Exception as error:
                self._end()
                lane.fail(
                    ANY,
                    f"The process that stores runs failed: {cause(error)}. They are safe in "
                    f"{lane.store.journals}, and enter when the catalog is next read.",
                )
            with self._changed:
                self._queue.pop(0)
                self._changed.notify_all()
                if not self._queue:
                    return

    def _ask(self, store: Store) -> Report:
        if self._process is None or self._process.poll() is not None:
            self._end()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                # Ctrl-C is for the RunEngine. In a session of its own, Linux would ignore its priority.
                process_group=0,
            )
            if hasattr(os, "setpriority"):
                with suppress(OSError):
                    os.setpriority(os.PRIO_PROCESS, self._process.pid, min(os.nice(0) + _NICER, 19))
        assert self._process.stdin and self._process.stdout
        print(json.dumps(store.options), file=self._process.stdin, flush=True)
        if not (reply := self._process.stdout.readline()):
            raise OSError(f"it ended with status {self._process.wait()}")
        return Report(**json.loads(reply))

    def _end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError, ValueError):
                process.communicate("null\n")  # a forked child may hold the pipe open


_courier = _Courier()
atexit.register(_courier.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_courier.__init__)  # type: ignore[misc]


def lane_of(store: Store) -> Lane:
    return _courier.lanes.setdefault(str(store.journals), Lane(store))


def send(lane: Lane, store: Store) -> None:
    """Have the store's waiting runs taken in, and return at once."""
    lane.store = store
    _courier.send(lane)
