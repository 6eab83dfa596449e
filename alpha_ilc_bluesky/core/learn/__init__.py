"""What to play next: the two laws, their weights, constraints, guard and state."""

from .adaptive import AdaptiveILC, seeded_learner
from .encoding import encode
from .learner import Learner, gauge_of, quiet_waveforms
from .loading import as_actuator, as_learner, load_learner
from .paper import AlphaILC, Convergence
from .weights import Weights
