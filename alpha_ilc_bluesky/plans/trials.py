"""Trials as every plan takes them: captured, judged, stored, and retaken if faulty."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import Msg, MsgGenerator

from ..core import CaptureError, DivergenceError, Learner, TravelError, Update, Walk
from ..core.measure import Gauge, Measurement
from ..motion import PiezoDriver, PositionSensor, require_pair
from ..runs import RawCapture, Record, start_metadata, trial_values
from ..values import Array, Frequency, positive, whole
from .emitter import Emitter
from .schedule import check_schedule, read_schedule
from .walker import Walker

STALE = (
    "the samples are the previous trial's again; a sensor must not finish its trigger before new ones are in"
)

# Noise above this share of a step cannot come out the same twice.
_NOISY = 5e-5


class Trials:
    """The devices, the checked schedule and the bookkeeping of one run's trials.

    Attributes
    ----------
    schedule
        The frequencies, each a float or a ``(from, to)`` pair.
    iteration
        How many trials have been accepted.
    """

    def __init__(
        self,
        driver: PiezoDriver,
        sensor: PositionSensor,
        frequencies: Any,
        gauge: Gauge,
        *,
        steps: int,
        detectors: Sequence[Readable] | None,
        retries: int,
        timeout: float,
    ) -> None:
        require_pair(driver, sensor)
        if not isinstance(detectors, Sequence | None) or not all(
            isinstance(d, Readable) for d in detectors or ()
        ):
            raise TypeError(f"detectors is {detectors!r}; give a list of readable devices")
        self.schedule: list[Frequency] = read_schedule(frequencies)
        self.iteration = 0
        self._driver, self._sensor, self._gauge = driver, sensor, gauge
        self._devices = list(dict.fromkeys([driver, sensor, *(detectors or ())]))
        self.steps, self._retries = whole("steps", steps, 1, 1000), whole("retries", retries, 0, 100)
        self._timeout = positive("timeout", timeout)
        self.walker = Walker(driver, sensor, gauge.actuator, self._devices[2:], self._timeout)
        self.emitter = Emitter(self._devices, self.walker.brake)
        self._record = Record("rms")
        self._width = 0
        self._previous: Array | None = None

    def check(self) -> MsgGenerator[None]:
        """Check the schedule against the devices, and enlist the brake. Nothing moves."""
        yield from self.walker.enlist_brake()
        rate = yield from self.walker.read(self._sensor.sample_rate)
        self._width = check_schedule(self.schedule, self.steps, rate, self._gauge, self._driver.drive_limits)

    def metadata(
        self,
        kind: str,
        plan_name: str,
        learner: Learner,
        arguments: Mapping[str, Any],
        md: Any,
        points: int = 0,
    ) -> dict[str, Any]:
        description = learner.to_dict()
        settings = {key: value for key, value in description.items() if key not in ("format", "state")}
        plan_args = {
            "driver": self._driver.name,
            "sensor": self._sensor.name,
            "frequencies": self.schedule,
            "steps": self.steps,
            "detectors": [device.name for device in self._devices[2:]],
            "retries": self._retries,
            "timeout": self._timeout,
            **arguments,
        }
        return start_metadata(
            {
                "plan_name": plan_name,
                "plan_args": plan_args,
                "detectors": [device.name for device in self._devices[1:]],
                "num_points": points or len(self.schedule),
                "hints": {"dimensions": [[["ilc_iteration"], "primary"]]},
                "ilc_format": 1,
                "ilc_kind": kind,
                "ilc_frequencies": sorted({f for entry in set(self.schedule) for f in np.atleast_1d(entry)}),
                "ilc_learner": settings,
                "ilc_learner_json": json.dumps(description),
            },
            md,
        )

    def take(
        self,
        walk: Walk,
        judge: Callable[[Array, Array], Update],
        extras: Callable[[Update | None], dict[str, Any]],
    ) -> MsgGenerator[Update]:
        """Walk and store trials until ``judge`` accepts one's angles and positions."""
        for _ in range(self._retries + 1):
            yield Msg("checkpoint")
            capture = yield from self.walker.capture(walk)
            fault: Exception | None = None
            result: Update | None
            try:
                result = judge(*self._samples(capture, walk))
            except (CaptureError, DivergenceError) as error:
                fault, result = error, getattr(error, "result", None)
            values = trial_values(self.iteration, walk, capture, self._width, result, str(fault or ""))
            self._record.values = values | extras(result)
            yield from self.emitter.save("primary", self._record)
            if fault is None and result is not None:
                noisy = result.noise > _NOISY * self._gauge.actuator.step_length
                self._previous = capture.positions[: self._width] if noisy else None
                self.iteration += 1
                return result
            if isinstance(fault, TravelError | DivergenceError):
                raise fault
        raise CaptureError(
            f"iteration {self.iteration} at {walk.frequency} Hz was rejected "
            f"{self._retries + 1} time(s): {fault}"
        )

    def measure(
        self, walk: Walk, applied: Array, extras: dict[str, Any], *, known: bool = True
    ) -> MsgGenerator[Measurement]:
        """Take a trial that teaches nothing; see `Gauge.measure`."""
        measured: list[Measurement] = []

        def judge(alpha: Array, position: Array) -> Update:
            measured.append(self._gauge.measure(alpha, position, walk.frequency, applied, known=known))
            return measured[0].result

        yield from self.take(walk, judge, lambda result: extras)
        return measured[0]

    def _samples(self, capture: RawCapture, walk: Walk) -> tuple[Array, Array]:
        """Return the angles and positions that are stored, which are therefore the ones to learn from."""
        times, angles, positions = capture.times, capture.angles, capture.positions
        if len(angles) != len(positions):
            raise CaptureError(
                f"the sensor gave {len(positions)} positions but {len(angles)} times or angles"
            )
        width, end = self._width, walk.duration + walk.linger
        if len(times) and np.nanmin(np.append(times, np.inf)) > end:
            raise CaptureError(
                "every sample is later than the walk's end; times must be s since the walk began"
            )
        if np.any((times[width:] > 0) & (times[width:] < 0.99 * end)):
            raise CaptureError(
                f"the sensor gave {len(times)} samples, more than its sample_rate promised; correct it"
            )
        if self._previous is not None and np.array_equal(positions[:width], self._previous, equal_nan=True):
            raise CaptureError(STALE)
        return angles[:width], positions[:width]
