"""A simulated bimorph walker with four phases of -10 to 45 V, on a stage with mass. It walks in real time."""

from alpha_ilc_bluesky.core import Actuator, DriveLimits
from alpha_ilc_bluesky.devices import simulated_rig

actuator = Actuator(h0=8e-8, slope=3e-7, clamp_on=34, clamp_off=4)  # m/V, m/rad and V
driver, sensor = simulated_rig(
    "resonant",
    real_time=True,
    drive_limits=DriveLimits.four_phase((-10, 45), slew=5e4),  # V and V/s at each phase
    h0=8e-8,  # the simulated legs: their gain, and the clamp voltages at which they touch and grip
    touch=7,
    grip=31,
)
