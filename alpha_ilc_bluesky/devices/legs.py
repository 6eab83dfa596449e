"""The motor's walks, each on tables that start from the outputs as they are, and under the watch."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ..core import Learner, Walk, Waveforms
from ..core.drive import next_walk, wrap
from ..motion import PiezoDriver, PositionSensor, Watch, begin, read_now, shared
from ..values import finite
from .job import Job, Stopped

# Seconds between the positions that subscribers get during a walk.
_REPORT = 0.05


class Legs:
    """What the walks of one job share. Positions are the sensor's, in m; ``report`` is told of them."""

    def __init__(
        self,
        job: Job,
        driver: PiezoDriver,
        sensor: PositionSensor,
        learner: Learner,
        limits: tuple[float, float],
        timeout: float,
        report: Callable[[float], None],
    ) -> None:
        self.job, self.driver, self.sensor, self.learner = job, driver, sensor, learner
        self.timeout, self.report = timeout, report
        self.watch = Watch(driver, sensor, learner.actuator, limits=limits, steady=True, sleep=job.sleep)

    def plan(self, tables: Waveforms, frequency: float, steps: float) -> Walk:
        """Return this walk, or its first part if the tables cannot be changed at once."""
        driver, limits = self.driver, self.driver.drive_limits
        angle = wrap(finite(f"{driver.name}.angle", read_now(driver.angle)))
        signal = getattr(driver, "outputs", None)
        outputs = None if signal is None else limits.from_terminals(read_now(signal))
        wanted = Walk(tables, frequency, steps, angle)
        return next_walk(
            self.learner.actuator, limits, wanted, shared(driver).recall(angle, outputs), outputs
        )

    def play(self, walk: Walk, settle: float = 0.0) -> None:
        """Walk, wait ``settle`` seconds, and check where the mover is."""
        self.watch.admit(walk)
        self.load(walk)
        self.wait(walk, self.start(walk))
        self.job.sleep(settle)
        self.finish()

    def load(self, walk: Walk) -> None:
        self.driver.drive_limits.check(walk.waveforms, walk.frequency)
        shared(self.driver).last = walk
        self.prepare(self.driver, walk)

    def prepare(self, device: Any, walk: Walk) -> None:
        if not self.job.wait(begin(device, "prepare", walk), self.timeout):
            raise TimeoutError(f"{device.name} did not finish prepare within {self.timeout:g} s")

    def start(self, walk: Walk, *, capturing: bool = False) -> Future[None]:
        since = time.monotonic()
        ended = begin(self.driver, "trigger")
        self.watch.follow(walk, ended, capturing=capturing, since=since)
        return ended

    def wait(self, walk: Walk, ended: Future[None], until: float = math.inf) -> None:
        """Wait for the walk's end, or until it has lasted ``until`` seconds."""
        watch, deadline = self.watch, time.monotonic() + walk.duration + self.timeout
        try:
            while (left := until - max(time.monotonic() - watch.started, 0.0)) > 0:
                if self.job.wait(ended, min(left, _REPORT)):
                    return
                self.report(watch.latest)
                if time.monotonic() > deadline:
                    raise TimeoutError(
                        f"{self.driver.name} did not finish its walk, {self.timeout:g} s after it was due"
                    )
        except Exception as error:
            if isinstance(error, Stopped) or not watch.tripped:  # else the watch's reason is the real one
                raise

    def finish(self) -> None:
        whole = self.watch.finish()
        self.job.sleep(0)
        self.report(self.watch.position)
        if not whole:
            raise RuntimeError(f"{self.driver.name} ended its walk early; something else has stopped it")
