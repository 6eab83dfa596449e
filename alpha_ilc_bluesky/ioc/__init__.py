"""A real EPICS IOC to rehearse on: the reference database with the simulator behind it.

Serving needs the extra ``[ioc]``. Importing this package loads no EPICS library.
"""

from .process import RunningIoc, simulated_ioc
from .settings import DATABASE, IocSettings

__all__ = ["DATABASE", "IocSettings", "RunningIoc", "simulated_ioc"]
