"""The stored format, written and read in one place."""

from .errors import CatalogError, cause, explained
from .metadata import start_metadata
from .progress import EARLY, NM, Document, Follower, Progress, Row, Shape, hertz, nanometres, one_line
from .record import RawCapture, Record, trial_values
from .run import Run, Trial, from_documents, single_events, user_metadata
