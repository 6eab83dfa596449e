"""The simulator behind two ophyd devices."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import Component as Cpt
from ophyd import DeviceStatus, Signal

from ..core import DriveLimits, Walk
from ..core.drive import sample_times, wrap
from ..core.lines import block_size
from ..motion import require_playable
from ..sim import Motion, SimulatedStepper
from ..values import Array, positive
from .pending import PendingDevice
from .signals import LiveSignal, MeasuredSignal, finished

DEFAULT_LIMITS = DriveLimits(shear=(-150.0, 150.0), clamp=(0.0, 150.0), slew=5e5)


class _Simulated(PendingDevice):
    """What the two share: a label, faults and a prepared walk.

    A trigger uses up the prepared walk. Without one it does nothing, so both can sit in a baseline.
    """

    simulated = Cpt(Signal, value=True, kind="config")

    def __init__(self, stepper: SimulatedStepper, lock: threading.RLock, *, name: str) -> None:
        super().__init__(name=name)
        self.stepper, self.lock = stepper, lock
        self._prepared: Walk | None = None
        self._timer: threading.Timer | None = None
        self._triggers = 0
        self._faults: dict[int, str] = {}

    def inject(self, fault: str, *, after: int = 0, times: int = 1) -> None:
        """Make ``times`` triggers fail (``"error"``) or never finish (``"hang"``), after ``after`` more."""
        if fault not in ("error", "hang"):
            raise ValueError(f"{self.name} has no fault {fault!r}; choose error or hang")
        first = self._triggers + after
        self._faults.update(dict.fromkeys(range(first, first + times), fault))

    def _use_up(self) -> tuple[DeviceStatus, str | None]:
        """Take up the prepared walk; return its status, and the fault that is due."""
        self._prepared = None
        self._triggers += 1
        return self._begin(), self._faults.pop(self._triggers - 1, None)

    def _after(self, seconds: float, action: Callable[[], None]) -> None:
        """Act once the stage's time has passed, unless the pending status has ended by then."""
        status = self._pending

        def act() -> None:
            with self.lock:
                if status is self._pending:
                    action()

        if self.stepper.real_time and seconds:
            self._timer = threading.Timer(seconds, act)
            self._timer.daemon = True
            self._timer.start()
        else:
            act()

    def _end(self, problem: Exception | None = None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        super()._end(problem)


class SimulatedDriver(_Simulated):
    """A waveform generator and amplifiers on a `SimulatedStepper`, which is its attribute ``stepper``.

    Attributes
    ----------
    plays_samples, makes_pulses
        Set either to false to imitate a simpler driver.
    pulse_listeners
        What is wired to the trigger output. When a walk ends or is stopped, each is called with its `Motion`
        and the times of the pulses that were made, in s from its start.
    """

    plays_samples = makes_pulses = True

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
        self.on_motion: Callable[[Motion], None] = lambda motion: None  # the wire that triggers the sensor
        self.pulse_listeners: list[Callable[[Motion, Array], None]] = []
        self.started: float | None = None  # when the prepared walk began, by time.monotonic()
        self._walking = False

    @property
    def real_time(self) -> bool:
        """Whether a walk takes as long as a real one, or no time."""
        return self.stepper.real_time

    @real_time.setter
    def real_time(self, real_time: bool) -> None:
        self.stepper.real_time = real_time

    def prepare(self, walk: Walk) -> DeviceStatus:
        with self.lock:
            if self._pending is not None:
                raise RuntimeError(f"{self.name} is still walking; wait for it or stop it")
            self._prepared = None
            require_playable(self, walk)
            self.stepper.check(walk)
            if wrap(walk.start - self.stepper.angle):
                raise ValueError(
                    f"the walk starts at {walk.start:g} rad, "
                    f"but {self.name} rests at {self.stepper.angle:g} rad"
                )
            self.stepper.prepare(walk)
            self._post_outputs()
            self._prepared, self.started = walk, None
            return finished(self)

    def trigger(self) -> DeviceStatus:
        with self.lock:
            if (walk := self._prepared) is None:
                return finished(self)
            status, fault = self._use_up()
            motion = self.stepper.start(walk)
            self.started = motion.began - self.stepper.walked + time.monotonic()
            self._walking = True
            if fault:
                self._halt(walk.duration / 2)
                if fault == "error":
                    self._end(RuntimeError("simulated amplifier fault"))
            else:
                self._after(walk.duration, lambda: self._arrive(walk))
            return status

    def stop(self, *, success: bool = False) -> None:
        with self.lock:
            self._prepared = None
            if self._walking:
                self._halt(None)
            self._end(None if success else RuntimeError("stopped"))

    def skip_time(self, seconds: float) -> None:
        """Let a stage that does not run in real time rest for as long as its motor has waited."""
        if not self.real_time:
            self.stepper.rest(seconds)

    def _arrive(self, walk: Walk) -> None:
        self.on_motion(self._halt(walk.duration))
        self._end()

    def _halt(self, until: float | None) -> Motion:
        self._walking = False
        motion = self.stepper.finish(until)
        self.angle.put(self.stepper.angle)
        self._post_outputs()
        if len(pulses := motion.walk.pulses[motion.walk.pulses < motion.elapsed]):
            for listener in self.pulse_listeners:
                listener(motion, pulses)
        return motion

    def _post_outputs(self) -> None:
        assert self.stepper.outputs is not None
        self.outputs.put(self.drive_limits.to_terminals(self.stepper.outputs))


class SimulatedSensor(_Simulated):
    """An interferometer whose capture the driver triggers. A long capture is averaged down."""

    longest_capture = math.inf

    readback = Cpt(LiveSignal, units="m", precision=10)
    sample_rate = Cpt(MeasuredSignal, value=1e4, units="Hz", precision=0, kind="config")
    positions = Cpt(Signal, value=np.empty(0), kind="omitted")
    times = Cpt(Signal, value=np.empty(0), kind="omitted")

    def __init__(self, driver: SimulatedDriver, sample_rate: float, *, name: str) -> None:
        super().__init__(driver.stepper, driver.lock, name=name)
        self.sample_rate.put(positive("sample_rate", sample_rate))
        self.readback.source = self.stepper.read
        driver.on_motion = self._capture
        self._armed: Walk | None = None
        self._motion: Motion | None = None

    @property
    def readback_period(self) -> float:
        """Seconds between updates of the readback, if there are fewer than ten a second; else 0."""
        rate = self.stepper.model.readback_rate
        return 1 / rate if 0 < rate < 10 else 0.0

    def inject(self, fault: str, *, after: int = 0, times: int = 1) -> None:
        """Inject ``"error"``, ``"hang"`` or a capture fault ``times`` times, after ``after`` trials."""
        inject = super().inject if fault in ("error", "hang") else self.stepper.inject
        inject(fault, after=after, times=times)

    def prepare(self, walk: Walk) -> DeviceStatus:
        with self.lock:
            self._end(RuntimeError("prepared again before its capture came"))
            self._prepared = walk
            self._armed = walk
            self._motion = None
            return finished(self)

    def trigger(self) -> DeviceStatus:
        with self.lock:
            if self._prepared is None:
                return finished(self)
            status, fault = self._use_up()
            if fault:
                self._armed = None
                if fault == "error":
                    self._end(RuntimeError("simulated loss of the beam"))
            self._linger()
            return status

    def stop(self, *, success: bool = False) -> None:
        with self.lock:
            self._prepared = self._armed = None
            self._end(None if success else RuntimeError("stopped"))

    def _capture(self, motion: Motion) -> None:
        self._motion = self._motion or motion
        self._linger()

    def _linger(self) -> None:
        walk, motion = self._armed, self._motion
        if walk and motion and self._pending is not None:
            self._armed = None
            self._after(walk.linger, lambda: self._deliver(walk, motion))

    def _deliver(self, walk: Walk, motion: Motion) -> None:
        rate = self.sample_rate.get()
        block = block_size((walk.duration + walk.linger) * rate - 1)
        offsets = (np.arange(block) - (block - 1) / 2) / rate
        times, positions = self.stepper.capture(
            motion, sample_times(walk, rate / block) + offsets[0], offsets
        )
        self.times.put(times)
        self.positions.put(positions)
        self._end()


def simulated_rig(
    preset: str = "paper",
    *,
    seed: int = 0,
    sample_rate: float = 1e4,
    real_time: bool = False,
    drive_limits: DriveLimits = DEFAULT_LIMITS,
    plays_samples: bool = True,
    makes_pulses: bool = True,
    name: str = "piezo",
    **effects: Any,
) -> tuple[SimulatedDriver, SimulatedSensor]:
    """Return a driver and a sensor on one simulated stepper.

    Parameters
    ----------
    preset
        ``"walker"``, which is built from first principles, or ``"ideal"``, ``"paper"``, ``"harsh"``,
        ``"resonant"`` or ``"mirror"``.
    seed
        Chooses the actuator's ripple, the vibration, the noise and the faults.
    sample_rate
        The sensor's, in Hz.
    real_time
        Whether a walk takes as long as a real one, or no time.
    drive_limits, plays_samples, makes_pulses
        The driver's.
    name
        The devices are called ``<name>_driver`` and ``<name>_sensor``.
    **effects
        Fields of `StepperModel` to change from the preset, such as ``gain=0.8`` or ``delay=1e-3``.
        ``mass="mirror"`` takes the modes, lags and delay of that preset, and ``mass=None`` leaves none.
    """
    stepper = SimulatedStepper(preset, seed, **effects)
    driver = SimulatedDriver(stepper, drive_limits, real_time, name=f"{name}_driver")
    driver.plays_samples, driver.makes_pulses = plays_samples, makes_pulses
    return driver, SimulatedSensor(driver, sample_rate, name=f"{name}_sensor")
