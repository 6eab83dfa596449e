"""The live table."""

import logging
from collections.abc import Callable, Iterator

from bluesky.callbacks.core import CallbackBase, make_class_safe

from ..runs import Document, Follower, Run, Trial, hertz, nanometres, one_line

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
        if (run := self._follow(name, doc)) is None:
            return
        if name == "start":
            self._shown = 0
        trials = run.trials[self._shown :]
        lines = [*(_head(run) if trials and not self._shown else ()), *(_line(run, r) for r in trials)]
        self._shown += len(trials)
        for line in (*lines, *(_foot(run) if name == "stop" else ())):
            self._out(line.rstrip())


def _head(run: Run) -> Iterator[str]:
    simulated = " (simulated)" if run.simulated else ""
    yield f"{_DOING.get(run.kind, 'Walking')}, run {one_line(run.uid[:8])}{simulated}"
    count = "iteration" if run.kind == "learn" else "trial"
    yield _LINE.format(count, "Hz", "fitted nm", "raw nm", "noise nm", "")


def _line(run: Run, trial: Trial) -> str:
    notes = []
    if run.kind == "verify":
        notes.append("learned tables" if trial.learned else "standard tables")
    if trial.constrained:
        notes.append("at the drive's limits")
    if not trial.accepted:
        notes.append(f"rejected: {one_line(trial.reason)}")
    lengths = map(nanometres, (trial.rms, trial.rms_samples, trial.noise))
    return _LINE.format(trial.iteration, hertz(trial.ramp, ".."), *lengths, "; ".join(notes))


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
    if run.stop and run.status != "success":
        ending = "failed" if run.status == "fail" else "was aborted"
        reason = one_line(run.stop.get("reason") or "")
        yield f"The run {ending}{': ' if reason else '.'}{reason}"
