"""A PI NEXACT drive on four amplifiers, behind the reference EPICS database, piezo_stepper.db.

Wire outputs 1 to 4 (the records Clamp1, Clamp2, Shear1 and Shear2) to d11, d12, d21 and d22.
The range of -10 to 45 V is from PI's E-712 manual. The standard tables use -1.7 to 39.0 V of it, which
leaves room for the correction. h0 and the slew limit are guesses, and no NEXACT has been run with this file.
Set the prefix, the gain and the scale to your rig's, and watch the first walks on an oscilloscope with the
drive unplugged.
"""

from alpha_ilc_bluesky.core import Actuator, DriveLimits
from alpha_ilc_bluesky.devices import EpicsPiezoDriver, EpicsPositionSensor

# If you change h0, change the slope in proportion: their ratio sets the voltages.
actuator = Actuator(h0=1e-7, slope=2.5e-7, clamp_on=35, clamp_off=5)  # m/V, m/rad and V
driver = EpicsPiezoDriver(
    "NEXACT:",
    name="piezo_driver",
    drive_limits=DriveLimits.four_phase((-10, 45), slew=5e4),  # V and V/s at each phase
    gain=5.0,  # V at the phase per V at the generator
)
sensor = EpicsPositionSensor(
    "NEXACT:",
    name="piezo_sensor",
    driver=driver,
    scale=1e-9,  # m per raw unit
    sign=1,
    delay=0.0,  # s
)
travel = None  # or (low, high): the sensor readings, in m, that the stage must stay between
