"""Detectors for fly scans: a StandardDetector that the simulator's pulses trigger, and plainer ones."""

import asyncio
import time

import h5py
import numpy as np
from ophyd.sim import NullStatus
from ophyd_async import core

DEADTIME = 1e-3


class _Camera(core.DetectorTriggerLogic):
    async def prepare_edge(self, num, livetime):
        self.wanted, self.livetime = num, livetime

    async def prepare_level(self, num):
        self.wanted, self.livetime = num, 0.0

    def get_deadtime(self, config_values):
        return DEADTIME


class _Acquire(core.DetectorAcquireLogic):
    """Like an areaDetector, it ignores a start while it is acquiring, and stops after its count."""

    def __init__(self, camera):
        self.camera, self.left, self.idle = camera, 0, asyncio.Event()

    async def start_acquiring(self):
        self.left = self.left or self.camera.wanted
        self.idle.clear()

    async def wait_for_idle(self):
        await self.idle.wait()

    async def ensure_stopped(self):
        self.left = 0
        self.idle.set()


class _File(core.DetectorDataLogic):
    def __init__(self, path):
        self.path, self.file = path, None
        self.written, self.set_written = core.soft_signal_r_and_setter(int)

    async def prepare_unbounded(self, name):
        self.file = h5py.File(self.path, "w")
        self.set_written(0)
        resources = []
        for key, shape in ((name, (2, 3)), (f"{name}-place", ())):
            self.file.create_dataset(key, (0, *shape), float, maxshape=(None, *shape))
            layout = {"shape": shape, "chunk_shape": (1, *shape), "dtype_numpy": "<f8"}
            resources.append(core.StreamResourceInfo(data_key=key, parameters={"dataset": key}, **layout))
        return core.StreamResourceDataProvider(
            self.path.as_uri(), resources, "application/x-hdf5", self.written
        )

    def append(self, places):
        for dataset in self.file.values():
            dataset.resize(count := len(dataset) + len(places), axis=0)
            dataset[count - len(places) :] = np.multiply.outer(places, np.ones(dataset.shape[1:]))
        self.set_written(count)

    async def stop(self):
        if self.file:
            self.file.close()


class PulsedCamera(core.StandardDetector):
    """Each frame is filled with the mover's true position in m, in the middle of its exposure."""

    def __init__(self, motor, path, loop, name="camera"):
        self._camera, self._file, self._loop = _Camera(), _File(path), loop
        self._acquire, self.missing = _Acquire(self._camera), 0
        self.add_detector_logics(self._camera, self._acquire, self._file)
        motor.driver.pulse_listeners.append(self._on_pulses)
        super().__init__(name=name)

    @property
    def acquiring(self):
        return bool(self._acquire.left)

    def _on_pulses(self, motion, pulses):
        if len(pulses := pulses[self.missing :][: self._acquire.left]):
            self._loop.call_soon_threadsafe(self._write, motion.position(pulses + self._camera.livetime / 2))

    def _write(self, places):
        self._file.append(places)
        self._acquire.left = max(self._acquire.left - len(places), 0)
        if not self._acquire.left:
            self._acquire.idle.set()


class Ramp:
    """A flyer of ophyd's kind, which numbers its events. It takes ``extra`` more than it is asked for."""

    parent = None

    def __init__(self, name="ramp", extra=0):
        self.name, self.extra, self.taken, self.infos = name, extra, 0, []

    def prepare(self, info):
        self.infos.append(info)
        return NullStatus()

    def kickoff(self):
        return NullStatus()

    def complete(self):
        return NullStatus()

    def describe_collect(self):
        keys = {self.name: [], f"{self.name}_spectrum": [2]}
        about = {"source": "test", "dtype": "number"}
        return {"counts": {key: {**about, "shape": shape} for key, shape in keys.items()}}

    def collect(self):
        for _ in range(self.infos[-1].number_of_events + self.extra):
            data = {self.name: self.taken, f"{self.name}_spectrum": [self.taken, -self.taken]}
            self.taken += 1
            yield {"time": time.time(), "data": data, "timestamps": dict.fromkeys(data, 0.0)}


class Compare(core.FlyableLogic):
    """A position compare as PandA's is made. It keeps what it was prepared with."""

    def __init__(self):
        self.values = []

    async def prepare_to_fly(self, name, value, previous_ctx):
        self.values.append(value)
        yield None

    async def fly(self, ctx):
        yield core.KICKED_OFF

    async def ensure_stopped(self):
        pass
