"""A real EPICS IOC to rehearse on: the reference database with the simulator behind it.

Serving needs the extra ``[ioc]``. Importing this package loads no EPICS library.
"""

from .process import simulated_ioc
from .server import serve
from .settings import DATABASE, IocSettings

__all__ = ["simulated_ioc"]
