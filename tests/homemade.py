"""A driver and a sensor written from the contract alone, with physics of their own."""

import threading
import time

import numpy as np
from ophyd import Signal
from ophyd.status import Status

from alpha_ilc_bluesky.core import DriveLimits


def done():
    status = Status()
    status.set_finished()
    return status


class Plain:
    def read(self):
        return {}

    def describe(self):
        return {}


class Driver(Plain):
    name = "generator"
    drive_limits = DriveLimits((-150, 150), (0, 150), 1e6)

    def __init__(self):
        self.angle = Signal(name="generator_angle", value=0.0)
        self.position, self.walks, self.stops = -0.004, 0, 0
        self.seconds = {}  # walks that take time, by number
        self.running = None

    def prepare(self, walk):
        self.walk = walk
        return done()

    def trigger(self):
        self.walks += 1
        self.running = Status()
        status = self.running
        if self.walks in self.seconds:
            timer = threading.Timer(self.seconds[self.walks], self.finish, [status, 1.0])
            timer.daemon = True
            timer.start()
        else:
            self.finish(status, 1.0)
        return status

    def stop(self):
        self.stops += 1
        self.finish(self.running, 0.4)

    def finish(self, status, share):
        if status is None or status is not self.running:
            return
        self.running, walk = None, self.walk
        self.clock = np.linspace(0, share * walk.duration, 3000)
        alpha, w = walk.angle(self.clock), walk.waveforms
        grid = np.arange(len(w.clamp1)) * 2 * np.pi / len(w.clamp1)
        c1, c2, s1, s2 = (
            np.interp(alpha, grid, v, period=2 * np.pi) for v in (w.clamp1, w.clamp2, w.shear1, w.shear2)
        )
        travel = np.append(0, np.cumsum(1.1e-8 * np.where((c1 >= c2)[1:], np.diff(s1), np.diff(s2))))
        ripple = 7e-8 * np.sin(2 * alpha) + 4e-8 * np.cos(5 * alpha)
        self.path = self.position + travel + ripple - ripple[0]
        self.position = self.path[-1]
        self.angle.put(float(alpha[-1] % (2 * np.pi)))
        if share < 1:
            status.set_exception(RuntimeError("stopped"))
        else:
            status.set_finished()


class Readback:
    name = "encoder_readback"

    def __init__(self, driver):
        self.driver = driver

    def read(self):
        return {self.name: {"value": self.driver.position, "timestamp": time.time()}}

    def describe(self):
        return {self.name: {"source": "encoder", "dtype": "number", "shape": []}}


class Sensor(Plain):
    name = "encoder"

    def __init__(self, driver, with_angles=False):
        self.driver, self.rng = driver, np.random.default_rng(0)
        self.positions, self.times = Signal(name="positions", value=[]), Signal(name="times", value=[])
        self.sample_rate, self.readback = Signal(name="rate", value=12000), Readback(driver)
        if with_angles:
            self.angles = Signal(name="angles", value=[])

    def prepare(self, walk):
        self.walk = walk
        return done()

    def trigger(self):
        status = Status()

        def capture(_=None):
            times = np.arange(int(self.walk.duration * 12000)) / 12000 + self.rng.uniform(0, 8e-5)
            values = np.interp(times, self.driver.clock, self.driver.path)
            self.positions.put(list(values + 1e-9 * self.rng.standard_normal(len(times))))
            if hasattr(self, "angles"):
                self.angles.put(self.walk.angle(times))
                times = 0 * times
            self.times.put(times)
            status.set_finished()

        running = self.driver.running
        running.add_callback(capture) if running else capture()
        return status

    def stop(self):
        pass


def before(device, method, action):
    """Call ``action`` with a method's arguments, each time just before the method itself."""
    original = getattr(device, method)
    setattr(device, method, lambda *args: (action(*args), original(*args))[1])
