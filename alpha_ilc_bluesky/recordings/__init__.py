"""Learn from files that another controller and logger recorded. It needs no device, RunEngine or catalog."""

from .combination import Learned
from .learning import learn_from_files

__all__ = ["Learned", "learn_from_files"]
