"""Live plots and the live table. They know only documents, so they also replay stored and remote runs."""

from .plots import LiveDashboard, LiveImage, LiveRMS
from .table import LiveTrials

__all__ = ["LiveDashboard", "LiveImage", "LiveRMS", "LiveTrials"]
