"""The loop over lines as a grid runs it: with slow axes, rehearsal lines, and an event for each pixel."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from bluesky.utils import FailedStatus, IllegalMessageSequence, Msg, MsgGenerator, get_hinted_fields

from ..motion import Flown, Line
from ..runs import COLUMN, PIXELS, ROW, ROWS, TIME, FlyLine, PixelPages, Record, frame_key, wanted_key
from ..values import Array, whole
from .flyers import Detectors
from .raster import Raster, ScanLine, shift_of
from .slow_axes import SlowAxes
from .stubs import bundle, declare, save
from .triggering import COMPARE, PULSES, SOFTWARE

logger = logging.getLogger(__name__)

MAX_PIXELS = 4_000_000
MAX_COLUMNS = 20_000
MAX_ROWS = 20_000
MAX_REHEARSAL = 100

# How many times the slow axes are read during a line, besides once before it and once after.
_READINGS = 8


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_PIXELS:
        raise ValueError(
            f"the image has {rows:,} rows of {columns:,} pixels, but the limit is {MAX_PIXELS:,} pixels, "
            f"in at most {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns; take it in parts"
        )


@dataclass(frozen=True)
class Row:
    """Where the slow motors stand for a row, and the columns that it takes, in the order of flight."""

    slow: dict[Any, float]
    columns: range


@dataclass(frozen=True)
class Grid:
    """Rows of pixels. Column ``k`` is centred on ``first + k * pitch``, in the fast motor's units."""

    first: float
    pitch: float
    columns: int
    rows: Sequence[Row]
    dwell: float

    def line(self, row: Row, lead: float = 0.0) -> Line:
        """Return the line from the row's first edge to its last, moved on by ``lead`` pixels."""
        columns = row.columns
        start, end = (
            self.first + self.pitch * (column + columns.step * (lead - 0.5))
            for column in (columns.start, columns.stop)
        )
        return Line(start, end, len(columns) * self.dwell, pixels=len(columns))


