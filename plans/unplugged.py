"""First walks, to watch on an oscilloscope with the actuator unplugged: ``python plans/unplugged.py RIG``."""

from typing import Any

import bluesky.plan_stubs as bps
from bluesky.utils import MsgGenerator

from alpha_ilc_bluesky.core import Actuator, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import PiezoDriver, PositionSensor


def walk_unplugged(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator,
    *,
    frequency: float = 10.0,
    rounds: int = 30,
    **unused: Any,
) -> MsgGenerator[None]:
    """Play the standard tables forward and back, and print the voltages to expect. Nothing is stored."""
    tables, limits = standard_waveforms(actuator), driver.drive_limits
    limits.check(tables, frequency)
    print(f"Playing {frequency:g} steps a second. After the amplifiers you should see:")
    outputs = zip(limits.terminals, limits.to_terminals(tables.tables), strict=True)
    for number, (name, volts) in enumerate(outputs, 1):
        print(f"  output {number}, {name}: {volts.min():z.1f} to {volts.max():z.1f} V", flush=True)
    for steps in [1] + [5] * rounds:  # one step first, in case the actuator is plugged in
        for way in (frequency, -frequency):
            before = yield from bps.rd(sensor.readback)
            yield from bps.checkpoint()
            yield from bps.prepare(driver, Walk(tables, way, steps), wait=True)
            yield from bps.trigger(driver, wait=True)
            moved = abs((yield from bps.rd(sensor.readback)) - before)
            if moved > 0.3 * actuator.step_length:
                raise RuntimeError(f"the sensor moved by {moved * 1e6:.2g} µm; is the actuator plugged in?")


if __name__ == "__main__":
    from launch import launch

    launch(walk_unplugged)
