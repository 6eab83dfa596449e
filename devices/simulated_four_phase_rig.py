"""A simulated bimorph walker with four phases of -10 to 45 V, on a stage with mass. It walks in real time."""

from alpha_ilc_bluesky.core import Actuator, DriveLimits
from alpha_ilc_bluesky.devices import simulated_rig

actuator = Actuator(h0=1e-7, slope=2.5e-7, clamp_on=35, clamp_off=5)  # m/V, m/rad and V
driver, sensor = simulated_rig(
    "resonant",
    real_time=True,
    drive_limits=DriveLimits.four_phase((-10, 45), slew=5e4),  # V and V/s at each phase
    h0=1e-7,  # the simulated legs: their gain, and the clamp voltages at which they touch and grip
    touch=8,
    grip=32,
)
