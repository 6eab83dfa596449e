"""What the sensor makes of the true motion: its errors, and the ways in which it breaks."""

from dataclasses import dataclass, field

import numpy as np

from ..values import Array, finite, positive
from .environment import Environment
from .faults import CAPTURE_FAULTS, corrupt
from .model import StepperModel

SENSOR_FAULTS = ("freeze", "jump", "wrap", "reverse", "zero", "nan", "wild")

_COUNTER = 2**32 * 1e-9  # 32 bits of 1 nm
_SIZES = {"jump": 20e-6, "wrap": _COUNTER, "wild": _COUNTER}


@dataclass
class SensorFault:
    """One of `SENSOR_FAULTS`, which begins when the stepper has walked for ``start`` seconds in all.

    ``position`` is the mover's true position then, and None until then.
    """

    kind: str
    start: float
    size: float
    position: float | None = None
    _reading: float = field(default=0.0, repr=False)
    _direction: float = field(default=1.0, repr=False)
    _struck: set[str] = field(default_factory=set, repr=False)

    def begin(self, position: float, reading: float, direction: float) -> None:
        self.position = position
        self._reading = reading
        self._direction = direction

    def spoil(self, readings: Array, walked: Array, channel: str) -> None:
        """Change, in place, the readings taken since it began."""
        hit = np.flatnonzero(walked >= self.start)
        if self.position is None or not len(hit):
            return
        match self.kind:
            case "freeze":
                readings[hit] = self._reading
            case "jump":
                readings[hit] += self.size
            case "wrap":  # the counter ends where the fault began, and comes back if the mover does
                past = self._direction * (readings[hit] - self._reading) >= 0
                readings[hit] -= self._direction * self.size * past
            case "reverse":
                readings[hit] = 2 * self._reading - readings[hit]
            case "zero":
                readings[hit] = 0.0
            case "nan":
                readings[hit] = np.nan
            case "wild" if channel not in self._struck:
                readings[hit[0]] += self.size
                self._struck.add(channel)


class Sensor:
    """Turns positions into readings. Captures and the readback draw their noise apart."""

    def __init__(self, environment: Environment, *streams: np.random.Generator) -> None:
        capture, readback, self._chance = streams
        self._environment, self._noise = environment, {"capture": capture, "readback": readback}
        self.faults: list[SensorFault] = []
        self._captures = 0
        self._pending: dict[int, str] = {}
        self._previous = np.empty(0), np.empty(0)

    def fail(self, kind: str, start: float, size: float | None) -> SensorFault:
        if kind not in SENSOR_FAULTS:
            raise ValueError(f"there is no sensor fault {kind!r}; choose from {', '.join(SENSOR_FAULTS)}")
        if size is None:
            size = _SIZES.get(kind, 0.0)
        elif kind not in _SIZES:
            raise ValueError(f"the fault {kind!r} has no size; only {', '.join(_SIZES)} have")
        self.faults.append(SensorFault(kind, start, (positive if kind == "wrap" else finite)("size", size)))
        return self.faults[-1]

    def inject(self, fault: str, after: int, times: int) -> None:
        if fault not in CAPTURE_FAULTS:
            raise ValueError(f"there is no capture fault {fault!r}; choose from {', '.join(CAPTURE_FAULTS)}")
        first = self._captures + after
        self._pending.update(dict.fromkeys(range(first, first + times), fault))

    def read(self, model: StepperModel, positions: Array, clock: Array, walked: Array, channel: str) -> Array:
        """Return readings of ``positions`` at times on the stage's clock, and in seconds walked."""
        readings = positions + self._environment.sensor_error(model, clock, positions) + model.drift * walked
        readings += model.noise * self._noise[channel].standard_normal(len(positions))
        for fault in self.faults:
            fault.spoil(readings, walked, channel)
        if model.quantum:
            readings = np.round(readings / model.quantum) * model.quantum
        return model.sensor_scale * readings

    def deliver(self, times: Array, readings: Array) -> tuple[Array, Array]:
        """Return a capture, with any capture fault that is due."""
        capture = times, readings
        if fault := self._pending.pop(self._captures, None):
            capture = corrupt(fault, *capture, self._previous, self._chance)
        self._captures += 1
        self._previous = capture
        return capture
