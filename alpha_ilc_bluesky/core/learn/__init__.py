"""What to play next: the two laws, their weights, constraints, guard and state."""

from .adaptive import AdaptiveILC
from .encoding import encode
from .learner import Learner, gauge_of, is_repeat, quiet_waveforms
from .loading import as_actuator, as_learner, load_learner
from .paper import AlphaILC, Convergence
from .weights import Weights
