"""Plan stubs that park a motor, and bring it back."""

from typing import Any

from bluesky import plan_stubs as bps
from bluesky.utils import MsgGenerator, plan


@plan
def park(motor: Any) -> MsgGenerator[None]:
    """Bring a motor's outputs to 0 V, with as little motion as can be. It then refuses to move.

    Parameters
    ----------
    motor
        A `PiezoStepperMotor` whose driver plays samples, and which holds its load with the power off.
    """
    yield from bps.abs_set(motor.parked, True, wait=True)


@plan
def unpark(motor: Any) -> MsgGenerator[None]:
    """Bring a parked motor's outputs back to its tables, with as little motion as can be.

    Parameters
    ----------
    motor
        A `PiezoStepperMotor`. If it is not parked, nothing happens.
    """
    yield from bps.abs_set(motor.parked, False, wait=True)