class GridRaster(Raster):
    """Flies a `Grid`. The first detector that collects sets the time and the length of each exposure."""

    def __init__(
        self, plan_name: str, detectors: Detectors, motor: Any, learn: bool, travel: Any, grid: Grid
    ) -> None:
        super().__init__(plan_name, detectors, motor, learn, travel)
        self._grid, self._slow = grid, SlowAxes(list(grid.rows[0].slow), self.session)
        for slow in self._slow.motors:
            if slow is motor or getattr(slow, "driver", None) is motor.driver:
                raise ValueError(f"the slow axis {slow.name} is the fast axis; give two motors")
            if slow.name == motor.name:
                raise ValueError(f"both axes are named {motor.name!r}; rename one")
        self._leader = next((flyer for flyer in detectors.flyers if flyer.collects), None)
        if detectors.readables and not self._leader:
            names = " and ".join(detector.name for detector in detectors.readables)
            logger.warning("%s will have positions but no data: %s cannot fly.", plan_name, names)
        self._pages: PixelPages | None = None
        self._refusals: dict[int, Exception] = {}  # why the slow axes could not be sent on to a row
        self._records: deque[Record] = deque()
        self._row: Callable[[], dict[str, Any]] | None = None  # works out the last row's pixels

    def scan(
        self, rehearsal: int, triggers: Any, plan_args: dict[str, Any], md: Any, **extra: Any
    ) -> MsgGenerator[str]:
        """Check the grid, and fly it in a run of its own. ``extra`` goes into the start document."""
        grid = self._grid
        motor = self.motor
        slow = self._slow
        rehearsal = whole("rehearsal", rehearsal, 0, MAX_REHEARSAL)
        yield from self.begin(grid.line(grid.rows[0]), triggers)
        lines = self._lines(rehearsal)
        yield from self.check([planned.line for planned in lines[rehearsal:]])
        if self.session.live:
            yield from slow.describe()
            yield from self._check_slow()

        last = grid.first + grid.pitch * (grid.columns - 1)
        fast = {"name": motor.name, "units": motor.egu, "first": grid.first, "last": last}
        axes = [
            {"name": m.name, "units": slow.units[m.name], "first": first, "last": grid.rows[-1].slow[m]}
            for m, first in grid.rows[0].slow.items()
        ]
        shape, names = [len(grid.rows), grid.columns], [axis["name"] for axis in (*axes, fast)]
        ours = {"shape": shape, "dwell": grid.dwell, "rehearsal": rehearsal, "fast": fast, "slow": axes}
        ours["triggers"] = {flyer.name: flyer.trigger for flyer in self.detectors.flyers}
        hints: dict[str, Any] = {"dimensions": [[[name], PIXELS] for name in names]}
        if "snaking" in extra:  # a full rectangle, which Bluesky's own plots can draw as an image
            extra |= {"shape": shape, "extents": [[axis["first"], axis["last"]] for axis in (*axes, fast)]}
            hints["gridding"] = "rectilinear"
        extra |= {"motors": names, "hints": hints, "ilc_grid": ours}
        plan_args = {**plan_args, "rehearsal": rehearsal}
        points = sum(len(row.columns) for row in grid.rows)
        metadata = yield from self.metadata(plan_args, md, num_points=points, ilc_lines=len(lines), **extra)
        return (yield from self.run(lines, metadata, slow.motors))

    def fly(self, planned: ScanLine) -> MsgGenerator[FlyLine]:
        try:
            with self._slow.naming():
                return (yield from super().fly(planned))
        except Exception:  # an abort too
            with suppress(IllegalMessageSequence):  # unless an event was left half made
                yield Msg("drop")
            yield from self._emit_stored()
            raise

    @property
    def _exposure(self) -> float:
        """Seconds from the start of a pixel's first exposure to the end of its last."""
        info = self._leader and self._leader.prepared
        if not getattr(info, "livetime", 0.0):
            return self._grid.dwell
        exposures = getattr(info, "number_of_exposures", 0) // getattr(info, "number_of_events", 1) or 1
        return self._grid.dwell * (exposures - 1) / exposures + info.livetime  # type: ignore[union-attr]

    @property
    def _ends_on_time(self) -> bool:
        """Whether every exposure is sure to be over as the line ends, so that the turn can begin then."""
        pulsed = not self.detectors.readables and all(f.trigger == PULSES for f in self.detectors.flyers)
        return pulsed and hasattr(self.motor.driver, "started")

    def _lines(self, rehearsal: int) -> list[ScanLine]:
        """Return the rehearsal lines, which repeat the first two rows' and end on the second, and the rows'.

        An exposure that is shorter than the dwell starts later in its pixel, so that it is centred there.
        """
        grid, compared = self._grid, self._leader and self._leader.trigger == COMPARE
        lead = 0.0 if compared else (1 - self._exposure / grid.dwell) / 2
        rows = [ScanLine(grid.line(row, lead), index) for index, row in enumerate(grid.rows)]
        if all(row.columns == later.columns[::-1] for row, later in pairwise(grid.rows)) and len(rows) > 1:
            rows = [replace(planned, line=replace(planned.line, turns_back=True)) for planned in rows]
        repeated = [replace(planned.line, pixels=0) for planned in rows[:2]]
        before = [repeated[number % len(repeated)] for number in range(-rehearsal, 0)]
        return [ScanLine(line, 0, rehearsal=True) for line in before] + rows

    def _check_slow(self) -> MsgGenerator[None]:
        """Check the slow axes' limits. Only our own motors can tell a relative scan's shift beforehand."""
        for motor in self._slow.motors:
            positions = [row.slow[motor] for row in self._grid.rows]
            if hasattr(motor, "check_line"):
                for end in (max(positions), min(positions)):
                    yield from shift_of(motor, end)
            elif not self._shift:
                yield from self._slow.check(motor, [min(positions), max(positions)])

    def _approach(self, planned: ScanLine, detectors: Detectors) -> MsgGenerator[None]:
        refusals, self._refusals = self._refusals, {}
        if planned.row in refusals:
            raise refusals[planned.row]
        yield from self._slow.start(positions := self._grid.rows[planned.row].slow)
        yield from super()._approach(planned, detectors)
        if not planned.rehearsal:
            yield from self._slow.arrive(positions)
            yield from self._slow.read()

    def _during_line(self, planned: ScanLine) -> MsgGenerator[None]:
        """Read the slow axes along a row. If no detector can be late, move them on during its run-out."""
        end = time.monotonic() + planned.line.time_for_move  # the mover has just passed the start
        yield from self._emit_stored()
        if planned.rehearsal:
            return (yield from super()._during_line(planned))
        with self._slow.sampling(planned.line.time_for_move / _READINGS):
            if self._ends_on_time:
                with suppress(TimeoutError):
                    yield from self.session.wait("the line", max(end - time.monotonic(), 0.0))
            else:
                yield from super()._during_line(planned)
        yield from self._slow.read()
        self.session.proceed()
        if self.session.waiting:
            yield from self._start_next_row(planned.row)
            with suppress(FailedStatus):  # it is raised again: by the next wait, or in the next row
                yield from super()._during_line(planned)
            yield from super()._during_line(planned)

    def _turn(self, line: FlyLine) -> MsgGenerator[None]:
        if not line.rehearsal:
            slow = self._slow.as_last_read if self._ends_on_time else self._slow.motors
            yield from self._read_devices(ROWS, line, slow)
            yield from self._start_next_row(line.row)

    def _start_next_row(self, row: int) -> MsgGenerator[None]:
        if row + 1 < len(self._grid.rows) and not self._refusals:
            try:
                yield from self._slow.start(self._grid.rows[row + 1].slow)
            except (ValueError, FailedStatus) as error:  # it is raised once this row is stored
                self._refusals[row + 1] = error

    def _store(self, records: Iterable[Record]) -> MsgGenerator[None]:
        self._records += records
        yield from ()

    def _store_readings(self, flown: Flown | None, line: FlyLine) -> MsgGenerator[None]:
        if flown is None or line.rehearsal:
            return
        if self._pages is None:
            self._pages = self._describe_pixels()
            yield from declare(PIXELS, [self._pages], collect=True)
        self._row = self._pixels(flown, line)
        if line.row == len(self._grid.rows) - 1 or any(f.trigger == SOFTWARE for f in self.detectors.flyers):
            yield from self._emit_stored()

    def _emit_stored(self) -> MsgGenerator[None]:
        """Emit the last line's events. Validating and drawing them is slow, so they wait for the next line.

        They go out at once if software starts a detector, since they could then delay its kickoff. A record
        leaves the queue just before its save, so that an abort neither loses it nor emits it twice.
        """
        while self._records:
            yield from bundle(self._records[0].stream, [self._records[0]])
            self._records.popleft()
            yield from save()
        if self._pages and self._row:
            self._pages.add(self._row())
            self._row = None
        while self._pages and self._pages.pending:  # a pause may swallow the message
            yield Msg("collect", self._pages, name=PIXELS, return_payload=False)

    def _describe_pixels(self) -> PixelPages:
        flyers = [flyer for flyer in self.detectors.flyers if flyer.collects]
        return PixelPages(
            {**self._slow.units, self.motor.name: self.motor.egu},
            {key: about for flyer in flyers for key, about in flyer.scalars.items()},
            [key for flyer in flyers for key in get_hinted_fields(flyer.device)],
            [flyer.name for flyer in flyers if flyer.keys != flyer.scalars],
        )

    def _pixels(self, flown: Flown, line: FlyLine) -> Callable[[], dict[str, Any]]:
        """Note what the devices have of a row, and return what gives its values for the pixel stream.

        Frames go to the pixels in order.
        """
        grid, motor = self._grid, self.motor
        columns = np.array(grid.rows[line.row].columns)
        order, data = np.arange(len(columns)), {}
        for flyer in self.detectors.flyers:
            data[frame_key(flyer.name)] = np.where(order < flyer.frames, flyer.first_frame + order, -1)
            data |= {key: flyer.values(key, len(order)) for key in flyer.scalars}
        starts = self._exposure_starts(flown, line)
        times = line.began + starts + self._exposure / 2
        per_metre = motor.from_sensor(1.0) - motor.from_sensor(0.0)
        for name, positions in self._slow.positions(times).items():
            data[wanted_key(name)], data[name] = positions
        data[wanted_key(motor.name)] = grid.first + self._shift + grid.pitch * columns
        data |= {ROW: np.full(len(order), line.row), COLUMN: columns, TIME: times}
        exposure = self._exposure
        return lambda: data | {motor.name: line.mean_position(starts, exposure) * per_metre}

    def _exposure_starts(self, flown: Flown, line: FlyLine) -> Array:
        """Return when each exposure began, in seconds since the walk did."""
        if self._leader and self._leader.trigger == SOFTWARE:
            return flown.pulses + self._leader.timing(line)[0]
        if self._leader and self._leader.trigger == COMPARE and line.sound:
            return line.time_at(line.wanted(flown.pulses))
        return flown.pulses
