"""Hysteresis feedforward, lines from rest to rest, and learning from one line to the next."""

from .averaging import average_down, block_size
from .correction import LineCorrector
from .feedforward import Feedforward, reference_frequency
from .fitting import fit_shear
from .planning import PlannedLine, take_up, teaching
from .screening import straight_line, without_spikes
from .sweep import fit_sweep, judged, sweep_angle, sweep_walk
from .trajectory import Trajectory
