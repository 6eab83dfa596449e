"""Tell whether a learner was taught somewhere else."""

from typing import Any

from ..core import Learner
from .axis import Axis
from .calls import read_now


def is_simulated(driver: Any) -> bool:
    """Return the driver's ``simulated`` signal or attribute; False if it has none. It is asked once."""
    axis = Axis.of(driver)
    if axis.simulated is None:
        mark = getattr(driver, "simulated", False)
        axis.simulated = bool(read_now(mark) if hasattr(mark, "read") else mark)
    return axis.simulated


def foreign_learner(learner: Learner, driver: Any) -> str:
    """Say why a learner's tables may not suit this driver; return "" if nothing is known against them."""
    if not learner.updates or (learner.driver is None and not learner.simulated):
        return ""
    if learner.simulated and not is_simulated(driver):
        return f"the learner was taught on the simulator, but {driver.name} is real hardware; learn on it"
    if not learner.simulated and is_simulated(driver):
        return f"the learner was taught on real hardware ({learner.driver}), but {driver.name} is simulated"
    if learner.driver not in (None, driver.name):
        return f"the learner was taught on {learner.driver}, not on {driver.name}; each has its own ripple"
    return ""
