"""The stored format, written and read in one place."""

from .errors import CatalogError, cause, explained
from .old import Record, trial_values
from .record import identification_record, ripple_record
from .run import EARLY, Document, Follower, Run, from_documents, require_run, single_events
from .samples import SampledError, before_and_after
from .start import start_document, start_metadata, user_metadata
from .text import NM, hertz, nanometres, one_line
from .trial import RawCapture, Trial, trial_record
