"""Soft signals and statuses that the devices share."""

import time
from collections.abc import Callable
from typing import Any, NoReturn

from ophyd import Device, DeviceStatus, Signal
from ophyd.utils import ReadOnlyError


class MeasuredSignal(Signal):
    """A soft signal that describes its units and precision."""

    def __init__(self, *, units: str | None = None, precision: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.measure_in(units, precision)

    def measure_in(self, units: str | None, precision: int | None) -> None:
        self._description = {"units": units, "precision": precision} if units else {}

    def describe(self) -> dict[str, Any]:
        return {key: {**entry, **self._description} for key, entry in super().describe().items()}


class LiveSignal(MeasuredSignal):
    """A signal that asks its ``source`` at every reading."""

    source: Callable[[], Any]

    def get(self, **kwargs: Any) -> Any:
        return self.source()

    @property
    def timestamp(self) -> float:
        return time.time()


class ShownSignal(MeasuredSignal):
    """A signal that only its device writes, with `show`. Anyone else is refused."""

    def show(self, value: Any) -> None:
        super().put(value)

    def put(self, value: Any, **kwargs: Any) -> NoReturn:
        raise ReadOnlyError(f"{self.name} only reports; to move a motor, set the motor itself")

    def set(self, value: Any, **kwargs: Any) -> NoReturn:
        self.put(value)


class ReportedSignal(ShownSignal, LiveSignal):
    """A `LiveSignal` that refuses to be written."""


def finished(device: Device) -> DeviceStatus:
    status = DeviceStatus(device)
    status.set_finished()
    return status
