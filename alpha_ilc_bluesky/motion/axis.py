"""One driver and its sensor. Every trial, line and move reaches them through `Axis.run`."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, TypeVar

from bluesky.utils import FailedStatus
from ophyd import Signal

from ..core import Learner, TravelError, Walk, Waveforms
from ..core.drive import next_walk
from ..values import Array
from .calls import begin, stop_all
from .capture import Capture, Captures
from .contract import PiezoDriver, plays_samples, require_playable
from .diagnosis import WatchError
from .monitor import Monitor, SensorHistory, Setup
from .outputs import Outputs
from .readback import Readback, Reading
from .running import RunningWalk
from .users import JobQueue
from .worker import Clock, Worker

T = TypeVar("T")

_KEY = "_alpha_ilc_axis"
# The axes of drivers that have __slots__, and so no place for one.
_SLOTTED: dict[int, dict[str, "Axis"]] = {}


class WalkCutError(TravelError, RuntimeError):
    """The driver ended a walk short, although the axis did not stop it."""


class Axis(JobQueue):
    """Plays walks, one job at a time. Only jobs call the methods from `use` on.

    So the worker alone writes what is known of the outputs and of the position.

    Attributes
    ----------
    walks
        How many walks it has triggered.
    latest
        The position as the monitor last confirmed it, in the sensor's m; during a walk too.
    """

    setup: Setup
    monitor: Monitor

    def __init__(self, driver: PiezoDriver) -> None:
        super().__init__(driver)
        self.clock = Clock()
        self.walks = 0
        self.latest = math.nan
        self.played = Outputs(driver, lambda: self.clock.now())
        self.simulated: bool | None = None
        self.history = SensorHistory(None)
        self.reader = Worker("alpha-ilc readback")  # a read may hang, so the worker only waits for it
        if isinstance(angle := getattr(driver, "angle", None), Signal):
            angle.subscribe(self._on_angle, run=False)

    @classmethod
    def of(cls, driver: Any) -> "Axis":
        """Return the driver's one axis."""
        home = vars(driver) if hasattr(driver, "__dict__") else _SLOTTED.setdefault(id(driver), {})
        return home.get(_KEY) or home.setdefault(_KEY, cls(driver))

    @staticmethod
    def has_job(device: Any) -> bool:
        """Tell whether this is the driver of an axis that is at work. That axis will stop it, if need be."""
        axis = vars(device).get(_KEY)
        return axis is not None and axis._newest is not None

    def _on_angle(self, value: Any, old_value: Any = None, **_: Any) -> None:
        """Notice whole steps that someone has walked on the bare driver; the angle does not show them."""
        with self._lock:
            if value == old_value and self._newest is None and self.user is None:
                self.history.position = None

    def _execute(self, setup: Setup, work: Callable[[Any], T]) -> T:
        self.latest = math.nan
        self.use(setup)
        return work(self)

    # For jobs.

    def use(self, setup: Setup) -> None:
        """Put a setup in force. The same one again keeps its monitor, and what that has measured."""
        if setup.sensor is not self.history.sensor:
            self.history, self._captures = SensorHistory(setup.sensor), Captures(setup.sensor)
        if setup is not getattr(self, "setup", None):
            self.setup = setup
            self.monitor = Monitor(self.driver, setup, self.history, self.clock.now, self.sleep)

    @property
    def position(self) -> float:
        """Where the sensor and dead reckoning last agreed at rest, in m."""
        return self.monitor.position

    @property
    def readback(self) -> Readback:
        return self.monitor.readback

    def locate(self, *, strict: bool = False) -> float:
        """Read the position. If ``strict``, it must be where the last walk ended."""
        self.latest = self.monitor.locate(strict=strict)
        return self.latest

    def sync_position(self, reading: Reading) -> None:
        """Take a closer reading of the mover at rest as its position."""
        self.monitor.refine(reading)
        self.latest = self.position

    def angle(self) -> float:
        return self.played.angle()

    def outputs(self) -> Array | None:
        """Return clamp 1, clamp 2, shear 1 and shear 2 as they rest, if that is known."""
        return self.played.at_rest().volts

    def plan(self, tables: Waveforms, frequency: float, steps: float, learner: Learner | None = None) -> Walk:
        """Return this walk from the present outputs, or its first part if the tables must change first.

        A driver that plays samples gets it through the inverse of the ``learner``'s hysteresis model.
        """
        (angle, volts, last), limits = self.played.at_rest(), self.driver.drive_limits
        wanted, sampled = Walk(tables, frequency, steps, angle), plays_samples(self.driver)
        inverted = (
            self.played.feedforward.move(learner, limits, wanted, volts) if learner and sampled else None
        )
        return inverted or next_walk(self.setup.actuator, limits, wanted, last, volts)

    def run(
        self,
        walk: Walk,
        *,
        capture: bool = False,
        settle: float = 0.0,
        within: float | None = None,
        exact: bool = False,
        monitored: bool = True,
        at: tuple[float, Callable[[], object]] | None = None,
    ) -> Capture:
        """Play one walk under the monitor. After any error the devices are stopped, with the mover held.

        Parameters
        ----------
        capture
            Whether the sensor captures it. If that fails, the result says why: the walk itself was good.
        settle
            Seconds to wait after the walk, before the position is checked.
        within
            For a walk that takes no steps: how far the reading may go from its start, in m.
        exact
            Whether the walk need fit inside the limits only at its wanted length, with no margin.
        monitored
            False, while the sensor's sign and scale are still to be found.
        at
            A time in the walk, and a function to call then. It must not block.
        """
        if not walk.needs_samples and (ramp := self.played.ramp_to(walk)):
            self.run(ramp, monitored=False)
        if monitored:
            self.monitor.admit(walk, exact=exact, within=within)
        else:
            self.history.position = None
        try:
            self.load(walk, capture)
            running = self.trigger(walk)
            sensor = self.reader.submit(lambda: begin(self.setup.sensor, "trigger")) if capture else None
            if monitored:
                self.monitor.begin(running, exact=exact, within=within)
            self._follow(running, at)
            result = self._conclude(running, sensor, settle)
        except Exception:
            self.halt()
            self.monitor.abandon()
            raise
        self._job.active = []
        return result

    def load(self, walk: Walk, capture: bool = False) -> None:
        """Check what will be played, upload it, and arm the sensor if it is to capture."""
        require_playable(self.driver, walk)
        if capture:
            self._captures.note_held()
        self._job.check()
        self.played.load(walk)
        self._job.active = devices = [self.driver, self.setup.sensor] if capture else [self.driver]
        for device, prepared in [(device, begin(device, "prepare", walk)) for device in devices]:
            self.finish(device, "prepare", prepared, self.setup.timeout)

    def trigger(self, walk: Walk) -> RunningWalk:
        """Start the walk that was loaded."""
        self._job.check()
        self.walks += 1
        return RunningWalk(self.driver, walk, self.clock.now)

    def finish(self, device: Any, what: str, future: Future[T], seconds: float) -> T:
        """Wait for a device. Raise `FailedStatus` or `TimeoutError` with its name."""
        if not future.done():
            self._wait([future], seconds)
        self._job.check()
        if not future.done():
            raise TimeoutError(
                f"{device.name} did not finish {what} within {self.setup.timeout:.3g} s of when it was due; "
                "check the hardware and its trigger, or raise the timeout"
            )
        if error := future.exception():
            raise FailedStatus(f"{device.name} failed: {error}") from error
        return future.result()

    def sleep(self, seconds: float) -> None:
        """Wait, unless the job is stopped."""
        self._wait([], seconds)

    def _wait(self, futures: list[Future[Any]], seconds: float) -> None:
        if seconds > 0:
            self.clock.wait([*futures, self._job.stopping], seconds)
        self._job.check()

    def _follow(self, running: RunningWalk, at: tuple[float, Callable[[], object]] | None) -> None:
        """Wait for the walk's end, and stop it if the monitor objects.

        The worker itself does both, so a monitor cannot outlive its walk and stop a later one.
        """
        deadline, whole = self.clock.now() + running.walk.duration + self.setup.timeout, False
        try:
            while not running.ended.done() and self.clock.now() < deadline and not running.trip:
                due = at[0] - running.elapsed if at else math.inf
                if at and due <= 0 and running.started <= self.clock.now():
                    at[1]()
                    at = None
                else:
                    running.poll(lambda: self.reader.submit(self.readback.once), self._wait, due)
                self.latest = self.monitor.latest
            if not running.trip:
                self.finish(self.driver, "its walk", running.ended, 0.0)
                whole = True
        finally:
            if not whole:
                self.halt()
            running.close()
            self.played.ended(running.walk, math.inf if whole else running.elapsed)
        if at and whole:
            at[1]()

    def _conclude(self, running: RunningWalk, sensor: Future[Future[None]] | None, settle: float) -> Capture:
        """After a walk, let the stage settle and check its position. Collect from a triggered ``sensor``."""
        origin, result = self.position, Capture(running.walk, time.time() - running.age)
        if not running.trip:
            self.sleep(max(settle, running.walk.linger if sensor and not running.instant else 0.0))
        if settle and running.instant and hasattr(self.driver, "skip_time"):  # a simulator's clock
            self.driver.skip_time(settle)
        try:
            whole = self.monitor.finish() if running.check else True
        except WatchError as error:
            if sensor and not running.trip:
                error.capture = self._collect(result, sensor, origin)
            raise
        self.latest = self.position
        if not whole:
            raise WalkCutError(f"{self.driver.name} ended its walk early; something else has stopped it")
        return self._collect(result, sensor, origin) if sensor else result

    def _collect(self, result: Capture, triggered: Future[Future[None]], origin: float) -> Capture:
        sensor, timeout = self.setup.sensor, self.setup.timeout
        try:
            captured = self.finish(sensor, "its trigger", triggered, timeout)
            self.finish(sensor, "its capture", captured, result.walk.linger + timeout)
            return self._captures.read(result.walk, result.began, origin)
        except Exception as error:
            self._job.check()
            stop_all([sensor])
            return replace(result, fault=error)
