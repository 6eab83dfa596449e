"""Images whose pixels are given by a scanspec ``Spec``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Flyable, Readable
from bluesky.utils import MsgGenerator

from ..values import positive
from .flyers import Detectors
from .rows import MAX_PIXELS, Grid, GridRaster, Row, check_size
from .slow_axes import require_motor

# The share of a pixel by which rounding may move a point off its column.
_ROUNDING = 1e-3


def fly_spec(
    detectors: Sequence[Readable | Flyable],
    spec: Any,
    *,
    learn: bool = False,
    trigger_info: Any = None,
    triggers: Any = None,
    rehearsal: int = 4,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Take an image as `fly_grid` does, with the pixels and the dwell of a scanspec ``Spec``.

    Each line of the spec is one row of the image. Lines may differ in length, as those of an ellipse do.

    Parameters
    ----------
    detectors
        Flyable ones take a frame for each pixel. The others, and motors, are read once a row.
    spec
        Such as ``Fly(0.01 @ (Linspace(y, 0, 1, 20) * ~Linspace(x, 0, 2, 30)))``. Its axes are motors. Along a
        line only a PiezoStepperMotor moves, and all its pixels have one size and one duration.
    learn
        Whether each line's capture updates the fast motor's learner.
    trigger_info
        As in `fly_grid`.
    triggers
        As in `fly_grid`.
    rehearsal
        How many lines to fly unexposed before the first row.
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
    fast, grid = _grid_of(spec)
    flown = Detectors(detectors, trigger_info, fast, timeout, grid=True)
    raster = GridRaster("fly_spec", flown, fast, learn, travel, grid)
    extra: dict[str, Any] = {"scanspec": spec.serialize()}
    if (snaking := _snaking(grid)) is not None:
        extra["snaking"] = [False, snaking]
    return (yield from raster.scan(rehearsal, triggers, {"dwell": grid.dwell}, md, **extra))


def _points_of(spec: Any) -> Any:
    try:
        from scanspec.core import Path
        from scanspec.specs import Spec
    except ImportError:
        raise ImportError("fly_spec needs scanspec; install alpha-ilc-bluesky[scanspec]") from None
    if not isinstance(spec, Spec):
        raise TypeError(f"spec is {spec!r}; give a scanspec Spec")
    for axis in spec.axes():
        require_motor(axis)
    if not isinstance(spec.duration(), float):
        raise ValueError("the spec must give every pixel one duration; write Fly(0.01 @ spec) for 10 ms")
    stack = spec.calculate()
    if not 0 < (count := math.prod(map(len, stack))) <= MAX_PIXELS:
        raise ValueError(f"the spec has {count:,} pixels; give from 1 to {MAX_PIXELS:,}")
    return Path(stack).consume()


def _grid_of(spec: Any) -> tuple[Any, Grid]:
    """Return the motor that flies, and the rows. Raise with the reason if the spec is no such thing."""
    points = _points_of(spec)
    if not all(np.isfinite(values).all() for values in points.midpoints.values()):
        raise ValueError("the spec has a position that is not finite")
    moving = [axis for axis in points.axes() if np.any(points.lower[axis] != points.upper[axis])]
    if not moving:
        raise ValueError("no axis of the spec moves during a pixel; wrap it in Fly(...)")
    if len(moving) > 1:
        names = " and ".join(axis.name for axis in moving)
        raise ValueError(f"the spec moves {names} together, but a line runs along one motor")
    if not hasattr(fast := moving[0], "check_line"):
        raise TypeError(f"the spec's lines run along {fast.name}, which is not a PiezoStepperMotor")

    centres, widths = points.midpoints[fast], points.upper[fast] - points.lower[fast]
    pitch = float(widths[0])
    first = float(centres.min() if pitch > 0 else centres.max())
    if not pitch or np.any(np.abs(np.abs(widths / pitch) - 1) > _ROUNDING):
        raise ValueError(f"the spec's pixels differ in size along {fast.name}; give them one size")
    columns = np.rint((centres - first) / pitch).astype(int)
    if np.any(np.abs((centres - first) / pitch - columns) > _ROUNDING):
        raise ValueError(f"the spec's pixels do not line up in columns along {fast.name}")

    slow = [axis for axis in points.axes() if axis is not fast]
    steps = np.sign(widths / pitch).astype(int)
    breaks = points.gap[1:] | (np.diff(columns) != steps[1:]) | (np.diff(steps) != 0)
    for axis in slow:
        breaks |= np.diff(points.midpoints[axis]) != 0
    starts = np.flatnonzero(np.append(True, breaks))
    check_size(len(starts), width := int(columns.max()) + 1)
    rows = []
    for start, count in zip(starts, np.diff(starts, append=len(columns)), strict=True):
        positions = {axis: float(points.midpoints[axis][start]) for axis in slow}
        rows.append(
            Row(positions, range(columns[start], columns[start] + count * steps[start], steps[start]))
        )
    return fast, Grid(first, pitch, width, rows, positive("the spec's duration", spec.duration()))


def _snaking(grid: Grid) -> bool | None:
    """Tell whether a full rectangle with one slow axis is snaked. Return None for any other shape."""
    forward, rows = range(grid.columns), grid.rows
    if len(rows[0].slow) != 1 or any(row.columns != forward for row in rows[::2]):
        return None
    odd = {row.columns for row in rows[1::2]}
    return False if odd <= {forward} else True if odd == {forward[::-1]} else None
