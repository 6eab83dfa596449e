"""The demo's rig over Channel Access."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def epics_rig(preset: str, seed: int) -> Iterator[tuple[Any, Any]]:
    """Start the simulated IOC on a free loopback port, yield its connected devices, and end it."""
    from ..core import DriveLimits
    from ..ioc import simulated_ioc

    with ExitStack() as stack:
        ioc = stack.enter_context(simulated_ioc(preset=preset, seed=seed))
        from ..devices import EpicsPiezoDriver, EpicsPositionSensor

        limits = DriveLimits(shear=(-150, 150), clamp=(0, 150), slew=5e5)
        # The client library complains on stderr if the IOC ends before it has closed its circuit.
        stack.callback(time.sleep, 0.2)
        driver = EpicsPiezoDriver(ioc.prefix, name="driver", drive_limits=limits)
        stack.callback(driver.destroy)
        sensor = EpicsPositionSensor(ioc.prefix, name="sensor", driver=driver)
        stack.callback(sensor.destroy)
        driver.wait_for_connection()
        sensor.wait_for_connection()
        yield driver, sensor
