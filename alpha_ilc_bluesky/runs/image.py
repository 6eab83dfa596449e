"""The pixels of a grid, as they are stored and as an image."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..values import Array

#: The stream with one event a pixel, and the one with one event a row.
PIXELS, ROWS = "primary", "ilc_rows"

ROW, COLUMN, TIME = "ilc_row", "ilc_column", "ilc_timestamp"

_METRES = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "micron": 1e-6, "nm": 1e-9}


def wanted_key(motor: str) -> str:
    """Return the key of a motor's wanted position. That of its measured one is its name."""
    return f"{motor}_setpoint"


def frame_key(detector: str) -> str:
    """Return the key that gives each pixel's event in the detector's own stream."""
    return f"ilc_frame_{detector}"


@dataclass(frozen=True, eq=False)
class ImageAxis:
    """Where one motor was at each pixel, in its own ``units``.

    Attributes
    ----------
    wanted, measured : numpy.ndarray
        Of shape (rows, columns), and NaN at pixels that were not taken.
    centres : numpy.ndarray
        The wanted position of each column (fast axis) or each row (slow axis), whether taken or not.
    """

    name: str
    units: str
    wanted: Array = field(repr=False)
    measured: Array = field(repr=False)
    centres: Array = field(repr=False)

    @property
    def error(self) -> Array:
        """The measured position less the wanted one."""
        return self.measured - self.wanted

    @property
    def metres_per_unit(self) -> float:
        """NaN if the units are not a length."""
        return _METRES.get(self.units, math.nan)


@dataclass(frozen=True, eq=False)
class Image:
    """One channel of a `fly_grid` or a `fly_spec`. ``numpy.asarray`` and ``imshow`` take it as its ``data``.

    Column 0 is at ``fast_start`` in every row, snaked or not. The arrays are read-only.

    Attributes
    ----------
    data : numpy.ndarray
        Of shape (rows, columns), followed by the shape of a frame if it has one. NaN where there is no value.
    fast, slow : ImageAxis
        The position of each pixel. The fast axis's measured one is the mean over the exposure.
    time : numpy.ndarray
        The Unix time of the middle of each exposure.
    """

    channel: str
    units: str
    data: Array = field(repr=False)
    fast: ImageAxis
    slow: ImageAxis
    time: Array = field(repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype=dtype, copy=copy or None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def taken(self) -> NDArray[np.bool_]:
        """Which pixels the scan has reached."""
        return np.isfinite(self.time)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The outer edges of the pixels, for ``imshow(image, extent=image.extent, origin="lower")``."""
        return (*_edges(self.fast.centres), *_edges(self.slow.centres))


def _edges(centres: Array) -> tuple[float, float]:
    half = (centres[-1] - centres[0]) / max(len(centres) - 1, 1) / 2 or 0.5
    return float(centres[0] - half), float(centres[-1] + half)


class PixelArrays:
    """Each key of the pixel stream as an array of the grid's shape, filled in as the rows arrive."""

    def __init__(self, grid: Mapping[str, Any]) -> None:
        self._grid, self._shape = grid, tuple(grid["shape"])
        self._arrays: dict[str, Array] = {}

    def add(self, data: Mapping[str, Any]) -> None:
        """Take in the data of an event, or of a page of them."""
        where = np.asarray(data[ROW], dtype=int), np.asarray(data[COLUMN], dtype=int)
        for key in data.keys() - {ROW, COLUMN}:
            if key not in self._arrays:
                self._arrays[key] = np.full(self._shape, np.nan)
            self._arrays[key][where] = np.asarray(data[key], dtype=float)  # JSON's null becomes NaN

    def __getitem__(self, key: str) -> Array:
        array = self._arrays[key].view() if key in self._arrays else np.full(self._shape, np.nan)
        array.flags.writeable = False
        return array

    def image(self, channel: str, units: str, data: Array) -> Image:
        fast, slow = self._axis(self._grid["fast"], 1), self._grid["slow"]
        if slow:
            return Image(channel, units, data, fast, self._axis(slow[-1], 0), self[TIME])
        rows = np.arange(float(self._shape[0]))
        numbers = np.where(np.isfinite(self[TIME]), rows[:, None], np.nan)
        return Image(channel, units, data, fast, ImageAxis("row", "", numbers, numbers, rows), self[TIME])

    def _axis(self, motor: Mapping[str, Any], dimension: int) -> ImageAxis:
        wanted = self[wanted_key(motor["name"])]
        planned = np.linspace(motor["first"], motor["last"], self._shape[dimension])
        stored = np.fmax.reduce(wanted, axis=1 - dimension)
        taken = np.isfinite(stored)
        shift = (stored - planned)[taken][0] if taken.any() else 0.0  # of a scan that was made relative
        centres = np.where(taken, stored, planned + shift)
        return ImageAxis(motor["name"], motor["units"], wanted, self[motor["name"]], centres)


class PixelPages:
    """What the RunEngine collects the pixel stream from, a row at a time.

    Parameters
    ----------
    motors
        The units of each motor, by its name.
    channels
        The data keys of the detectors' scalars, which are stored beside the positions.
    hinted
        Those of them to show first.
    indexed
        The detectors that have other data, for which each pixel gets the number of its frame.
    """

    name = "ilc_pixels"
    parent = None

    def __init__(
        self, motors: Mapping[str, str], channels: Mapping[str, Any], hinted: list[str], indexed: list[str]
    ) -> None:
        ours = {"source": "alpha-ilc", "shape": []}
        integer = {**ours, "dtype": "integer", "dtype_numpy": "<i8"}
        number = {**ours, "dtype": "number", "dtype_numpy": "<f8"}
        self._keys: dict[str, Any] = {
            ROW: integer,
            COLUMN: integer,
            TIME: {**number, "units": "s", "precision": 6},
        }
        for motor, units in motors.items():
            digits = 10 + round(math.log10(_METRES[units])) if units in _METRES else 6
            for key in (motor, wanted_key(motor)):
                self._keys[key] = {**number, "units": units, "precision": digits}
        self._keys |= dict.fromkeys(map(frame_key, indexed), integer)
        self.channels = [key for key in channels if key not in self._keys]
        for key in self.channels:  # as numbers, so that a missing frame can be NaN
            kept = {name: channels[key][name] for name in ("units", "precision") if name in channels[key]}
            self._keys[key] = {**number, "source": channels[key]["source"], **kept}
        self.hints = {"fields": [key for key in hinted if key in self.channels]}
        self._pages: list[dict[str, Any]] = []

    def add(self, data: Mapping[str, Any]) -> None:
        """Queue a row, given as an array for each key."""
        columns = {key: np.array(data[key], dtype=about["dtype_numpy"]) for key, about in self._keys.items()}
        self._pages.append({"data": columns, "timestamps": dict.fromkeys(columns, columns[TIME])})

    @property
    def pending(self) -> bool:
        return bool(self._pages)

    def describe_collect(self) -> dict[str, Any]:
        return {key: dict(about) for key, about in self._keys.items()}

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        while self._pages:
            yield self._pages.pop(0)
