"""The live table."""

import logging
from collections.abc import Callable, Iterator

from bluesky.callbacks.core import CallbackBase, make_class_safe

from ..runs import Document, Follower, Progress, Row, hertz, nanometres, one_line

logger = logging.getLogger(__name__)

_LINE = "{:>9}  {:>9}  {:>10}  {:>10}  {:>10}  {}"
_DOING = {"learn": "Learning", "verify": "Verifying", "identify": "Identifying"}


@make_class_safe(logger=logger)
class LiveTrials(CallbackBase):
    """Print a line for each trial: its frequency, its RMS errors in nm, and why it was rejected, if it was.

    A verification or an identification ends with its results. Other plans' runs are ignored.

    Parameters
    ----------
    out
        Called with each line. By default they go to standard output.
    """

    def __init__(self, out: Callable[[str], object] | None = None) -> None:
        super().__init__()
        self._out = out or (lambda line: print(line, flush=True))
        self._follow = Follower()
        self._shown = 0

    def __call__(self, name: str, doc: Document, validate: bool = False) -> None:  # type: ignore[override]
        if (progress := self._follow(name, doc)) is None:
            return
        if name == "start":
            self._shown = 0
        rows = progress.rows[self._shown :]
        lines = [*(_head(progress) if rows and not self._shown else ()), *(_line(progress, r) for r in rows)]
        self._shown += len(rows)
        for line in (*lines, *(_foot(progress) if name == "stop" else ())):
            self._out(line.rstrip())


def _head(progress: Progress) -> Iterator[str]:
    simulated = " (simulated)" if progress.simulated else ""
    yield f"{_DOING.get(progress.kind, 'Walking')}, run {one_line(progress.start['uid'][:8])}{simulated}"
    count = "iteration" if progress.kind == "learn" else "trial"
    yield _LINE.format(count, "Hz", "fitted nm", "raw nm", "noise nm", "")


def _line(progress: Progress, row: Row) -> str:
    notes = []
    if progress.kind == "verify":
        notes.append("learned tables" if row.learned else "standard tables")
    if row.constrained:
        notes.append("at the drive's limits")
    if not row.accepted:
        notes.append(f"rejected: {one_line(row.reason)}")
    lengths = map(nanometres, (row.rms, row.raw, row.noise))
    return _LINE.format(row.iteration, hertz(row.ramp, ".."), *lengths, "; ".join(notes))


def _foot(progress: Progress) -> Iterator[str]:
    for result in progress.summary:
        if progress.kind == "verify":
            tables = "learned" if result["ilc_learned"] else "standard"
            yield (
                f"{result['ilc_frequency']:g} Hz, {tables} tables: "
                f"ripple {nanometres(result['ilc_ripple'])} nm, "
                f"of which {nanometres(result['ilc_not_repeating'])} nm does not repeat"
            )
        elif progress.kind == "identify":
            yield (
                f"h0 {result['ilc_h0']:.4g} m/V, sensor sign {result['ilc_sign']:+.0f}, "
                f"delay {result['ilc_delay'] * 1e6:.1f} us, noise {nanometres(result['ilc_noise'])} nm"
            )
    stop = progress.stop or {}
    if stop.get("exit_status") != "success":
        ending = "failed" if stop.get("exit_status") == "fail" else "was aborted"
        reason = one_line(stop.get("reason") or "")
        yield f"The run {ending}{': ' if reason else '.'}{reason}"
