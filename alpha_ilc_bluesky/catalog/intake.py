"""Move journals into a store."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from ..runs import cause
from .journal import DAMAGED, REFUSED, SUFFIX, Journal
from .replay import Replay
from .store import Store

ANY = ""
"""In place of a journal's name, for a failure that came before any journal was tried."""


@dataclass
class Report:
    """What became of some journals.

    Attributes
    ----------
    entered
        By uid, how Tiled's copy differs from each run that entered.
    failures
        By the journal's name without its suffix, why it did not enter and what to do.
    """

    entered: dict[str, list[str]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def waiting(store: Store, suffix: str = SUFFIX, skip: Collection[str] = ()) -> list[Path]:
    """Return the journals, oldest first. Some may be of runs that are still being recorded."""
    return sorted(
        (path for path in store.journals.glob(f"*{suffix}") if path.stem not in skip), key=_modified
    )


def take_in(store: Store, paths: Collection[Path]) -> Report:
    """Move journals into the store, but for those that are being recorded.

    Each is claimed within the store's turn, so this also waits for a run that another process is storing.
    """
    report = Report()
    for path in paths:
        journal = Journal(path)
        try:
            with store.turn():
                try:
                    if journal.claim() and path.exists():
                        _enter(store, journal, report)
                finally:
                    journal.release()
        except Exception as error:
            report.failures[path.stem] = (
                f"Run {path.stem[:8]} did not enter the catalog: {cause(error)}. "
                f"It is safe in {path}, and enters when the catalog next works."
            )
    return report


def refusal(path: Path, reason: str) -> str:
    return (
        f"Run {path.stem[:8]} cannot enter the catalog: {reason}. It is set aside as {path}, which load_run "
        "opens. Move that file elsewhere, or call catalog.recover() to try again after an upgrade."
    )


def _enter(store: Store, journal: Journal, report: Report) -> None:
    path = journal.path
    try:
        replay = Replay(journal)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        reason = f"its documents are not valid ({cause(error)})"
        report.failures[path.stem] = refusal(path.replace(path.with_suffix(REFUSED)), reason)
        return
    if not replay.start:
        if path.stat().st_size:
            kept = path.replace(path.with_suffix(DAMAGED))
            report.failures[path.stem] = f"{path} does not begin with a start document. It is kept as {kept}."
        else:
            path.unlink()
        return
    journal.mend(None if replay.stopped else replay.abort())
    uid, client = replay.start["uid"], store.connect()
    store.say(f"Storing run {uid[:8]} ({replay.counts.total()} events)")
    from .writer import RefusedError, store_run

    try:
        changes = store_run(store, client, replay)
    except RefusedError as error:
        report.failures[path.stem] = refusal(path.replace(path.with_suffix(REFUSED)), str(error))
    else:
        store.finish(uid, path)
        report.entered[uid] = changes


def _modified(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0
