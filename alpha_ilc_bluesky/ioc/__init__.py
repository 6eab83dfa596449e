"""A real EPICS IOC to rehearse on: the reference database with the simulator behind it.

Serving needs the extra ``[ioc]``. Importing this package loads no EPICS library.
"""

from .process import simulated_ioc

__all__ = ["simulated_ioc"]
