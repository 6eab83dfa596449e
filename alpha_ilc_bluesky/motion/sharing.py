"""One object to a driver, which knows who is using it and what it last played."""

import threading
import weakref
from typing import Any, Self

from ..core import Walk
from ..core.drive import matches
from ..values import Array

_LOCK = threading.RLock()
_SHARED: dict[int, "SharedDriver"] = {}


class DriverBusyError(RuntimeError):
    """A plan or a motor is using the driver already. It carries on undisturbed."""


class SharedDriver:
    """What all users of a driver in this process know of it; the contract cannot ask the driver itself.

    Attributes
    ----------
    last
        The walk that was last prepared.
    claims
        Held weakly, so that a plan which is abandoned does not keep the driver.
    """

    def __init__(self) -> None:
        self.last: Walk | None = None
        self.claims: weakref.WeakSet[Claim] = weakref.WeakSet()

    @property
    def user(self) -> str | None:
        with _LOCK:
            return next((claim.user for claim in self.claims if not claim.lent), None)

    def recall(self, angle: float, outputs: Array | None) -> Walk | None:
        """Return the last walk, unless ``outputs`` show that someone else has loaded the driver since."""
        walk = self.last
        return walk if walk and (outputs is None or matches(walk.waveforms.at(angle), outputs)) else None


def shared(driver: Any) -> SharedDriver:
    with _LOCK:
        if id(driver) not in _SHARED:
            _SHARED[id(driver)] = SharedDriver()
            try:
                weakref.finalize(driver, _SHARED.pop, id(driver))
            except TypeError:  # it has __slots__; keep it alive, so that no other driver gets its id
                weakref.finalize(_SHARED[id(driver)], id, driver)
        return _SHARED[id(driver)]


class Claim:
    """The sole use of a driver, from now until `release` or the end of a ``with`` block.

    Parameters
    ----------
    user
        Who is claiming, for the error that a second user gets.
    borrow
        Whether the driver may be had from a plan that has lent it.
    after
        An earlier claim of the same user, whose place this one takes.
    """

    def __init__(self, driver: Any, user: str, *, borrow: bool = False, after: "Claim | None" = None) -> None:
        self.user, self.lent, self._shared = user, False, shared(driver)
        with _LOCK:
            for other in self._shared.claims:
                if other is not after and not (borrow and other.lent):
                    name = other.user
                    del other  # a traceback must not keep the claim alive
                    raise DriverBusyError(
                        f"{user} cannot use {driver.name}: {name} is using it; wait for that, or stop it"
                    )
            if after is not None:
                after.release()
            self._shared.claims.add(self)

    @property
    def held(self) -> bool:
        return self in self._shared.claims and not self.lent

    def lend(self) -> None:
        """Let a motor use the driver, while this plan is paused."""
        self.lent = True

    def reclaim(self) -> bool:
        """Take the driver back, unless a motor still has it. Tell whether it is ours."""
        with _LOCK:
            self.lent = self.lent and self._shared.user is not None
            return self.held

    def release(self) -> None:
        with _LOCK:
            self._shared.claims.discard(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
