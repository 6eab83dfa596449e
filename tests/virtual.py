"""A clock that only waiting advances, for an axis and a simulated rig. No load on the machine can blur it."""

import math
import threading
from concurrent.futures import Future
from types import SimpleNamespace

from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.motion import Axis


class VirtualClock:
    """It also takes the axis's readings, at once; or never, while ``hangs()`` is true."""

    def __init__(self, patch):
        self.time, self._alarms, self.hangs = 1000.0, {}, lambda: False
        module = SimpleNamespace(monotonic=self.now)
        patch("alpha_ilc_bluesky.sim.stepper.time", module)
        patch("alpha_ilc_bluesky.devices.simulated.time", module)
        patch(
            "alpha_ilc_bluesky.devices.simulated.threading",
            SimpleNamespace(RLock=threading.RLock, Timer=self._timer),
        )

    def rig(self, *args, **effects):
        driver, sensor = simulated_rig(*args, real_time=True, **effects)
        Axis.of(driver).clock = Axis.of(driver).reader = self
        return driver, sensor

    def now(self):
        return self.time

    def wait(self, futures, seconds):
        end = self.time + seconds
        while not any(future.done() for future in futures):
            alarm = min(self._alarms, key=self._alarms.get, default=None)
            if (due := self._alarms.get(alarm, math.inf)) > end:
                self.time = end
                return
            self.time = max(self.time, due)
            del self._alarms[alarm]
            alarm()

    def submit(self, work):
        future = Future()
        if not self.hangs():
            future.set_result(work())
        return future

    def call_later(self, seconds, action):
        self._alarms[action] = self.time + seconds

    def _timer(self, seconds, action):
        return SimpleNamespace(
            start=lambda: self.call_later(seconds, action),
            cancel=lambda: self._alarms.pop(action, None),
        )
