"""A PiezoMotor Piezo LEGS motor on four amplifiers, driven by an NI X Series board, with an encoder.

Wire AO 0 and AO 1 to the two phases of one pair of legs, and AO 2 and AO 3 to those of the other. The range
of 0 to 48 V is the supply of the maker's PMD301 controller; check it against your motor's data sheet. The
standard tables use 7.2 to 40.5 V of it, which leaves room for the correction. h0 and the slew limit are
guesses, and no Piezo LEGS has been run with this file. Set the gain and the resolution to your rig's, and
watch the first walks on an oscilloscope with the motor unplugged. Leave PFI15 unconnected: a board that
cannot count its clock internally drives it onto that pin.
"""

from alpha_ilc_bluesky.core import Actuator, DriveLimits
from alpha_ilc_bluesky.devices import NIDriver, NIEncoderSensor

# If you change h0, change the slope in proportion: their ratio sets the voltages.
actuator = Actuator(h0=6e-8, slope=1.3e-7, clamp_on=37, clamp_off=13)  # m/V, m/rad and V
driver = NIDriver(
    "Dev1",  # as NI MAX, or nilsdev on Linux, names the board
    name="piezo_driver",
    drive_limits=DriveLimits.four_phase((0, 48), slew=5e4),  # V and V/s at each phase
    gain=5.0,  # V at the phase per V at the board
    rate=50e3,  # points per second
    pulse_line=None,  # or 0, to trigger the detectors from P0.0
)
sensor = NIEncoderSensor(
    driver,
    name="piezo_sensor",
    resolution=1e-9,  # m for each edge of A or B; negative if it counts down while walking forward
    a="PFI8",
    b="PFI10",
)
travel = None  # or (low, high): the sensor readings, in m, that the stage must stay between
