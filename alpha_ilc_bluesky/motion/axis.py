"""One driver and its sensor. Every trial, line and move reaches them through `Axis.run`."""

import atexit
import logging
import math
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

from bluesky.utils import FailedStatus
from ophyd import Signal

from ..core import TravelError, Walk, Waveforms
from ..core.drive import next_walk
from ..values import Array
from .calls import begin, must_not_wait, stop_now
from .capture import Capture, Captures
from .contract import PiezoDriver
from .diagnosis import WatchError
from .follower import Follower
from .monitor import Monitor, SensorHistory, Setup
from .outputs import Outputs
from .readback import Readback, Reading
from .users import Claim, DriverBusyError, Job
from .worker import Clock, Worker

logger = logging.getLogger(__name__)

T = TypeVar("T")

_KEY = "_alpha_ilc_axis"
# The axes of drivers that have __slots__, and so no place for one.
_SLOTTED: dict[int, dict[str, "Axis"]] = {}


class WalkCutError(TravelError, RuntimeError):
    """The driver ended a walk short, although the axis did not stop it."""


class Axis:
    """Runs one job at a time on its worker thread, which does not need the RunEngine's loop.

    `claim`, `submit` and `Job.stop` may be called from any thread, and take the axis's lock. The methods from
    `use` on are for jobs, so the worker alone writes what is known of the outputs and of the position.

    Attributes
    ----------
    parked
        Why the axis refuses to walk, or "".
    walks
        How many walks it has triggered.
    latest
        The position as the monitor last confirmed it, in the sensor's m; during a walk too.
    """

    setup: Setup
    monitor: Monitor

    def __init__(self, driver: PiezoDriver) -> None:
        self.driver, self.clock = driver, Clock()
        self.played = Outputs(driver)
        self.parked, self.walks, self.latest = "", 0, math.nan
        self.simulated: bool | None = None
        self.history = SensorHistory(None)
        self.reader = Worker("alpha-ilc readback")  # a read may hang, so the worker only waits for it
        self._worker, self._lock = Worker("alpha-ilc axis"), threading.RLock()
        self._claim: Callable[[], Claim | None] = lambda: None  # weak, in case its plan is abandoned
        self._newest: Job[Any] | None = None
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

    @property
    def user(self) -> str | None:
        """Who has the axis: a job in the foreground, or else a plan that is not paused."""
        with self._lock:
            if (job := self._newest) and not job.background and not job.stopping.done():
                return job.user
            return claim.user if (claim := self._claim()) and not claim.paused else None

    @property
    def last(self) -> Walk | None:
        """The walk that was last loaded."""
        return self.played.last

    def require_free(self, user: str) -> None:
        """Raise unless a plan could claim the axis now."""
        self._admit(user, None, motor=False)

    def claim(self, claim: Claim) -> None:
        """Keep other users out until `release`."""
        with self._lock:
            self._admit(claim.user, None, motor=False)
            self._claim, job = weakref.ref(claim), self._newest
        if job:
            job.stop()

    def release(self, claim: Claim) -> None:
        with self._lock:
            if self._claim() is claim:
                self._claim = lambda: None

    def resume(self, claim: Claim) -> bool:
        """End a claim's pause, unless a motor is still moving. Tell whether the plan has the axis."""
        with self._lock:
            claim.paused = claim.paused and self.user is not None
            return not claim.paused

    def submit(
        self,
        user: str,
        setup: Setup,
        work: Callable[["Axis"], T],
        *,
        claim: Claim | None = None,
        background: bool = False,
        parked_ok: bool = False,
    ) -> Job[T]:
        """Queue ``work(axis)`` under a plan's ``claim``, or else as a motor's. Raise if the axis is taken."""
        job: Job[T] = Job(user, background, self._interrupt)
        with self._lock:
            self._admit(user, claim, motor=claim is None and not background, parked_ok=parked_ok)
            if claim is None and (plan := self._claim()) and not plan.paused:
                setup = setup.within(plan.travel)
            previous, self._newest = self._newest, job
            self._worker.submit(lambda: self._execute(job, setup, work), job)
        _stopped_at_exit().add(job)
        if previous:
            previous.stop()
        return job

    def _admit(self, user: str, claim: Claim | None, *, motor: bool, parked_ok: bool = False) -> None:
        if self.parked and not parked_ok:
            raise RuntimeError(self.parked)
        with self._lock:
            job, plan = self._newest, self._claim()
            other = job.user if job and not job.background and not job.stopping.done() else None
            if other is None and plan and plan is not claim:
                other = None if motor and (plan.paused or plan.commanding) else plan.user
        del plan  # a traceback must not keep the claim alive
        if other:
            raise DriverBusyError(
                f"{user} cannot use {self.driver.name}: {other} is using it; wait for that, or stop it"
            )

    def _execute(self, job: Job[T], setup: Setup, work: Callable[["Axis"], T]) -> T:
        self._job = job
        try:
            self.latest = math.nan
            job.check()
            self.use(setup)
            return work(self)
        except Exception:
            self.halt()
            job.check()  # a driver may fail its status when it is stopped
            raise
        finally:
            with job.lock, self._lock:
                job.active = []
                self._newest = None if self._newest is job else self._newest
            del self._job

    def _interrupt(self, job: Job[Any], success: bool) -> None:
        with self._lock:
            if job.done() or job.stopping.done():
                return
            job.stopping.set_result(success)
        with job.lock:
            _stop_all(job.active)
        devices = [device for device in (self.driver, self.history.sensor) if device is not None]
        on_worker = threading.current_thread() is self._worker.thread
        if not on_worker and not must_not_wait(*devices, method="stop"):
            wait([job], 1.0)

    def _on_angle(self, value: Any, old_value: Any = None, **_: Any) -> None:
        """Notice whole steps that someone has walked on the bare driver; the angle does not show them."""
        with self._lock:
            if value == old_value and self._newest is None and self.user is None:
                self.history.position = None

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

    def plan(self, tables: Waveforms, frequency: float, steps: float) -> Walk:
        """Return this walk from the present outputs, or its first part if the tables must change first."""
        angle, volts, last = self.played.at_rest()
        wanted = Walk(tables, frequency, steps, angle)
        return next_walk(self.setup.actuator, self.driver.drive_limits, wanted, last, volts)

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
        monitor, origin = self.monitor, self.position
        if monitored:
            monitor.admit(walk, exact=exact, within=within)
        else:
            self.history.position = None
        follower, result = None, None
        try:
            self.load(walk, capture)
            follower = self.trigger(walk)
            captured = self.reader.submit(lambda: begin(self.setup.sensor, "trigger")) if capture else None
            if monitored:
                monitor.begin(follower, exact=exact, within=within)
            self._follow(follower, at)
            result = Capture(walk, time.time() - follower.age)
            if not follower.verdict:
                self.sleep(max(settle, 0.0 if follower.instant or not capture else walk.linger))
            whole = monitor.finish() if monitored else True
            self.latest = self.position
            if not whole:
                raise WalkCutError(f"{self.driver.name} ended its walk early; something else has stopped it")
            if captured:
                result = self._collect(result, captured, origin)
        except Exception as error:
            if isinstance(error, WatchError) and result and follower and captured and not follower.verdict:
                error.capture = self._collect(result, captured, origin)
            self.halt()
            monitor.abandon()
            self.played.cut(follower.elapsed if follower else 0.0)
            raise
        self.played.ended()
        self._job.active = []
        return result

    def load(self, walk: Walk, capture: bool = False) -> None:
        """Check what will be played, upload it, and arm the sensor if it is to capture."""
        driver, devices = self.driver, [self.driver, self.setup.sensor][: 1 + capture]
        if walk.needs_samples and not getattr(driver, "plays_samples", False):
            raise ValueError(f"{driver.name} plays only tables, and this walk needs plays_samples")
        if len(walk.pulses) and not getattr(driver, "makes_pulses", False):
            raise ValueError(f"{driver.name} makes no pulses, and this walk needs makes_pulses")
        driver.drive_limits.check_walk(walk)
        if capture:
            self._captures.note_held()
        self._job.check()
        self.played.load(walk)
        self._job.active = devices
        for device, prepared in [(device, begin(device, "prepare", walk)) for device in devices]:
            self.finish(device, "prepare", prepared, self.setup.timeout)

    def trigger(self, walk: Walk) -> Follower:
        """Start the walk that was loaded."""
        self._job.check()
        self.walks += 1
        return Follower(self.driver, walk, self.clock.now)

    def halt(self) -> None:
        """Stop what this job has under way."""
        _stop_all(self._job.active)
        self._job.active = []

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

    def _follow(self, follower: Follower, at: tuple[float, Callable[[], object]] | None) -> None:
        """Wait for the walk's end, and stop it if the monitor objects.

        The worker itself does both, so a monitor cannot outlive its walk and stop a later one.
        """
        deadline = self.clock.now() + follower.walk.duration + self.setup.timeout
        while not follower.ended.done() and self.clock.now() < deadline:
            due = at[0] - follower.elapsed if at else math.inf
            if at and due <= 0 and follower.started <= self.clock.now():
                at[1]()
                at = None
            elif follower.poll(lambda: self.reader.submit(self.readback.once), self._wait, due):
                self.halt()
                return follower.close()
            self.latest = self.monitor.latest
        follower.close()
        self.finish(self.driver, "its walk", follower.ended, 0.0)
        if at:
            at[1]()
        return None

    def _collect(self, result: Capture, triggered: Future[Future[None]], origin: float) -> Capture:
        sensor, timeout = self.setup.sensor, self.setup.timeout
        try:
            captured = self.finish(sensor, "its trigger", triggered, timeout)
            self.finish(sensor, "its capture", captured, result.walk.linger + timeout)
            return self._captures.read(result.walk, result.began, origin)
        except Exception as error:
            self._job.check()
            _stop_all([sensor])
            return replace(result, fault=error)


def _stop_all(devices: list[Any]) -> None:
    for device in devices:
        try:
            stop_now(device)
        except Exception:  # the other device must still be stopped, and the first error kept
            logger.exception("Could not stop %s", device.name)


@cache
def _stopped_at_exit() -> weakref.WeakSet[Job[Any]]:
    """Return the jobs to stop when Python exits, lest a driver walk on with no monitor.

    It is first called once devices have connected, so the jobs are stopped before those are closed.
    """
    jobs: weakref.WeakSet[Job[Any]] = weakref.WeakSet()

    @atexit.register
    def stop_all() -> None:
        for job in list(jobs):
            with suppress(Exception):
                job.stop()

    return jobs
