"""The live table."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence

from bluesky.callbacks.core import CallbackBase, make_class_safe

from ..runs import Document, FlyLine, Follower, Run, Trial, hertz, nanometres, one_line

logger = logging.getLogger(__name__)

_ROW = "{:>9}  {:>9}  {:>10}  {:>10}  {:>10}  {}"
_DOING = {"learn": "Learning", "verify": "Verifying", "identify": "Identifying", "fly": "Flying"}


@make_class_safe(logger=logger)
class LiveTrials(CallbackBase):
    """Print a line for each trial: its frequency, its RMS errors in nm, and why it was rejected, if it was.

    A verification or an identification ends with its results. A fly scan gets a row for each line, with its
    mean speed and its ripple. Other plans' runs are ignored.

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
        if (run := self._follow(name, doc)) is None:
            return
        if name == "start":
            self._shown = 0
        fresh: Sequence[FlyLine | Trial] = (run.lines or run.trials)[self._shown :]
        text = list(_head(run)) if fresh and not self._shown else []
        for number, item in enumerate(fresh, self._shown):
            text.append(_line_row(run, number, item) if isinstance(item, FlyLine) else _trial_row(run, item))
        self._shown += len(fresh)
        for row in (*text, *(_foot(run) if name == "stop" else ())):
            self._out(row.rstrip())


def _head(run: Run) -> Iterator[str]:
    simulated = " (simulated)" if run.simulated else ""
    yield f"{_DOING.get(run.kind, 'Walking')}, run {one_line(run.uid[:8])}{simulated}"
    yield from (f"Warning: {one_line(warning)}" for warning in run.warnings)
    if run.lines:
        yield _ROW.format("line", "um/s", "off %", "ripple nm", "noise nm", "")
    else:
        count = "iteration" if run.kind == "learn" else "trial"
        yield _ROW.format(count, "Hz", "fitted nm", "raw nm", "noise nm", "")


def _line_row(run: Run, number: int, line: FlyLine) -> str:
    note = line.reason and one_line(run.line_notes[number])
    notes = [f"{line.tables} tables", "learned from it" * line.taught, note]
    speeds = f"{line.speed * 1e6:.5g}", f"{100 * line.speed_error:+z.3f}"
    lengths = map(nanometres, (line.ripple, line.noise))
    measured = speeds if math.isfinite(line.speed) else ("-", "-")
    return _ROW.format(number, *measured, *lengths, "; ".join(filter(None, notes)))


def _trial_row(run: Run, trial: Trial) -> str:
    notes = []
    if run.kind == "verify":
        notes.append("learned tables" if trial.learned else "standard tables")
    if trial.run_up:
        notes.append(f"after {trial.run_up} step{'s' * (trial.run_up > 1)} of run-up")
    if trial.constrained:
        notes.append("at the drive's limits")
    if not trial.accepted:
        notes.append(f"rejected: {one_line(trial.reason)}")
    lengths = map(nanometres, (trial.rms, trial.rms_samples, trial.noise))
    return _ROW.format(trial.iteration, hertz(trial.ramp, ".."), *lengths, "; ".join(notes))


def _foot(run: Run) -> Iterator[str]:
    for ripple in run.ripples:
        yield (
            f"{ripple.frequency:g} Hz, {'learned' if ripple.learned else 'standard'} tables: "
            f"ripple {nanometres(ripple.ripple)} nm, "
            f"of which {nanometres(ripple.not_repeating)} nm does not repeat"
        )
    if found := run.found:
        yield (
            f"h0 {found.h0:.4g} m/V, sensor sign {found.sign:+.0f}, "
            f"delay {found.delay * 1e6:.1f} us, noise {nanometres(found.noise)} nm"
        )
        if run.response:
            yield f"The stage has {run.response}."
    if run.stopped_short:
        yield "The run was stopped before its end."
    elif run.stop and run.status != "success":
        ending = "failed" if run.status == "fail" else "was aborted"
        reason = one_line(run.stop.get("reason") or "")
        yield f"The run {ending}{': ' if reason else '.'}{reason}"
