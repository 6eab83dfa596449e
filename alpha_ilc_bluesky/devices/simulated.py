"""The simulator behind two ophyd devices."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import Component as Cpt
from ophyd import Device, DeviceStatus, Signal

from ..core import DriveLimits, Walk
from ..core.drive import sample_times, wrap
from ..sim import Motion, SimulatedStepper
from ..values import MAX_SAMPLES, positive
from .signals import LiveSignal, MeasuredSignal, finished

DEFAULT_LIMITS = DriveLimits(shear=(-150.0, 150.0), clamp=(0.0, 150.0), slew=5e5)


class _Simulated(Device):
    """What the two share: a label, faults, and one pending status."""

    simulated = Cpt(Signal, value=True, kind="config")

    def __init__(self, stepper: SimulatedStepper, lock: threading.RLock, *, name: str) -> None:
        super().__init__(name=name)
        self.stepper = stepper
        self._lock = lock
        self._status: DeviceStatus | None = None
        self._triggers = 0
        self._faults: dict[int, str] = {}

    def inject(self, fault: str, *, after: int = 0, times: int = 1) -> None:
        """Make ``times`` triggers fail (``"error"``) or never finish (``"hang"``), after ``after`` more."""
        if fault not in ("error", "hang"):
            raise ValueError(f"{self.name} has no fault {fault!r}; choose error or hang")
        first = self._triggers + after
        self._faults.update(dict.fromkeys(range(first, first + times), fault))

    def unstage(self) -> list[object]:
        self.stop(success=True)
        return super().unstage()

    def _begin(self) -> tuple[DeviceStatus, str | None]:
        self._status = DeviceStatus(self)
        self._triggers += 1
        return self._status, self._faults.pop(self._triggers - 1, None)

    def _end(self, problem: str | None = None) -> None:
        status, self._status = self._status, None
        if status is not None:
            status.set_exception(RuntimeError(problem)) if problem else status.set_finished()


class SimulatedDriver(_Simulated):
    """A waveform generator and amplifiers on a `SimulatedStepper`, which is its attribute ``stepper``."""

    angle = Cpt(MeasuredSignal, value=0.0, units="rad", precision=4)
    outputs = Cpt(Signal, value=np.zeros(4), kind="omitted")
    preset = Cpt(Signal, value="", kind="config")
    seed = Cpt(Signal, value=0, kind="config")

    def __init__(
        self, stepper: SimulatedStepper, drive_limits: DriveLimits, real_time: bool, *, name: str
    ) -> None:
        super().__init__(stepper, threading.RLock(), name=name)
        self.drive_limits, self.real_time = drive_limits, real_time
        self.preset.put(stepper.preset)
        self.seed.put(int(stepper.seed))
        self._walk: Walk | None = None
        self._running: tuple[float, threading.Timer] | None = None
        self._on_motion: Callable[[Motion], None] = lambda motion: None

    def prepare(self, walk: Walk) -> DeviceStatus:
        with self._lock:
            if self._status is not None:
                raise RuntimeError(f"{self.name} is still walking; wait for it or stop it")
            self.drive_limits.check(walk.waveforms, walk.frequency)
            if wrap(walk.start - self.stepper.angle):
                raise ValueError(
                    f"the walk starts at {walk.start:g} rad, "
                    f"but {self.name} rests at {self.stepper.angle:g} rad"
                )
            self.stepper.load(walk.waveforms)
            self.outputs.put(self.stepper.outputs)
            self._walk = walk
            return finished(self)

    def trigger(self) -> DeviceStatus:
        with self._lock:
            walk = self._walk
            if walk is None or self._status is not None or wrap(walk.start - self.stepper.angle):
                raise RuntimeError(f"{self.name} has no walk from where it rests; prepare one first")
            status, fault = self._begin()
            if fault:
                self._move(walk.duration / 2)
                if fault == "error":
                    self._end("simulated amplifier fault")
            elif self.real_time:
                timer = threading.Timer(walk.duration, self._arrive, [status])
                timer.daemon = True
                self._running = time.monotonic(), timer
                timer.start()
            else:
                self._arrive(status)
            return status

    def stop(self, *, success: bool = False) -> None:
        with self._lock:
            if self._running is not None:
                began, timer = self._running
                timer.cancel()
                self._move(time.monotonic() - began)
            self._end(None if success else "stopped")

    def _arrive(self, status: DeviceStatus) -> None:
        with self._lock:
            if status is self._status:
                self._on_motion(self._move(None))
                self._end()

    def _move(self, until: float | None) -> Motion:
        assert self._walk is not None
        self._running = None
        motion = self.stepper.walk(self._walk, until)
        self.angle.put(self.stepper.angle)
        self.outputs.put(self.stepper.outputs)
        return motion

    def _reading(self) -> float:
        with self._lock:
            if self._running is None:
                return self.stepper.read()
            return self.stepper.read(self._walk, time.monotonic() - self._running[0])


class SimulatedSensor(_Simulated):
    """An interferometer whose capture the driver triggers."""

    readback = Cpt(LiveSignal, units="m", precision=10)
    sample_rate = Cpt(MeasuredSignal, value=1e4, units="Hz", precision=0, kind="config")
    positions = Cpt(Signal, value=np.empty(0), kind="omitted")
    times = Cpt(Signal, value=np.empty(0), kind="omitted")

    def __init__(self, driver: SimulatedDriver, sample_rate: float, *, name: str) -> None:
        super().__init__(driver.stepper, driver._lock, name=name)
        self.sample_rate.put(positive("sample_rate", sample_rate))
        self.readback.source = driver._reading
        driver._on_motion = self._capture
        self._armed: Walk | None = None
        self._motion: Motion | None = None
        self._hung = False

    def inject(self, fault: str, *, after: int = 0, times: int = 1) -> None:
        """Inject ``"error"``, ``"hang"`` or a capture fault ``times`` times, after ``after`` trials."""
        inject = super().inject if fault in ("error", "hang") else self.stepper.inject
        inject(fault, after=after, times=times)

    def prepare(self, walk: Walk) -> DeviceStatus:
        with self._lock:
            if (count := (walk.duration + walk.linger) * self.sample_rate.get()) > MAX_SAMPLES + 1:
                raise ValueError(f"{self.name} holds {MAX_SAMPLES} samples, but this walk needs {count:.0f}")
            self._armed, self._motion, self._hung = walk, None, False
            return finished(self)

    def trigger(self) -> DeviceStatus:
        with self._lock:
            status, fault = self._begin()
            self._hung = fault == "hang"
            if fault == "error":
                self._end("simulated loss of the beam")
            elif self._armed is None:
                self._end("not armed; prepare it first")
            self._deliver()
            return status

    def stop(self, *, success: bool = False) -> None:
        with self._lock:
            self._armed = None
            self._end(None if success else "stopped")

    def _capture(self, motion: Motion) -> None:
        self._motion = self._motion or motion
        self._deliver()

    def _deliver(self) -> None:
        if self._armed and self._motion and self._status is not None and not self._hung:
            times, positions = self.stepper.capture(
                self._motion, sample_times(self._armed, self.sample_rate.get())
            )
            self.times.put(times)
            self.positions.put(positions)
            self._armed = None
            self._end()


def simulated_rig(
    preset: str = "paper",
    *,
    seed: int = 0,
    sample_rate: float = 1e4,
    real_time: bool = False,
    drive_limits: DriveLimits = DEFAULT_LIMITS,
    name: str = "piezo",
    **effects: Any,
) -> tuple[SimulatedDriver, SimulatedSensor]:
    """Return a driver and a sensor on one simulated stepper.

    Parameters
    ----------
    preset
        ``"ideal"``, ``"paper"`` or ``"harsh"``.
    seed
        Chooses the actuator's ripple, the noise and the faults.
    sample_rate
        The sensor's, in Hz.
    real_time
        Whether a walk takes as long as a real one, or no time.
    drive_limits
        The driver's.
    name
        The devices are called ``<name>_driver`` and ``<name>_sensor``.
    **effects
        Fields of `StepperModel` to change from the preset, such as ``gain=0.8`` or ``delay=1e-3``.
    """
    stepper = SimulatedStepper(preset, seed, **effects)
    driver = SimulatedDriver(stepper, drive_limits, real_time, name=f"{name}_driver")
    return driver, SimulatedSensor(driver, sample_rate, name=f"{name}_sensor")
