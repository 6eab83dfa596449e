"""One object to a driver, which knows who is using it and what it last played."""

import threading
import time
import weakref
from dataclasses import dataclass, field
from typing import Any, Self

from ophyd import Signal

from ..core import Walk
from ..core.drive import matches
from ..values import Array

_LOCK = threading.RLock()
_SHARED: dict[int, "SharedDriver"] = {}


class DriverBusyError(RuntimeError):
    """A plan or a motor is using the driver already. It carries on undisturbed."""


@dataclass(frozen=True)
class Whereabouts:
    """Where dead reckoning last left the mover.

    Attributes
    ----------
    sensor, walk, angle
        The ``id`` of the sensor whose positions these are; the driver's last walk then, and any angle known.
    low, high
        The stretch that the mover is in, in m: a point, unless its last walk was not confirmed.
    reading, suspect, jumped
        What the sensor last read; whether it is in doubt; and whether that reading is known to be wrong.
    """

    sensor: int
    walk: Walk | None
    angle: float | None
    low: float
    high: float
    reading: float
    suspect: bool = False
    jumped: bool = False
    when: float = field(default_factory=time.monotonic)

    def rests_at(self, position: float, step: float) -> bool:
        """Tell whether the mover was last read at rest, and about here."""
        at_rest = self.suspect or self.low == self.high
        return at_rest and abs(position - self.reading) < step / 2 and self.allows(position, step)

    def allows(self, position: float, step: float) -> bool:
        """Tell whether a reading fits. A stage at rest may drift by a step a minute, up to ten."""
        if self.jumped and abs(position - self.reading) < step / 2:
            return False
        slack = step * min(0.75 + (time.monotonic() - self.when) / 60, 10.0)
        return self.low - slack <= position <= self.high + slack


class SharedDriver:
    """What all users of a driver in this process know of it; the contract cannot ask the driver itself.

    Attributes
    ----------
    last
        The walk that was last prepared.
    whereabouts
        None if the mover has been walked without a `Watch`.
    quick
        The ``id`` of the sensor, if its readback kept up closely with the last long walk.
    simulated
        Whether the driver is a simulated one, once it has been asked.
    claims
        Held weakly, so that a plan which is abandoned does not keep the driver.
    """

    def __init__(self, angle: Any) -> None:
        self.last: Walk | None = None
        self.whereabouts: Whereabouts | None = None
        self.quick: int | None = None
        self.simulated: bool | None = None
        self.claims: weakref.WeakSet[Claim] = weakref.WeakSet()
        if isinstance(angle, Signal):
            angle.subscribe(self._on_angle, run=False)

    @property
    def user(self) -> str | None:
        with _LOCK:
            return next((claim.user for claim in self.claims if not claim.lent), None)

    @property
    def borrowed(self) -> bool:
        """Whether a motor has it now. A motor stops the driver itself, however its move ends."""
        with _LOCK:
            return any(claim.borrow for claim in self.claims)

    def recall(self, angle: float, outputs: Array | None) -> Walk | None:
        """Return the last walk, unless ``outputs`` show that someone else has loaded the driver since."""
        walk = self.last
        return walk if walk and (outputs is None or matches(walk.waveforms.at(angle), outputs)) else None

    def _on_angle(self, value: Any, old_value: Any = None, **_: Any) -> None:
        """Notice whole steps that someone has walked on the bare driver; the angle does not show them."""
        if value == old_value and self.user is None:
            self.whereabouts = None


def shared(driver: Any) -> SharedDriver:
    with _LOCK:
        if id(driver) not in _SHARED:
            _SHARED[id(driver)] = SharedDriver(getattr(driver, "angle", None))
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
        self.user, self.borrow, self.lent, self._shared = user, borrow, False, shared(driver)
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
