"""The maths: bases, learners, waveforms and limits. It needs numpy and scipy only."""

from .drive import (
    Actuator,
    DriveLimits,
    Hysteresis,
    Mode,
    Response,
    SampledWalk,
    Walk,
    Waveforms,
    standard_waveforms,
)
from .errors import CaptureError, DivergenceError, LearningWarning, TravelError
from .learn import AdaptiveILC, AlphaILC, Convergence, Learner, Weights, load_learner
from .measure import BSplineBasis, FourierBasis, Health, Identification, InverseQuadraticBasis, Ripple, Update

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
    "Health",
    "Hysteresis",
    "Identification",
    "InverseQuadraticBasis",
    "Learner",
    "LearningWarning",
    "Mode",
    "Response",
    "Ripple",
    "SampledWalk",
    "TravelError",
    "Update",
    "Walk",
    "Waveforms",
    "Weights",
    "load_learner",
    "standard_waveforms",
]
