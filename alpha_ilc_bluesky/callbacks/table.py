"""The live table."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence

from bluesky.callbacks.core import CallbackBase, make_class_safe

from ..plots import probing_trials, ripple_parts, step_error, too_long_or_short
from ..runs import Document, FlyLine, Run, RunFollower, Trial, hertz, nanometres, one_line, single_events

logger = logging.getLogger(__name__)

_ROW = "{:>9}  {:>9}  {:>10}  {:>10}  {:>10}  {}"
_LINE = "{:>9}  {:>9}  {:>9}  {:>9}  {:>9}  {:>9}  {}"
_DOING = {"learn": "Learning", "verify": "Verifying", "identify": "Identifying", "fly": "Flying"}


@make_class_safe(logger=logger)
class LiveTrials(CallbackBase):
    """Print a line for each trial: its frequency, its RMS errors in nm, and why it was rejected, if it was.

    A verification or an identification ends with its results. A fly scan gets a row for each line, with its
    RMS error against the wanted position, its ripple about a straight line, and its mean speed. Other plans'
    runs are ignored.

    Parameters
    ----------
    out
        Called with each line. By default they go to standard output.
    """

    def __init__(self, out: Callable[[str], object] | None = None) -> None:
        super().__init__()
        self._out = out or (lambda line: print(line, flush=True))
        self._follow = RunFollower()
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
        if "ilc_detector" in doc.get("data", ()):  # a detector's event comes after its line's
            reasons = (event["data"].get("ilc_reason") for _, event in single_events([(name, doc)]))
            text += [f"Warning: {one_line(reason)}" for reason in reasons if reason]
        for row in (*text, *(_foot(run) if name == "stop" else ())):
            self._out(row.rstrip())


def _head(run: Run) -> Iterator[str]:
    simulated = " (simulated)" if run.simulated else ""
    yield f"{_DOING.get(run.kind, 'Walking')}, run {one_line(run.uid[:8])}{simulated}"
    yield from (f"Warning: {one_line(warning)}" for warning in run.warnings)
    if run.lines:
        yield _LINE.format("line", "error nm", "ripple nm", "noise nm", "um/s", "off %", "")
    else:
        count = "iteration" if run.kind == "learn" else "trial"
        yield _ROW.format(count, "Hz", "fitted nm", "raw nm", "noise nm", "")


def _line_row(run: Run, number: int, line: FlyLine) -> str:
    note = line.reason and one_line(run.line_notes[number])
    place = "rehearsal" if line.rehearsal else f"row {line.row}" * (line.row >= 0)
    notes = [place, f"{line.tables} tables", "learned from it" * line.taught, note]
    speeds = f"{line.speed * 1e6:#.5g}", f"{100 * line.speed_error:+z.3f}"
    lengths = map(nanometres, (line.position_error, line.ripple, min(line.noise, line.ripple)))
    measured = speeds if math.isfinite(line.speed) else ("-", "-")
    return _LINE.format(number, *lengths, *measured, "; ".join(filter(None, notes)))


def _trial_row(run: Run, trial: Trial) -> str:
    notes = []
    if trial in probing_trials(run):
        notes.append("probing the response")
    elif run.kind == "verify":
        notes.append("learned tables" if trial.learned else "standard tables")
    if trial.run_up:
        notes.append(f"after {trial.run_up} step{'s' * (trial.run_up > 1)} of run-up")
    if trial.constrained:
        notes.append("at the drive's limits")
    if not trial.accepted:
        notes.append(f"rejected: {one_line(trial.reason)}")
    # Formats 1 and 2 took the fit's RMS about its value at angle 0, which can exceed the raw RMS.
    fitted = trial.rms if trial.rms <= trial.rms_samples else math.nan
    lengths = map(nanometres, (fitted, trial.rms_samples, min(trial.noise, trial.rms_samples)))
    return _ROW.format(trial.iteration, hertz(trial.ramp, ".."), *lengths, "; ".join(notes))


def _foot(run: Run) -> Iterator[str]:
    for result in run.ripples:
        ripple, _, not_repeating = map(nanometres, ripple_parts(result))
        yield (
            f"{result.frequency:g} Hz, {'learned' if result.learned else 'standard'} tables: "
            f"ripple {ripple} nm, of which {not_repeating} nm does not repeat; "
            f"step {too_long_or_short(step_error(result, run.actuator))}"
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
