"""A motor whose waits at rest pass at once, on the simulated stage's own time."""

import time

import numpy as np
from rigs import ACTUATOR

from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import Axis


class StageClock:
    """An axis's clock that lets the stage creep and drift, and notes its true position after each wait."""

    def __init__(self, stepper, real):
        self.stepper, self.real, self.rested, self.positions = stepper, real, real.now(), []

    def now(self):
        return self.rested

    def wait(self, futures, seconds):
        if len(futures) > 1:  # for a device, and not only for a stop
            return self.real.wait(futures, seconds)
        self.stepper.rest(seconds)
        self.rested += seconds
        return self.positions.append(self.stepper.true_position())


def resting_motor(seed=0, actuator=ACTUATOR, *, motor=(), **effects):
    """Return a motor on a walker, just after a move of 3.3 µm to 0, and the stepper."""
    driver, sensor = simulated_rig("walker", seed=seed, position=-3.3e-6, **effects)
    motor = PiezoStepperMotor(driver, sensor, AlphaILC(actuator), name="x", **dict(motor))
    Axis.of(motor.driver).clock = StageClock(driver.stepper, Axis.of(motor.driver).clock)
    motor.move(0.0)
    return motor, driver.stepper


def held_for(motor, seconds):
    """Let a motor hold for so long, or until it gives up. Return the true positions meanwhile."""
    clock = Axis.of(motor.driver).clock
    end, first = clock.rested + seconds, len(clock.positions)
    while clock.rested < end and motor.hold.get():
        time.sleep(0.005)
    return np.array(clock.positions[first:])
