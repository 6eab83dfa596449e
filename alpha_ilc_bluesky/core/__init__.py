"""The maths: bases, learners, waveforms and limits. It needs numpy and scipy only."""

from .actuator import Actuator
from .adaptive import AdaptiveILC
from .alpha_ilc import AlphaILC, Convergence
from .basis import BSplineBasis, FourierBasis, InverseQuadraticBasis
from .errors import CaptureError, DivergenceError, LearningWarning, TravelError
from .identify import Identification
from .learner import Learner
from .limits import DriveLimits
from .loading import load_learner
from .result import Update
from .ripple import Ripple
from .walk import Walk
from .waveforms import Waveforms, standard_waveforms
from .weights import Weights

__all__ = [
    "Actuator",
    "AdaptiveILC",
    "AlphaILC",
    "BSplineBasis",
    "CaptureError",
    "Convergence",
    "DivergenceError",
    "DriveLimits",
    "FourierBasis",
    "Identification",
    "InverseQuadraticBasis",
    "Learner",
    "LearningWarning",
    "Ripple",
    "TravelError",
    "Update",
    "Walk",
    "Waveforms",
    "Weights",
    "load_learner",
    "standard_waveforms",
]
