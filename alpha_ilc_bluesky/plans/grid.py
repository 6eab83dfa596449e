"""Images: the flying counterpart of ``grid_scan``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Flyable, Movable, Readable
from bluesky.utils import MsgGenerator

from ..values import finite, flag, positive, whole
from .flyers import Detectors
from .raster import Motor
from .rows import MAX_COLUMNS, MAX_ROWS, Grid, GridRaster, Row, check_size
from .slow_axes import require_motor


def fly_grid(
    detectors: Sequence[Readable | Flyable],
    slow: Movable,
    slow_start: float,
    slow_stop: float,
    rows: int,
    fast: Motor,
    fast_start: float,
    fast_stop: float,
    columns: int,
    *,
    dwell: float,
    snake: bool = True,
    learn: bool = False,
    trigger_info: Any = None,
    triggers: Any = None,
    rehearsal: int = 4,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Take an image: fly one line for each row, with a trigger and a measured position for each pixel.

    The stream ``primary`` has an event for each pixel, and ``load_run(...).image(channel)`` gives the image.
    A row that a pause or a suspension cuts is flown again.

    Parameters
    ----------
    detectors
        Flyable ones take a frame for each pixel. The others, and motors, are read once a row.
    slow
        Any Bluesky motor. It moves while the fast one turns.
    slow_start
        The position of the first row, in the slow motor's units.
    slow_stop
        The position of the last row.
    rows
        How many rows.
    fast
        A PiezoStepperMotor.
    fast_start
        The centre of the first column, in the fast motor's units.
    fast_stop
        The centre of the last column.
    columns
        How many pixels in a row, at least two.
    dwell
        Seconds from one pixel to the next.
    snake
        Whether every other row is flown backward.
    learn
        Whether each line's capture updates the fast motor's learner.
    trigger_info
        A TriggerInfo of ophyd-async, or a dict of those or of their fields by the detector's name. What it
        leaves out is filled in from the grid. For another flyer: what to prepare it with before each row,
        or a function of the line that returns that.
    triggers
        What starts the exposures: "pulses" from the driver, the site's own position "compare", or
        "software". One for all detectors, or a dict by name. By default the first that is available of
        a position compare among the detectors, pulses, and software.
    rehearsal
        How many lines to fly unexposed before the first row, so that it is placed as well as the rest.
    timeout
        Seconds to wait for a detector, beyond the line's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the fast mover stays between, besides its motor's limits.
    md
        Metadata for the run.

    Returns
    -------
    uid
        The run's.
    """
    rows, columns = whole("rows", rows, 1, MAX_ROWS), whole("columns", columns, 2, MAX_COLUMNS)
    check_size(rows, columns)
    slow_name = require_motor(slow).name
    heights = np.linspace(finite("slow_start", slow_start), finite("slow_stop", slow_stop), rows).tolist()
    if not (pitch := (finite("fast_stop", fast_stop) - finite("fast_start", fast_start)) / (columns - 1)):
        raise ValueError(f"fast_start and fast_stop are both {fast_start:g}; give two positions")
    orders = range(columns), range(columns)[:: -1 if flag("snake", snake) else 1]
    planned = [Row({slow: height}, orders[row % 2]) for row, height in enumerate(heights)]
    grid = Grid(float(fast_start), pitch, columns, planned, positive("dwell", dwell))
    flown = Detectors(detectors, trigger_info, fast, timeout, grid=True)
    raster = GridRaster("fly_grid", flown, fast, learn, travel, grid)
    plan_args = {
        "slow": slow_name,
        "slow_start": slow_start,
        "slow_stop": slow_stop,
        "rows": rows,
    }
    plan_args |= {
        "fast": raster.motor.name,
        "fast_start": fast_start,
        "fast_stop": fast_stop,
        "columns": columns,
    }
    plan_args |= {"dwell": dwell, "snake": snake}
    return (yield from raster.scan(rehearsal, triggers, plan_args, md, snaking=[False, snake]))
