"""A simulated piezo-stepper, to rehearse on. It walks in real time."""

from alpha_ilc_bluesky.core import Actuator
from alpha_ilc_bluesky.devices import simulated_rig

actuator = Actuator(h0=1e-8, slope=3e-7)  # m/V and m/rad
driver, sensor = simulated_rig("paper", real_time=True)
