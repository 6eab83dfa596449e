"""An X Series board beneath the real nidaqmx package, with the simulator wired to it.

It stands where the package keeps NI's C library, and follows the NI-DAQmx help and the X Series manual:

- Tasks reserve the outputs, the analogue input, the digital waveform engine or a counter.
- Outputs have 16 bits. They, and digital lines, hold when a task ends.
- The clock is a whole number of 100 MHz ticks.
- Samples pass from the host's buffer through the board's FIFO, and ``space_avail`` is the buffer's alone.
  Running dry without regeneration is an error, as is an input's buffer that overflows.
- A pin takes one signal at a time, and stays driven after its task, until it is set to high impedance.
- An encoder's count starts with its task and has 32 bits.

Whatever else is called raises NotImplementedError. The stage moves by the voltages alone. Where the model
adds a ripple, the angle that selects it comes from ``walk``.
"""

import functools
import threading
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
from nidaqmx._base_interpreter import BaseInterpreter
from nidaqmx.constants import AcquisitionType, EncoderType, LengthUnits, RegenerationMode, TaskMode
from nidaqmx.errors import DaqError, DaqWarning

from alpha_ilc_bluesky.core import DriveLimits
from alpha_ilc_bluesky.devices import NIAnalogSensor, NIDriver, NIEncoderSensor

LIMITS = DriveLimits(shear=(-150, 150), clamp=(0, 150), slew=5e5)

