"""A generator and a digitiser behind the reference database, piezo_stepper.db.

As it stands it talks to ``alpha-ilc ioc``. For your own rig, change the prefix, the limits, the gain and
the scale, and watch the first walks on an oscilloscope with the actuator unplugged.
"""

from alpha_ilc_bluesky.core import Actuator, DriveLimits
from alpha_ilc_bluesky.devices import EpicsPiezoDriver, EpicsPositionSensor

actuator = Actuator(h0=1e-8, slope=3e-7)  # m/V and m/rad
driver = EpicsPiezoDriver(
    "ALPHA:",
    name="piezo_driver",
    drive_limits=DriveLimits(shear=(-150, 150), clamp=(0, 150), slew=5e5),  # V and V/s at the actuator
    gain=1.0,  # V at the actuator per V at the generator
)
sensor = EpicsPositionSensor(
    "ALPHA:",
    name="piezo_sensor",
    driver=driver,
    scale=1.0,  # m per raw unit
    sign=1,
    delay=0.0,  # s
)
travel = None  # or (low, high): the sensor readings, in m, that the stage must stay between
