"""A simulated point detector behind a simulated sample, for taking an image with no hardware."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from ophyd import Component as Cpt
from ophyd import Device, DeviceStatus, Signal

from ..sim import Motion, SiemensStar
from ..values import Array, positive
from .signals import MeasuredSignal, finished
from .simulated import SimulatedDriver

_POINTS_PER_EXPOSURE = 8
_KEYS = {"counts": ("integer", "counts"), "true_x": ("number", "m"), "true_y": ("number", "m")}


class SimulatedDetector(Device):
    """Counts the photons that pass a sample, in one exposure for each pulse of a simulated driver.

    It is a flyer, with one event for each pulse that comes between ``kickoff`` and ``complete``. An event
    holds ``<name>_counts``, with shot noise, and for judging a scan ``<name>_true_x`` and ``<name>_true_y``:
    where the sample truly was during the exposure, in the sensors' metres.

    Parameters
    ----------
    fast
        The motor that flies, or its driver, on a `simulated_rig`.
    slow
        The other axis: the same, or any positioner whose ``position`` is in m. Unless both axes are simulated
        in real time, it is taken to stay where it was at the kickoff. Without one, y is 0.
    sample
        A function of arrays x and y in m that gives the share of the beam that passes. By default, a
        `SiemensStar` centred on where the axes are now.
    flux
        Photons per second with no sample.
    seed
        Chooses the shot noise.
    """

    simulated = Cpt(Signal, value=True, kind="config")
    flux = Cpt(MeasuredSignal, value=0.0, units="1/s", precision=0, kind="config")

    def __init__(
        self,
        fast: Any,
        slow: Any = None,
        sample: Callable[[Array, Array], Array] | None = None,
        *,
        flux: float = 1e6,
        seed: int = 0,
        name: str = "detector",
    ) -> None:
        driver = getattr(fast, "driver", fast)
        if not isinstance(driver, SimulatedDriver):
            raise TypeError(f"{name} needs the pulses of a simulated driver, and {fast!r} has none")
        super().__init__(name=name)
        self.flux.put(positive("flux", flux))
        self._driver = driver
        self._slow = slow
        self._random = np.random.default_rng(seed)
        slow_driver = getattr(slow, "driver", slow)
        self._slow_stepper = slow_driver.stepper if isinstance(slow_driver, SimulatedDriver) else None
        self._y = self._true_y()
        self.sample = sample or SiemensStar((driver.stepper.true_position(), self._y))
        self._lock = threading.RLock()
        self._livetime: float | None = None
        self._acquiring: DeviceStatus | None = None
        self._pages: list[dict[str, Any]] = []
        driver.pulse_listeners.append(self._expose)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [f"{self.name}_counts"]}

    def prepare(self, trigger_info: Any) -> DeviceStatus:
        """Take ``livetime`` from a ``TriggerInfo`` or a dict. Without one, it exposes from pulse to pulse."""
        if isinstance(trigger_info, Mapping):
            livetime = trigger_info.get("livetime")
        else:
            livetime = getattr(trigger_info, "livetime", None)
        self._livetime = None if livetime is None else positive("livetime", livetime)
        return finished(self)

    def kickoff(self) -> DeviceStatus:
        with self._lock:
            self.stop()
            self._pages, self._acquiring = [], DeviceStatus(self, call_stop_on_failure=False)
            self._y = self._true_y()
        return finished(self)

    def complete(self) -> DeviceStatus:
        """Return a status that is done once a walk with pulses has ended, or the detector is stopped."""
        return self._acquiring or finished(self)

    def stop(self, *, success: bool = False) -> None:
        with self._lock:
            status, self._acquiring = self._acquiring, None
        if status is not None:
            status.set_finished()

    def unstage(self) -> list[object]:
        self.stop()
        self._livetime = None
        return super().unstage()

    def describe_collect(self) -> dict[str, Any]:
        return {
            f"{self.name}_{key}": {"source": "simulated", "dtype": dtype, "shape": [], "units": units}
            for key, (dtype, units) in _KEYS.items()
        }

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        with self._lock:
            pages, self._pages = self._pages, []
        yield from pages

    def _true_y(self) -> float:
        if self._slow_stepper:
            return self._slow_stepper.true_position()
        return 0.0 if self._slow is None else float(self._slow.position)

    def _expose(self, motion: Motion, pulses: Array) -> None:
        with self._lock:
            if self._acquiring is None:
                return
            planned = motion.walk.pulses
            spacing = planned[1] - planned[0] if len(planned) > 1 else 2 * motion.walk.pulse_width
            livetime = min(self._livetime or spacing, spacing)
            within = (np.arange(_POINTS_PER_EXPOSURE) + 0.5) / _POINTS_PER_EXPOSURE * livetime
            x = motion.position(exposing := pulses[:, None] + within)
            y, slow = np.full_like(x, self._y), self._slow_stepper
            if slow and slow.real_time and self._driver.real_time:
                y = slow.true_past(self._driver.stepper.epoch + motion.clock + exposing)
            counts = self._random.poisson(self.flux.get() * livetime * self.sample(x, y).mean(axis=1))
            began = time.time() - motion.elapsed * self._driver.real_time
            times, columns = (began + pulses).tolist(), (counts, x.mean(axis=1), y.mean(axis=1))
            data = {f"{self.name}_{key}": column.tolist() for key, column in zip(_KEYS, columns, strict=True)}
            self._pages.append({"time": times, "data": data, "timestamps": dict.fromkeys(data, times)})
            self.stop()