NAME, RATE, AVAILABLE, SPACE, REGENERATION = 0x1276, 0x1344, 0x1223, 0x1460, 0x1453
WRITE_CHANNELS, READ_CHANNELS, BUFFER, SIMULATED = 0x217E, 0x217B, 0x186D, 0x22CA
ENCODER_A, ENCODER_B, EDGE_TERMINAL, CLOCK_TERMINAL = 0x219D, 0x219E, 0x18C7, 0x1663
GENERATED, INPUT_BUFFER = 0x192B, 0x186C
FIFO = {"ao": 8191 // 4, "do": 2047}  # samples for each channel

CLOCK = "/Dev1/ao/SampleClock"
CHANNELS = {
    "ao": [f"ao{n}" for n in range(4)],
    "do": [f"port0/line{n}" for n in range(32)],
    "ai": [f"ai{n}" for n in range(32)] + [f"_ao{n}_vs_aognd" for n in range(4)],
    "encoder": [f"ctr{n}" for n in range(4)],
    "edges": [f"ctr{n}" for n in range(4)],
}


@dataclass(eq=False)
class Task:
    kind: str = ""
    channels: list = field(default_factory=list)
    reach: float = 10.0
    settings: dict = field(default_factory=dict)
    rate: float = 0.0
    source: str = ""
    count: int = 0
    committed: bool = False
    running: bool = False
    began: float = 0.0
    buffer: np.ndarray = field(default_factory=lambda: np.empty((4, 0)))
    samples: list = field(default_factory=list)
    done: int = 0
    zero: int = 0
    error: int = 0

    @property
    def resource(self):
        return self.kind if self.kind in ("ao", "ai", "do") else self.channels[0]

    @property
    def space(self):
        in_fifo = FIFO[self.kind] * self.running
        return self.settings[BUFFER] - max(self.buffer.shape[1] - in_fifo, 0)


def sixteen_bits(volts, reach):
    step = 2 * reach / 65536
    return np.clip(np.rint(volts / step), -32768, 32767) * step


def call(method):
    """Make a library call: one at a time, and only after the board has caught up with the clock."""

    @functools.wraps(method)
    def called(self, *args):
        with self.lock:
            if self.unplugged:
                raise DaqError("The specified device is not present or is not active in the system.", -88705)
            self.catch_up()
            return method(self, *args)

    return called


class Board(BaseInterpreter):
    """``Dev1``: an encoder on PFI8 and PFI10, and an analogue sensor on ai0, both watching ``stage``.

    Unless ``real_time``, the clock runs as fast as samples are written. Unless ``internal_route``, a
    counter cannot count the outputs' clock but through a pin. ``levels`` holds the port's levels, and
    ``changes`` each change of them as (clock edge of its walk, levels, the stage's position).
    """

    def __init__(self, stage, *, gain=16.0, resolution=1e-9, scale=4e-6, real_time=True, internal_route=True):
        self.stage, self.gain, self.resolution, self.scale = stage, np.ones(4) * gain, resolution, scale
        self.real_time, self.lock, self.rng = real_time, threading.RLock(), np.random.default_rng(0)
        self.tasks, self.walk, self.unplugged, self.grounded = [], None, False, set()
        self.volts, self.edges, self.origin = np.zeros(4), {}, stage.position
        self.seen, self.most_buffered, self.most_unread = time.monotonic(), 0, 0
        self.internal_route, self.driven, self.levels, self.changes = internal_route, set(), 0, []
        self.bus_stalls_at = np.inf  # the first sample of a walk that never reaches the FIFO

    # The hardware

    def catch_up(self):
        now, task = time.monotonic(), self.holder("ao")
        if task and task.running and task.rate and task.done < task.count and not task.error:
            due = min(int((now - task.began) * task.rate) + 1, task.count) if self.real_time else task.count
            count = min(due - task.done, task.buffer.shape[1], self.bus_stalls_at - task.done)
            if count:
                self.tick(task, count)
            if task.done == self.bus_stalls_at:
                task.error = -200016
            elif self.real_time and task.done < due:
                assert task.settings[REGENERATION] == RegenerationMode.DONT_ALLOW_REGENERATION.value
                task.error = -200290
            self.seen = max(task.began + task.done / task.rate, self.seen) if self.real_time else now
        elif now > self.seen:
            self.stage.rest(now - self.seen)
            self.seen = now

    def tick(self, task, count):
        volts, task.buffer = task.buffer[:, :count], task.buffer[:, count:]
        angles = self.walk.angle(np.arange(task.done, task.done + count + 1) / task.rate)
        positions = self.stage.play(volts * self.gain[:, None], task.rate, angles, self.walk.waveforms)
        self.volts, task.done = volts[:, -1], task.done + count
        for terminal in {CLOCK, task.settings.get(CLOCK_TERMINAL)} - self.grounded:
            self.edges[terminal] = self.edges.get(terminal, 0) + count
        for other in self.tasks:
            if other.running and other.source == CLOCK and not other.error:
                (self.set_lines if other.kind == "do" else self.sample)(other, positions)

    def sample(self, task, positions):
        taken = self.convert(task, positions[: task.count - task.done])
        task.samples, task.done = [*task.samples, taken], task.done + len(taken)
        self.most_unread = max(self.most_unread, unread := sum(map(len, task.samples)))
        if unread > task.settings.get(INPUT_BUFFER, task.count):
            task.error = -200279

    def set_lines(self, task, positions):
        levels, task.buffer = task.buffer[0, : len(positions)], task.buffer[:, len(positions) :]
        for edge in np.flatnonzero(np.diff(levels, prepend=self.levels)):
            self.levels = int(levels[edge])
            self.changes.append((task.done + edge, self.levels, positions[edge]))
        task.done += len(levels)
        task.error = -200621 * (len(levels) < len(positions))

    def convert(self, task, positions):
        noisy = positions + self.stage.model.noise * self.rng.standard_normal(len(positions))
        if task.kind == "ai":
            volts = (noisy - self.origin) / self.scale * (task.channels == ["ai0"])
            return sixteen_bits(volts, task.reach)
        wired = (task.settings.get(ENCODER_A), task.settings.get(ENCODER_B)) == ("/Dev1/PFI8", "/Dev1/PFI10")
        return (np.floor(noisy / self.resolution) - task.zero + 2**31) * wired % 2**32 - 2**31 * wired

    def holder(self, resource):
        return next((t for t in self.tasks if (t.committed or t.running) and t.resource == resource), None)

    def reserve(self, task):
        if self.holder(task.resource) not in (None, task):
            raise DaqError("The specified resource is reserved.", -50103)
        if task.settings.get(EDGE_TERMINAL) == CLOCK and not self.internal_route:
            raise DaqError(
                "Specified route cannot be satisfied, as the hardware does not support it.", -89136
            )
        if pin := task.settings.get(CLOCK_TERMINAL):
            if any(t is not task and t.committed and pin in t.settings.values() for t in self.tasks):
                raise DaqError("Specified route requires resources that are in use by another route.", -89137)
            self.driven.add(pin)

    def add(self, task, kind, channel, reach=10.0):
        device, name = channel.split("/", 1)
        self.known(device)
        if name not in CHANNELS[kind]:
            raise DaqError(f"Physical channel specified does not exist on this device.\n\n{channel}", -200170)
        task.kind, task.reach = kind, reach
        task.channels.append(name)

    def known(self, device):
        if device != "Dev1":
            raise DaqError("Device identifier is invalid.", -200220)

    def check(self, task):
        if task.error:
            raise DaqError("The task has stopped, as its samples were not moved in time.", task.error)

    def queue(self, task, samples):
        if samples.shape[1] > task.space:
            raise DaqError("Some or all of the samples could not be written to the buffer yet.", -200292)
        task.buffer = np.column_stack([task.buffer[: len(samples)], samples])
        self.most_buffered = max(self.most_buffered, task.buffer.shape[1])

    def take(self, task, count, into):
        self.check(task)
        waiting = np.concatenate([np.empty(0), *task.samples])
        if count > len(waiting):
            raise DaqError("Some or all of the samples requested have not yet been acquired.", -200284)
        into[:], task.samples = waiting[:count], [waiting[count:]]
        return into, count

    # Tasks

    @call
    def create_task(self, session_name):
        self.tasks.append(Task())
        return self.tasks[-1], True

    def clear_task(self, task):
        with self.lock:
            self.catch_up()
            self.tasks.remove(task)

    @call
    def start_task(self, task):
        self.reserve(task)
        if task.running:
            raise DaqError("Specified operation cannot be performed while the task is running.", -200479)
        if task.kind in FIFO and task.rate and task.buffer.shape[1] < 2:
            raise DaqError("Generation cannot be started because the output buffer is empty.", -200462)
        task.running, task.began = True, time.monotonic()
        if task.kind == "encoder":
            task.zero = np.floor(self.stage.rest() / self.resolution)
        elif task.kind == "edges":
            task.zero = self.edges.get(task.settings[EDGE_TERMINAL], 0)

    @call
    def stop_task(self, task):
        if task.running and task.done < task.count:
            warnings.warn(
                DaqWarning("Finite acquisition or generation has been stopped early.", 200010), stacklevel=1
            )
        task.running = False

    @call
    def task_control(self, task, action):
        if TaskMode(action) == TaskMode.TASK_COMMIT:
            self.reserve(task)
            task.committed = True
        else:
            assert TaskMode(action) == TaskMode.TASK_ABORT
            task.committed = task.running = False

    @call
    def is_task_done(self, task):
        self.check(task)
        return not task.running or task.done == task.count

    @call
    def tristate_output_term(self, terminal):
        self.driven.discard(terminal)

    # Channels and timing

    @call
    def create_do_chan(self, task, line, name, grouping):
        self.add(task, "do", line)

    @call
    def create_ao_voltage_chan(self, task, channel, name, low, high, units, scale):
        self.add(task, "ao", channel, 5.0 if high <= 5 else 10.0)

    @call
    def create_ai_voltage_chan(self, task, channel, name, wiring, low, high, units, scale):
        self.add(task, "ai", channel, min(reach for reach in (0.1, 0.2, 0.5, 1, 2, 5, 10) if reach >= high))

    @call
    def create_ci_lin_encoder_chan(self, task, counter, name, decoding, z, z_value, z_phase, units, *_):
        assert (EncoderType(decoding), LengthUnits(units), z) == (EncoderType.X_4, LengthUnits.TICKS, False)
        self.add(task, "encoder", counter)

    @call
    def create_ci_count_edges_chan(self, task, counter, *_):
        self.add(task, "edges", counter)

    @call
    def cfg_samp_clk_timing(self, task, rate, source, edge, mode, count):
        assert AcquisitionType(mode) == AcquisitionType.FINITE and source in ("", CLOCK) and count >= 2
        task.rate, task.source, task.count = 100e6 / round(100e6 / rate), source, count

    # Samples

    @call
    def write_analog_f64(self, task, count, auto_start, timeout, layout, volts):
        assert volts.flags.c_contiguous and volts.dtype == np.float64
        self.check(task)
        if np.abs(volts).max() > task.reach:
            raise DaqError("Attempted writing analog data that is too large or too small.", -200561)
        wired = np.empty((4, count))
        wired[[int(name[2:]) for name in task.channels]] = sixteen_bits(volts.reshape(4, count), task.reach)
        if not task.rate:
            self.reserve(task)
            self.volts = wired[:, 0]
            self.stage.play(wired * self.gain[:, None], 1e6)
        else:
            self.queue(task, wired)
        return count

    @call
    def write_digital_u32(self, task, count, auto_start, timeout, layout, port):
        assert port.dtype == np.uint32
        self.check(task)
        self.queue(task, port[None] & 1 << int(task.channels[0].removeprefix("port0/line")))
        return count

    @call
    def write_digital_scalar_u32(self, task, auto_start, timeout, port):
        self.reserve(task)
        self.levels = port

    @call
    def read_analog_f64(self, task, count, timeout, layout, into):
        if task.source:
            return self.take(task, count, into)
        self.reserve(task)
        held = self.volts[[int(name[3]) for name in task.channels], None]
        into[:] = sixteen_bits(held + 3e-4 * self.rng.standard_normal(into.shape), task.reach)
        return into, count

    @call
    def read_analog_scalar_f64(self, task, timeout):
        self.reserve(task)
        return float(self.convert(task, np.array([self.stage.rest()]))[0])

    @call
    def read_counter_f64_ex(self, task, count, timeout, layout, into):
        return self.take(task, count, into)

    @call
    def read_counter_scalar_f64(self, task, timeout):
        assert task.running
        return float(self.convert(task, np.array([self.stage.rest()]))[0])

    @call
    def read_counter_scalar_u32(self, task, timeout):
        assert task.running
        return (self.edges.get(task.settings[EDGE_TERMINAL], 0) - task.zero) % 2**32

    # Properties

    @call
    def get_device_attribute_bool(self, device, attribute):
        self.known(device)
        return {SIMULATED: True}[attribute]

    def get_task_attribute_string(self, task, attribute):
        return {NAME: "_unnamedTask"}[attribute]

    @call
    def get_timing_attribute_double(self, task, attribute):
        if task.rate > 1.25e6:
            raise DaqError("Specified sample rate is higher than the fastest rate supported.", -200332)
        return {RATE: task.rate}[attribute]

    @call
    def get_write_attribute_uint32(self, task, attribute):
        if attribute == SPACE:
            return task.space
        return {WRITE_CHANNELS: len(task.channels)}[attribute]

    @call
    def get_write_attribute_uint64(self, task, attribute):
        assert task.running
        return {GENERATED: task.done}[attribute]

    @call
    def get_read_attribute_uint32(self, task, attribute):
        return {READ_CHANNELS: len(task.channels), AVAILABLE: sum(map(len, task.samples))}[attribute]

    @call
    def set_attribute(self, task, *names_and_value):
        task.settings[names_and_value[-2]] = names_and_value[-1]

    set_chan_attribute_string = set_write_attribute_int32 = set_attribute
    set_buffer_attribute_uint32 = set_exported_signal_attribute_string = set_attribute


Board.__abstractmethods__ = frozenset()


def devices_on(board, kind="encoder", sensor=(), **options):
    """Return a driver and a sensor. The board is shown each walk, for the angles of its ripple."""
    driver = NIDriver("Dev1", name="driver", **{"drive_limits": LIMITS, "gain": 16.0, **options})
    prepare = driver.prepare

    def shown(walk):
        status = prepare(walk)
        board.walk = walk
        return status

    driver.prepare = shown
    if kind == "encoder":
        return driver, NIEncoderSensor(driver, name="sensor", resolution=board.resolution, **dict(sensor))
    return driver, NIAnalogSensor(driver, name="sensor", scale=board.scale, **dict(sensor))
