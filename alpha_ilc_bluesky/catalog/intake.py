"""Move journals into a store."""

import time
import uuid
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from ..runs import cause
from .journal import DAMAGED, REFUSED, SUFFIX, Document, Journal, RefusedError
from .replay import Replay
from .store import Store

ANY = ""  # in place of a journal's stem, for a failure that is no one journal's


@dataclass
class Report:
    """What became of some journals."""

    entered: dict[str, list[str]] = field(default_factory=dict)  # by uid, how Tiled's copy differs
    failures: dict[str, str] = field(default_factory=dict)  # by the journal's stem, the message


def waiting(store: Store, suffix: str = SUFFIX, skip: Collection[str] = ()) -> list[Path]:
    """Return the journals, oldest first. Some may be of runs that are still being recorded."""
    return sorted(
        (path for path in store.journals.glob(f"*{suffix}") if path.stem not in skip), key=_modified
    )


def take_in(store: Store, paths: Collection[Path]) -> Report:
    """Move journals into the store, but for those that are being recorded.

    Each is claimed under the write lock, so this also waits for a run that another process is storing.
    """
    report = Report()
    for path in paths:
        journal = Journal(path)
        try:
            if store.read_only:
                raise PermissionError("the folder is read-only")
            with store.write_lock():
                try:
                    if journal.claim() and path.exists():
                        _enter(store, journal, report)
                except RefusedError as error:
                    report.failures[path.stem] = refusal(path.replace(path.with_suffix(REFUSED)), str(error))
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
        raise RefusedError(f"its documents are not valid ({cause(error)})") from error
    if not replay.start:
        if path.stat().st_size:
            kept = path.replace(path.with_suffix(DAMAGED))
            report.failures[path.stem] = f"{path} does not begin with a start document. It is kept as {kept}."
        else:
            path.unlink()
        return
    missing_stop = None if replay.stop else _abort(replay, journal.unread)
    journal.mend(missing_stop)
    replay.stop = missing_stop or replay.stop
    uid, client = replay.start["uid"], store.connect()
    store.say(f"Storing run {uid[:8]} ({replay.counts.total()} events)")
    from .writer import store_run

    with store.storing(uid, path):
        changes = store_run(store, client, replay, path)
    report.entered[uid] = changes


def _abort(replay: Replay, unread: int) -> Document:
    """Return a stop document for a run that has none."""
    reason = "Recovered from the journal: the process ended, or its disk filled, before the run did."
    return {
        "uid": str(uuid.uuid4()),
        "run_start": replay.start["uid"],
        "time": replay.last_time or time.time(),
        "exit_status": "abort",
        "reason": reason + f" The journal's last {unread} bytes were unreadable." * bool(unread),
        "num_events": dict(replay.counts),
    }


def _modified(path: Path) -> float:
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return 0.0
