"""Run plans from the shell, where Ctrl-C ends the job and a failure is one line."""

import asyncio
import logging
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..runs import Run


class _Polling:
    """Wait for a plan 20 ms at a time. Python misses a Ctrl-C that does not wake its main thread."""

    def block(self, finished: threading.Event) -> None:
        while not finished.wait(0.02):
            pass


class Engine:
    """A RunEngine, and the alpha-ILC runs that it has made, so that nobody waits to read them back."""

    def __init__(self, window: bool = False, progress: bool = False) -> None:
        from bluesky import RunEngine
        from bluesky.utils import ProgressBarManager

        logging.getLogger("bluesky").addHandler(logging.NullHandler())  # or it prints a traceback as well
        waiting: Any = None if window else _Polling()  # Bluesky's own keeps a window alive
        self._engine = RunEngine(call_returns_result=True, context_managers=[], during_task=waiting)
        self._engine.loop.set_exception_handler(_ignore_late_statuses)
        if progress:
            self._engine.waiting_hook = ProgressBarManager()  # type: ignore[assignment]
        self._documents: list[list[tuple[str, Any]]] = []
        self._engine.subscribe(self._keep)

    def __call__(self, plan: Any, subscribers: Iterable[Callable[..., Any]] = ()) -> Any:
        """Run a plan, and return its result. At Ctrl-C, abort it and raise KeyboardInterrupt."""
        from bluesky.utils import FailedStatus, RunEngineInterrupted

        try:
            with self._aborting_at_ctrl_c():
                outcome: Any = self._engine(plan, list(subscribers))
        except RunEngineInterrupted:  # a plan has paused itself, and a shell cannot resume it
            if self._engine.state == "paused":
                self._engine.abort("paused, with nobody to resume it")
            raise KeyboardInterrupt from None
        except FailedStatus as error:
            raise RuntimeError(f"a device failed: {error.__cause__ or error}") from error
        return outcome.plan_result

    def runs(self) -> dict[str, "Run"]:
        """Return the newest run of each kind, oldest first."""
        from ..runs import from_documents

        ours = (documents for documents in self._documents if "ilc_format" in documents[0][1])
        newest = {documents[0][1]["ilc_kind"]: documents for documents in ours}
        runs = sorted(map(from_documents, newest.values()), key=lambda run: run.start["time"])
        return {run.kind: run for run in runs}

    def _keep(self, name: str, doc: Any) -> None:
        if name == "start":
            self._documents.append([])
        self._documents[-1].append((name, doc))

    @contextmanager
    def _aborting_at_ctrl_c(self) -> Iterator[None]:
        """Bluesky's own Ctrl-C waits for a checkpoint, and is forgotten if the plan ends before one."""
        from bluesky.run_engine import TransitionError

        pressed, ended = threading.Event(), threading.Event()

        def abort() -> None:
            while not ended.wait(0.005):
                with suppress(TransitionError):  # the plan has yet to start
                    self._engine.abort("interrupted by the user")
                    return

        def on_ctrl_c(*_: object) -> None:
            if not pressed.is_set():  # a second press must not cut short the stopping of the stage
                pressed.set()
                threading.Thread(target=abort, daemon=True).start()

        previous = signal.signal(signal.SIGINT, on_ctrl_c)
        try:
            yield
        finally:
            ended.set()
            signal.signal(signal.SIGINT, previous)
        if pressed.is_set():
            raise KeyboardInterrupt


def _ignore_late_statuses(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Bluesky logs a traceback for each status that ends after an abort has cancelled the wait for it."""
    if not isinstance(context.get("exception"), asyncio.InvalidStateError):
        loop.default_exception_handler(context)
