"""A positioner's units, offset and limits, and a readback that is always current."""

import math
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ophyd import Component as Cpt
from ophyd import Device, DeviceStatus, PositionerBase
from ophyd.status import MoveStatus
from ophyd.utils import LimitError

from ..motion import Axis, PiezoDriver, PositionSensor, in_background, is_async, must_not_wait, read_now
from ..values import finite, interval, positive, whole
from .ophyd_private import announce, has_subscribers
from .signals import MeasuredSignal, ReportedSignal, ShownSignal, finished

_PER_METRE = {"m": 1.0, "mm": 1e3, "um": 1e6, "µm": 1e6, "μm": 1e6, "nm": 1e9}

# Seconds between the readings that keep subscribers up to date: during a move, and at rest.
_MOVING, _RESTING = 0.05, 0.1


class _Position(ReportedSignal):
    def subscribe(self, callback: Callable[..., None], event_type: Any = None, run: bool = True) -> int:
        self.parent.refresh()
        return super().subscribe(callback, event_type, run)


class _Finite(MeasuredSignal):
    def check_value(self, value: float) -> None:
        finite(self.name, value)


class Readout(Device, PositionerBase):
    """The motor's part that moves nothing. It shows the sensor's position plus ``user_offset``."""

    readback = Cpt(_Position, kind="hinted")
    setpoint = Cpt(ShownSignal, value=math.nan)
    velocity = Cpt(_Finite, value=0.0, kind="config")
    tolerance = Cpt(_Finite, value=0.0, kind="config")
    user_offset = Cpt(_Finite, value=0.0, kind="config")

    def __init__(self, driver: PiezoDriver, sensor: PositionSensor, egu: str, **kwargs: Any) -> None:
        if not isinstance(egu, str) or egu not in _PER_METRE:
            raise ValueError(f"egu is {egu!r}; choose m, mm, um (or µm) or nm")
        self.driver = driver
        self.sensor = sensor
        self._egu = egu
        self._scale = _PER_METRE[egu]
        super().__init__(**kwargs)
        self.limits = None
        self._latest = math.nan
        self._read_at = -math.inf
        self._told = math.nan
        self._polling = threading.Lock()
        self.precision = 10 - round(math.log10(self._scale))
        self.readback.name = self.name
        self.readback.source = lambda: self.position
        self.user_offset.subscribe(self._on_offset, run=False)

    def __repr__(self) -> str:
        """Each status takes this several times, and ophyd's own is slow."""
        return f"{type(self).__name__}(name={self.name!r}, driver={self.driver.name!r}, egu={self.egu!r})"

    @property
    def egu(self) -> str:
        return self._egu

    @property
    def precision(self) -> int:
        """The digits that tables and data keys give a position."""
        return self._digits

    @precision.setter
    def precision(self, digits: int) -> None:
        self._digits = whole("precision", digits, 0, 20)
        for signal in (self.readback, self.setpoint, self.tolerance, self.user_offset):
            signal.measure_in(self.egu, self._digits)
        self.velocity.measure_in(f"{self.egu}/s", max(self._digits - 1, 0))

    @property
    def connected(self) -> bool:
        return all(getattr(device, "connected", True) for device in (self.driver, self.sensor))

    def wait_for_connection(self, *args: Any, **kwargs: Any) -> None:
        for device in (self.driver, self.sensor):
            if hasattr(device, "wait_for_connection"):
                device.wait_for_connection(*args, **kwargs)

    @property
    def settle_time(self) -> float:
        return self._settle_seconds

    @settle_time.setter
    def settle_time(self, seconds: float | None) -> None:
        self._settle_seconds = positive("settle_time", seconds or 0.0, or_zero=True)

    @property
    def user_readback(self) -> ReportedSignal:
        """``readback``, by the name that it has on an ``EpicsMotor``."""
        return self.readback

    @property
    def user_setpoint(self) -> ShownSignal:
        """``setpoint``, by the name that it has on an ``EpicsMotor``."""
        return self.setpoint

    @property
    def limits(self) -> Any:
        """The soft limits, infinite if there are none. Assign a pair or None. They follow the offset."""
        shift = self.user_offset.get() - self._limits_offset
        return self._soft_limits[0] + shift, self._soft_limits[1] + shift

    @limits.setter
    def limits(self, limits: tuple[float, float] | None) -> None:
        self._soft_limits = (-math.inf, math.inf) if limits is None else interval("limits", limits)
        self._limits_offset = self.user_offset.get()

    @property
    def position(self) -> float:
        """The reading now. On the RunEngine's loop, an ophyd-async sensor's may be 0.1 s old."""
        if not must_not_wait(self.sensor.readback):
            self._latest, self._read_at = float(read_now(self.sensor.readback)), time.monotonic()
            if math.isnan(self.setpoint.get()):
                self.setpoint.show(self.from_sensor(self._latest))
        elif (history := Axis.of(self.driver).history).sensor is self.sensor and (known := history.position):
            return self.from_sensor(known.reading if known.when > self._read_at else self._latest)
        return self.from_sensor(self._latest)

    def to_sensor(self, position: float) -> float:
        """Return a position of the motor as the sensor reads it, in m."""
        return (position - self.user_offset.get()) / self._scale

    def from_sensor(self, reading: float) -> float:
        return reading * self._scale + self.user_offset.get()

    def set_current_position(self, position: float) -> None:
        """Call the present position this, by changing ``user_offset``. The limits stay where they are."""
        position = finite(f"the position of {self.name}", position)
        if self.moving:
            raise RuntimeError(f"{self.name} is moving; stop it before you set its position")
        readings = sorted(finite(f"{self.sensor.name}.readback", self.position) for _ in range(5))
        self.user_offset.put(self.user_offset.get() + position - readings[2])
        self.setpoint.show(position)

    def locate(self) -> dict[str, float]:
        """Return the setpoint and the readback. They are the same once something else has moved the stage."""
        position, setpoint = self.position, self.setpoint.get()
        there = self.moving or abs(position - setpoint) <= self._resting_band()
        return {"setpoint": setpoint if there else position, "readback": position}

    def check_value(self, value: float) -> None:
        (low, high), egu = self.limits, self.egu
        if not low <= finite(f"the target of {self.name}", value) <= high:
            raise LimitError(
                f"{self.name} cannot go to {value:.9g} {egu}, "
                f"outside its limits {low:.9g} to {high:.9g} {egu}"
            )

    def trigger(self) -> DeviceStatus:
        """Fetch an ophyd-async sensor's reading, which ``read`` could not wait for. Nothing moves."""
        if not must_not_wait(self.sensor.readback):
            return finished(self)
        status = DeviceStatus(self, call_stop_on_failure=False)
        in_background(lambda: self.position).add_done_callback(
            lambda read: status.set_exception(error) if (error := read.exception()) else status.set_finished()
        )
        return status

    def subscribe(self, callback: Callable[..., None], event_type: Any = None, run: bool = True) -> int:
        by_status = isinstance(getattr(callback, "__self__", None), MoveStatus)  # it has just read the sensor
        if event_type in (None, self.SUB_READBACK) and not self.moving and not by_status:
            self.refresh()
        return super().subscribe(callback, event_type, run)

    def refresh(self) -> None:
        """Tell subscribers the position now, and go on doing so while there are any."""
        with suppress(Exception):  # a sensor that is not connected yet is asked again
            self._tell(self.position)
        self._keep_polling()

    def _keep_polling(self) -> None:
        if self._polling.acquire(blocking=False):
            in_background(partial(_poll, weakref.ref(self)))

    def _resting_band(self) -> float:
        """Return how far the reading may be from the setpoint while the mover rests there."""
        return 2 * self.tolerance.get()

    def _metres(self, signal: MeasuredSignal) -> float:
        return positive(f"{self.name}.{signal.attr_name}", signal.get()) / self._scale

    def _report(self, reading: float) -> None:
        self._latest, self._read_at = reading, time.monotonic()
        self._tell(self.from_sensor(reading))

    def _tell(self, position: float) -> None:
        self._told = position
        announce(self, self.SUB_READBACK, value=position)
        self.readback.show(position)

    def _on_offset(self, value: float, old_value: float, **_: Any) -> None:
        self.setpoint.show(self.setpoint.get() + value - old_value)
        self.refresh()

    def _poll_once(self) -> float | None:
        """Tell subscribers of a change. Return the seconds until the next poll, or None if none is needed."""
        heard = has_subscribers(self, self.SUB_READBACK) or has_subscribers(self.readback, "value")
        if not (heard or is_async(self.sensor.readback)):
            self._polling.release()
            return None
        if self.moving:
            if not math.isnan(latest := Axis.of(self.driver).latest):
                self._report(latest)
            return _MOVING
        with suppress(Exception):  # whoever reads the readback gets the error
            if not abs((position := self.position) - self._told) <= self.tolerance.get():
                self._tell(position)
        return _RESTING


def _poll(reference: "weakref.ref[Readout]") -> None:
    """Poll for as long as the motor needs it, without keeping the motor alive."""
    pause: float | None = _MOVING
    while pause:
        time.sleep(pause)
        pause = motor._poll_once() if (motor := reference()) is not None else None
        del motor
