"""The only private names of ophyd that we use. A test and the bound on ophyd's version guard them."""

from typing import Any

from ophyd import PseudoPositioner
from ophyd.ophydobj import OphydObject


def announce(source: OphydObject, event_type: str, **details: Any) -> None:
    """Call an object's subscribers. ophyd gives the author of a positioner no public way to."""
    source._run_subs(sub_type=event_type, timestamp=None, **details)


def has_subscribers(source: OphydObject, event_type: str) -> bool:
    return bool(source._callbacks[event_type])


def fail_move(pseudo: PseudoPositioner) -> None:
    """Fail a pseudo-positioner's move. Left alone, it takes a real axis that failed for one that arrived."""
    pseudo._done_moving(success=False)
