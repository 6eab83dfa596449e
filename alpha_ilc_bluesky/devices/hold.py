"""Keep a resting motor at its target, against creep and drift."""

import logging
import math
import threading
import time
import weakref
from dataclasses import dataclass
from typing import Any

from ophyd import Signal

from ..core.learn import quiet_waveforms
from ..motion import Axis, DriverBusyError, Job, Stopped
from ..values import positive

logger = logging.getLogger(__name__)

_PAUSE = 0.05  # s between two readings, each of which is averaged for 0.1 s or more
_CORRECTION = 0.02  # s: slow beside a stage's modes
_JUMP = 0.025  # steps. No creep or drift goes so far in a second
_MOST_MISSES = 6


@dataclass
class Regulator:
    """Corrects the position towards one target, with a dead band. All lengths are the sensor's, in m.

    Attributes
    ----------
    setpoint, walks
        The motor's setpoint and the axis's count of walks. If either changes, someone else has moved it.
    checked, reading
        The time and the result of the last reading.
    corrected
        The sum of the corrections.
    misses
        How many corrections in a row have left the reading unchanged, or carried it past the tolerance.
        An error that keeps its sign is drift, which a slow driver may only ever follow.
    """

    target: float
    setpoint: float
    walks: int
    checked: float
    reading: float = math.nan
    corrected: float = 0.0
    misses: int = 0

    def correction(self, reading: float, noise: float, now: float, tolerance: float, jump: float) -> float:
        """Return how far to walk, from a reading and its standard error. Raise if that is suspect."""
        error, before = self.target - reading, self.target - self.reading
        if abs(error) > jump * max(now - self.checked, 1.0) + 4 * noise:
            raise RuntimeError(
                f"the reading is {abs(error):.3g} m from the target, too far for drift; check the sensor, "
                "and whether the stage was pushed or is at an end stop"
            )
        self.checked, self.reading = now, reading
        if abs(error) <= max(tolerance / 2, 4 * noise):
            self.misses = 0
            return 0.0
        overshot = error * before < 0 and abs(error) > tolerance
        self.misses = self.misses + 1 if overshot or error == before else 0
        if self.misses > _MOST_MISSES:
            raise RuntimeError(
                f"{_MOST_MISSES} corrections in a row did not bring the reading to the target; check for a "
                "frozen sensor, or raise the tolerance"
            )
        self.corrected += error
        return error


class Hold(Signal):
    """While this is true, the motor keeps its target whenever nothing else uses its axis.

    On a fault it turns itself false, logs the reason, and puts that in the motor's ``hold_fault``.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._regulator: Regulator | None = None
        self._switch = threading.RLock()
        self._ended: threading.Event | None = None  # set to end the thread that it belongs to
        self._job: Job[None] | None = None

    def put(self, value: bool, **kwargs: Any) -> None:
        if value not in (True, False):
            raise ValueError(f"{self.name} cannot be {value!r}; give True or False")
        with self._switch:
            if value and self._ended is None:
                self._regulator, self._ended = None, threading.Event()
                self.parent.hold_fault.put("")
                arguments = weakref.ref(self), self._ended
                threading.Thread(target=_keep, args=arguments, name=self.name, daemon=True).start()
            elif not value and self._ended is not None:
                self._ended.set()
                self._ended = None
                if self._job is not None:
                    self._job.stop()
            super().put(bool(value), **kwargs)

    def destroy(self) -> None:
        if self._ended is not None:
            self.put(False)
        super().destroy()

    def _try(self, ended: threading.Event) -> None:
        """Check the position once, unless the axis is wanted for something else."""
        motor = self.parent
        try:
            with self._switch:
                if ended.is_set() or motor.parked.get() or motor.line_ready:
                    return
                job = self._job = motor.submit(self._check, background=True)
            job.result()
        except (DriverBusyError, Stopped):
            pass
        except Exception as error:
            with self._switch:
                if not (ended.is_set() or motor.parked.get()):
                    logger.error("%s has stopped holding its position: %s", motor.name, error)
                    motor.hold_fault.put(str(error))
                    self.put(False)

    def _check(self, axis: Axis) -> None:
        motor, actuator = self.parent, axis.setup.actuator
        step, origin = actuator.step_length, motor.to_sensor(0.0)
        tolerance, farthest = (
            motor.to_sensor(positive(signal.name, signal.get())) - origin
            for signal in (motor.tolerance, motor.hold_range)
        )
        jump = max(_JUMP * step, 4 * tolerance)
        axis.sleep(_PAUSE)
        axis.locate(strict=True)
        axis.sync_position(reading := axis.readback.average(tolerance / 5, outlier=step / 2))
        regulator = self._regulator
        setpoint = motor.to_sensor(motor.setpoint.get())
        now = axis.clock.now()
        if not regulator or regulator.walks != axis.walks or abs(regulator.setpoint - setpoint) > 1e-12:
            # If a plan or a stop has left the mover far from the setpoint, hold it where it is.
            target = setpoint if abs(setpoint - reading.position) < jump else reading.position
            regulator = self._regulator = Regulator(target, setpoint, axis.walks, now)
        distance = regulator.correction(reading.position, reading.error, now, tolerance, jump)
        if not distance:
            return
        low, high = axis.setup.limits
        if not low <= regulator.target <= high:
            raise RuntimeError(
                f"its target, {motor.from_sensor(regulator.target):.9g}, is outside its limits"
            )
        if abs(regulator.corrected) > farthest:
            raise RuntimeError(
                f"it has made up for its hold_range of {motor.hold_range.get():g} {motor.egu}; "
                "check for an end stop or a sensor that drifts, or raise hold_range"
            )
        steps, sign = abs(distance) / step, math.copysign(1, distance * actuator.sensor_sign)
        tables = quiet_waveforms(motor.learner, sign * motor._frequency(), axis.driver.drive_limits)
        try:
            axis.run(axis.plan(tables, sign * min(steps / _CORRECTION, motor._frequency()), steps))
        finally:
            regulator.walks = axis.walks


def _keep(reference: "weakref.ref[Hold]", ended: threading.Event) -> None:
    """Hold until told to end or Python exits, without keeping the motor alive."""
    while not ended.is_set() and threading.main_thread().is_alive() and (hold := reference()) is not None:
        hold._try(ended)
        del hold
        time.sleep(0.01)
