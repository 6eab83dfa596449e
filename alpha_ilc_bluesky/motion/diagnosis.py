"""Name the likely cause when the sensor and dead reckoning disagree."""

import math
from dataclasses import dataclass

from ..core import TravelError
from .pace import SLACK


class WatchError(TravelError, RuntimeError):
    """The sensor does not show the travel that the driver has walked. The mover is held.

    Attributes
    ----------
    cause
        "frozen", "end stop", "reversed", "jump", "zero", "nan", "unreadable", "scale", "limit" or "slow".
    """

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True)
class Mismatch:
    """A stretch of walking, and what the sensor made of it.

    Attributes
    ----------
    steps, seen
        How far the driver walked, and how far the reading went the same way, both in steps.
    unchanged
        Whether the reading has not changed at all for part of the stretch.
    first
        Whether the sensor has yet to confirm any walk, so that its settings are in doubt.
    """

    steps: float
    seen: float
    unchanged: bool = False
    first: bool = False


def unreadable(sensor: str, failure: Exception | None) -> WatchError:
    if failure is not None:
        return WatchError(f"{sensor}.readback cannot be read: {failure}", "unreadable")
    return WatchError(f"{sensor}.readback is nan; check the sensor's beam, its cable and its range", "nan")


def explain(sensor: str, reading: float, step: float, most: float, found: Mismatch) -> WatchError:
    """Return the error for a mismatch. A step is ``step`` m long, and may honestly be ``most`` times that."""
    cause, advice = _cause(reading, most, found)
    return WatchError(
        f"{sensor} measured {found.seen * step:.3g} m where {found.steps * step:.3g} m was walked, and reads "
        f"{reading:.9g} m: {advice}. The mover is held",
        cause,
    )


def _cause(reading: float, most: float, found: Mismatch) -> tuple[str, str]:
    steps, seen = found.steps, found.seen
    too_far = abs(seen) > most * steps + SLACK
    ratio = abs(seen) / max(steps, 1e-9)
    if reading == 0 and too_far:
        return "zero", "the reading dropped to zero; check the sensor's beam, its power and its cable"
    if found.unchanged and not too_far:
        return "frozen", (
            "the reading is frozen, or the mover barely moved; check that the sensor updates, then for an "
            "end stop, and the amplifiers"
        )
    if too_far and found.first:
        power = math.log10(ratio)
        units = {3: "mm", 6: "µm", 9: "nm", 12: "pm"}.get(round(power))
        if units and abs(power - round(power)) < 0.2:
            return "scale", (
                f"the sensor seems to give {units} where m are expected (change its scale), "
                "unless its reading jumped"
            )
    if too_far or seen > SLACK * steps:
        settings = "; or check h0, the amplifier gain and the sensor's scale" if found.first else ""
        return "jump", (
            "the reading jumped, as when a sensor loses count, its counter wraps or the stage shakes"
            + settings
        )
    if seen < -0.2 * max(steps, 0.5):
        return "reversed", (
            "the reading strayed the wrong way; the sensor is reversed (change its sign, or "
            "Actuator.sensor_sign), or it jumped"
        )
    return "end stop", (
        "the mover barely moved, or stopped on its way; check for an end stop, the amplifiers, h0 and the "
        "sensor's scale"
    )
