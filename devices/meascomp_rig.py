"""Two Measurement Computing boards under the EPICS measComp module, wired as in docs/epics.md.

They need measComp R4-3, or 4.4 and later. These devices have run only against a simulation of that module,
never on a physical board. Set the limits, the gain and the scale to your rig's, and watch the first walks on
an oscilloscope with the actuator unplugged.
"""

from alpha_ilc_bluesky.core import Actuator, DriveLimits
from alpha_ilc_bluesky.devices import MeasCompDriver, MeasCompSensor

actuator = Actuator(h0=1e-8, slope=3e-7)  # m/V and m/rad
driver = MeasCompDriver(
    clamp_board="USB1808A:",
    shear_board="USB1808B:",  # its first timer is the clock
    name="piezo_driver",
    drive_limits=DriveLimits(shear=(-150, 150), clamp=(0, 150), slew=5e5),  # V and V/s at the actuator
    gain=16.0,  # V at the actuator per V at the board
    rate=50e3,  # points per second: at most 50e3 on a USB-1808, and 200e3 on a USB-1808X
    burst=1.0,  # s: the longest fly line, and the longest that the mover goes on after a stop
)
# Set Ai1Range in the IOC to a range that holds the signal; it comes as 0 to 5 V.
sensor = MeasCompSensor(
    "USB1808B:",
    name="piezo_sensor",
    driver=driver,
    channel=1,
    scale=4e-6,  # m/V
    sign=1,
    delay=0.0,  # s
)
travel = None  # or (low, high): the sensor readings, in m, that the stage must stay between
