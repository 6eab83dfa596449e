"""The stored format, written and read in one place."""

from .documents import Document
from .errors import CatalogError, cause, explained
from .image import COLUMN, PIXELS, ROW, ROWS, TIME, Image, ImageAxis, PixelPages, frame_key, wanted_key
from .line import CAUSES, FLYERS, LEARNING, FlyLine, headline, line_data_keys, line_records
from .reading import RunFollower, from_documents, outcome, require_run, single_events
from .record import Record
from .run import EARLY, KINDS, STOPPED_SHORT, Run
from .samples import SampledError, before_and_after, harmonics_of
from .start import start_document, start_metadata, user_metadata
from .summary import identification_record, ripple_record
from .text import NM, hertz, nanometres, one_line
from .trial import RawCapture, Trial, trial_record
