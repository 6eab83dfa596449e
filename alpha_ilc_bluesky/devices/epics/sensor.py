"""A triggered digitiser or encoder capture behind the reference PV interface."""

import math
from collections.abc import Mapping
from typing import Any

from ...core import Walk
from .base import Renamable
from .digitiser import Digitiser
from .driver import EpicsPiezoDriver
from .signals import EpicsError, ReadOnlyPv, Reply, WritablePv, read


class EpicsPositionSensor(Digitiser):
    """The sensor of the device contract, on the ``Cap:`` records of the reference database.

    Parameters
    ----------
    prefix : str
        The database's ``P``.
    name : str
    driver : EpicsPiezoDriver or None
        The generator that triggers it. Angles then follow the frequency which that reports.
        With None, for a driver of your own, they follow the frequency asked for.
    scale : float
        Metres per raw unit.
    sign : int
        -1 if the raw value falls as the mover walks forward.
    delay : float
        Seconds by which readings lag the mover; taken off ``times``. Each run records
        ``scale``, ``sign`` and ``delay``.
    pvs : mapping, optional
        Full PV names to use in place of the reference ones, by component name.
    timeout : float
        Seconds to wait for a connection, a reply, or a capture that should be in.
    """

    sample_rate = Renamable(ReadOnlyPv, "Cap:Rate_RBV", kind="config")

    rate = Renamable(WritablePv, "Cap:Rate", kind="omitted")
    points = Renamable(WritablePv, "Cap:Points", kind="omitted")
    arm = Renamable(WritablePv, "Cap:Arm", kind="omitted")

    raw = Renamable(ReadOnlyPv, "Cap:Position", kind="omitted")
    armed = Renamable(ReadOnlyPv, "Cap:Armed", kind="omitted")
    data = Renamable(ReadOnlyPv, "Cap:Data", kind="omitted")
    length = Renamable(ReadOnlyPv, "Cap:Length", kind="omitted")
    count = Renamable(ReadOnlyPv, "Cap:Count", kind="omitted")

    def __init__(
        self,
        prefix: str,
        *,
        name: str,
        driver: EpicsPiezoDriver | None,
        scale: float = 1.0,
        sign: int = 1,
        delay: float = 0.0,
        pvs: Mapping[str, str] | None = None,
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        settings = {"scale": scale, "sign": sign, "delay": delay}
        super().__init__(
            prefix, name=name, driver=driver, settings=settings, pvs=pvs, timeout=timeout, **kwargs
        )
        self._captures, self._rate = 0.0, math.nan
        self._wake_on(self.armed, self.count)

    def _prepare(self, walk: Walk) -> None:
        super()._prepare(walk)
        armed, self._rate = read(self.armed, self.sample_rate)
        if armed:
            self._halt()
        if not 0 < self._rate < math.inf:
            raise EpicsError(f"{self.sample_rate.pvname} reports {self._rate:g} Hz; set {self.rate.pvname}")
        self._request_samples(self.points, walk, self._rate)
        # Nothing is posted while disarmed, so the next count will belong to this walk.
        (self._captures,) = read(self.count)
        self.arm.send(1)
        (rise,) = self._wait(self.armed, until=Reply.valid, to="rise", stoppable=False)
        self._armed_at = rise.timestamp

    def _trigger(self, walk: Walk) -> None:
        self._wait(
            self.count,
            until=lambda count: count.valid() != self._captures,
            to="count a capture",
            after=self._points / self._rate,
        )
        self._check_triggered(self.count, walk)
        raw = self._fetch(self._agree)
        if read(self.count) != [self._captures + 1]:
            raise EpicsError(f"{self.count.pvname} counted more than one capture for one walk")
        played = self._driver.played if self._driver else None
        self._publish(raw, self._rate, played or walk)

    def _agree(self, data: Reply, length: Reply) -> bool:
        """Tell whether the length is this array's. A cache may not hear of one that keeps its value."""
        return length.timestamp > self._armed_at or (length.value == self._points and data.value[-1] != 0)

    def _halt(self) -> None:
        self.arm.send(0)
        self._lost = None
        self._wait(self.armed, until=lambda armed: not armed.valid(), to="fall", stoppable=False)

    def _read_raw(self) -> float:
        return self.raw.get()
