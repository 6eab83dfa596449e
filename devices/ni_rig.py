"""One NI X Series board with a quadrature encoder, wired as in docs/ni.md.

These devices have run only against a simulation of the board, never on a physical one. Set the limits,
the gain and the resolution to your rig's, and watch the first walks on an oscilloscope with the actuator
unplugged. AO 2 and AO 3 are on the second connector. Leave PFI15 unconnected: a board that cannot count its
clock internally drives it onto that pin.
"""

from alpha_ilc_bluesky.core import Actuator, DriveLimits
from alpha_ilc_bluesky.devices import NIDriver, NIEncoderSensor

actuator = Actuator(h0=1e-8, slope=3e-7)  # m/V and m/rad
driver = NIDriver(
    "Dev1",  # as NI MAX, or nilsdev on Linux, names the board
    name="piezo_driver",
    drive_limits=DriveLimits(shear=(-150, 150), clamp=(0, 150), slew=5e5),  # V and V/s at the actuator
    gain=16.0,  # V at the actuator per V at the board
    rate=50e3,  # points per second
    pulse_line=None,  # or 0, to trigger the detectors from P0.0
)
# For a voltage on AI 0, use NIAnalogSensor(driver, name="piezo_sensor", scale=4e-6), with scale in m/V.
sensor = NIEncoderSensor(
    driver,
    name="piezo_sensor",
    resolution=1e-9,  # m for each edge of A or B; negative if it counts down while walking forward
    a="PFI8",
    b="PFI10",
)
travel = None  # or (low, high): the sensor readings, in m, that the stage must stay between
