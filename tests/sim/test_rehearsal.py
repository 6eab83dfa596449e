"""The rehearsal IOC has the simulator's effects, faults and wiring."""

import time

import numpy as np
import pytest
from ophyd import EpicsSignal

from alpha_ilc_bluesky.cli import main
from alpha_ilc_bluesky.core import Actuator, DriveLimits, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import EpicsPiezoDriver, EpicsPositionSensor
from alpha_ilc_bluesky.ioc import simulated_ioc
from alpha_ilc_bluesky.sim import SimulatedStepper

KEPT = []  # ophyd can crash if a signal is dropped while it is connecting


def test_a_four_phase_stage_with_mass_rings_and_stops_as_the_simulator_does_and_its_sensor_can_freeze():
    effects = {"h0": 1e-7, "touch": 8, "grip": 32, "noise": 0, "modes": np.array([[400, 0.05, 1]])}
    effects |= {"amplifier": 5e3, "sensor_filter": 3e3, "cyclic": 5e-10, "gain_slope": -2e3}
    effects |= {"end_stops": (0, 2.502e-3)}
    walk = Walk(standard_waveforms(Actuator(1e-7, 2.5e-7, clamp_on=35, clamp_off=5)), 40, 3, linger=0.01)
    limits = DriveLimits.four_phase((-10, 45), slew=5e4)
    with simulated_ioc(preset="ideal", effects=effects, four_phase=True) as ioc:
        driver = EpicsPiezoDriver(ioc.prefix, name="driver", drive_limits=limits, timeout=20)
        sensor = EpicsPositionSensor(ioc.prefix, name="sensor", driver=driver, timeout=20)
        KEPT.extend([driver, sensor])
        for device in (driver, sensor):
            device.wait_for_connection(timeout=20)
            device.prepare(walk).wait(60)
        for record, value in (("FaultAfter", 0.05), ("Fault", "freeze")):
            KEPT.append(EpicsSignal(f"{ioc.prefix}Sim:{record}", connection_timeout=20))
            KEPT[-1].wait_for_connection(20)
            KEPT[-1].put(value, wait=True, timeout=20)
        time.sleep(0.3)  # for the ringing of the glide from 0 V to die
        KEPT.append(EpicsSignal(f"{ioc.prefix}Sim:Position", connection_timeout=20))
        start = KEPT[-1].get(timeout=20)
        for status in [sensor.trigger(), driver.trigger()]:
            status.wait(60)
        times, positions = sensor.times.get(), sensor.positions.get()
    stepper = SimulatedStepper("ideal", **effects)
    stepper.position = start
    stepper.fail("freeze", after=0.05)
    expected = stepper.measure(stepper.walk(walk), times)
    assert stepper.position == 2.502e-3 and np.ptp(positions[times > 0.051]) == 0
    np.testing.assert_allclose(positions, expected, rtol=0, atol=1e-11)


def test_the_command_names_a_bad_effect(capsys):
    assert main(["ioc", "--rig", "mirror", "--effect", "modes=[(400, 0.02)]"])
    assert "give a list of (frequency, damping, share)" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["ioc", "--effect", "vibration"])
    assert "is not NAME=VALUE" in capsys.readouterr().err
