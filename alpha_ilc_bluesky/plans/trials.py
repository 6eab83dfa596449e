"""Trials as every plan takes them: captured, stored, and retaken if faulty."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from bluesky.protocols import Readable, Triggerable
from bluesky.utils import Msg, MsgGenerator, RunEngineControlException

from ..core import CaptureError, DivergenceError, Learner, TravelError, Update, Walk
from ..core.measure import Gauge, Measurement
from ..motion import PiezoDriver, PositionSensor, require_pair
from ..runs import RawCapture, Trial, start_document, trial_record
from ..values import Array, Frequency, positive, whole
from .schedule import check_schedule
from .stubs import as_run, bundle, declare, read, save
from .walker import Walker

T = TypeVar("T")

STALE = (
    "the samples are the previous trial's again; a sensor must not finish its trigger before new ones are in"
)

# Noise above this share of a step cannot come out the same twice.
_NOISY = 5e-5


class Trials:
    """The devices and the bookkeeping of one run's trials.

    Attributes
    ----------
    stored, iteration
        How many trials have been stored, and how many of them were accepted.
    uid
        The run's.
    """

    def __init__(
        self,
        driver: PiezoDriver,
        sensor: PositionSensor,
        gauge: Gauge,
        detectors: Sequence[Readable] | None,
        retries: int,
        timeout: float,
    ) -> None:
        require_pair(driver, sensor)
        if not isinstance(detectors, Sequence | None) or not all(
            isinstance(d, Readable) for d in detectors or ()
        ):
            raise TypeError(f"detectors is {detectors!r}; give a list of readable devices")
        self._driver, self._sensor, self._gauge = driver, sensor, gauge
        self._devices = list(dict.fromkeys([driver, sensor, *(detectors or ())]))
        self._triggered = [device for device in self._devices[2:] if isinstance(device, Triggerable)]
        self._retries, self._timeout = whole("retries", retries, 0, 100), positive("timeout", timeout)
        self._walker = Walker(driver, sensor, gauge.actuator, self._timeout)
        self.session = self._walker.session
        self._previous: Array | None = None
        self._width = self._rejected = self.stored = self.iteration = 0
        self._own_run = False
        self.uid: str | None = None

    def check(self, schedule: Sequence[Frequency], steps: int) -> MsgGenerator[None]:
        """Check a schedule against the devices. Nothing moves."""
        rate = yield from read(self._sensor.sample_rate)
        self._width = check_schedule(schedule, steps, rate, self._gauge, self._driver.drive_limits)

    def start(
        self, kind: str, plan_name: str, learner: Learner, points: int, md: Any, **arguments: Any
    ) -> dict[str, Any]:
        """Return the run's metadata. ``arguments`` are the plan's own, ``frequencies`` among them."""
        driver, *detectors = (device.name for device in self._devices)
        plan_args = {"driver": driver, "sensor": detectors[0], "detectors": detectors[1:], **arguments}
        plan_args |= {"retries": self._retries, "timeout": self._timeout}
        frequencies = arguments["frequencies"]
        return start_document(
            kind, plan_name, plan_args, learner, frequencies, md, detectors=detectors, num_points=points
        )

    def run(self, body: MsgGenerator[T], md: dict[str, Any]) -> MsgGenerator[tuple[str, T]]:
        """Stage the devices, and run ``body`` in a run of its own. Return the uid and its result."""

        def inner(uid: str) -> MsgGenerator[T]:
            self._own_run, self.uid = True, uid
            return body

        return self.session.during(as_run(inner, self._devices, md))

    def capture(self, walk: Walk) -> MsgGenerator[RawCapture]:
        yield Msg("checkpoint")
        return (yield from self._walker.capture(walk, self._triggered))

    def store(
        self, walk: Walk, capture: RawCapture, outcome: Update | Exception, **keys: Any
    ) -> MsgGenerator[None]:
        """Store a trial with the ``keys`` of `Trial.of`. Raise after a fault, unless it may be retaken."""
        result, fault = (outcome, None) if isinstance(outcome, Update) else (None, outcome)
        record = trial_record(Trial.of(self.iteration, walk, capture, result, fault, **keys), self._width)
        if not self._own_run:
            self.uid = (yield from declare(record.stream, [*self._devices, record])) or self.uid
        yield from bundle(record.stream, [*self._devices, record])
        try:
            yield from save()
        except (RunEngineControlException, GeneratorExit):  # the run is ending, but the event is out
            self.stored += 1
            raise
        self.stored, tries, self._rejected = self.stored + 1, self._rejected + 1, 0
        if result:
            noisy = result.noise > _NOISY * self._gauge.actuator.step_length
            self._previous = capture.positions[: self._width] if noisy else None
            self.iteration += 1
        elif isinstance(fault, TravelError | DivergenceError):
            raise fault
        elif tries > self._retries:
            raise CaptureError(
                f"iteration {self.iteration} at {walk.frequency} Hz was rejected {tries} time(s): {fault}"
            )
        else:
            self._rejected = tries

    def measure(
        self, walk: Walk, applied: Array, *, known: bool = True, **keys: Any
    ) -> MsgGenerator[Measurement]:
        """Take a trial that teaches nothing; see `Gauge.measure`."""
        while True:
            capture = yield from self.capture(walk)
            try:
                found = self._gauge.measure(*self.samples(walk, capture), walk.ramp, applied, known=known)
            except CaptureError as fault:
                yield from self.store(walk, capture, fault, **keys)
            else:
                yield from self.store(walk, capture, found.result, **keys)
                return found

    def samples(self, walk: Walk, capture: RawCapture) -> tuple[Array, Array]:
        """Return the angles and positions that are stored, which are therefore the ones to learn from."""
        times, angles, positions = capture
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
