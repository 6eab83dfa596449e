"""Name the likely cause when the sensor and dead reckoning disagree."""

import math
from dataclasses import dataclass

from ..core import TravelError
from .capture import Capture
from .following import SLACK


class WatchError(TravelError, RuntimeError):
    """The sensor does not show the travel that the driver has walked. The mover is held.

    Attributes
    ----------
    cause
        "frozen", "end stop", "reversed", "jump", "zero", "nan", "unreadable", "scale", "limit" or "slow".
    """

    capture: Capture | None = None  # of a walk that had ended before the fault showed

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True)
class Mismatch:
    """Some walking, and what the sensor made of it.

    Attributes
    ----------
    steps, seen
        How far the driver walked, and how far the reading went the same way, both in steps.
    unchanged
        Whether the reading has not changed at all for part of the stretch.
    first
        Whether the sensor has yet to confirm any walk, so that its settings may be wrong.
    passing
        Whether readings during the walk were wrong, although the one at rest fits.
    """

    steps: float
    seen: float
    unchanged: bool = False
    first: bool = False
    passing: bool = False


def unreadable(sensor: str, failure: Exception | None) -> WatchError:
    if failure is not None:
        return WatchError(f"{sensor}.readback cannot be read: {failure}", "unreadable")
    return WatchError(f"{sensor}.readback is nan; check the sensor's beam, its cable and its range", "nan")


def jumped_at_rest(sensor: str, reading: float, left_at: float) -> WatchError:
    return WatchError(
        f"{sensor} reads {reading:.9g} m, but the mover was left at {left_at:.9g} m and has not walked "
        f"since: the reading {'jumped' if reading else 'dropped to zero'}. Nothing was moved. If the reading "
        "is right, check the limits and call the motor's trust_sensor()",
        "jump" if reading else "zero",
    )


def no_free_travel(bounds: tuple[float, float], distance: float, limit: float) -> WatchError:
    low, high = bounds
    risk = f"a walk of up to {distance:.3g} m could pass its limit of {limit:.9g} m"
    if low == high:
        return WatchError(f"the mover is at {low:.9g} m, so {risk}", "limit")
    return WatchError(
        f"the sensor has not confirmed the last walks, and the mover may be anywhere from {low:.9g} to "
        f"{high:.9g} m, so {risk}. Check for an end stop, and that the sensor is neither frozen nor "
        "reversed; if it reads right, call the motor's trust_sensor()",
        "limit",
    )


def stopped_at_limit(position: float, limits: tuple[float, float]) -> WatchError:
    where = "on its way past" if limits[0] <= position <= limits[1] else "past"
    return WatchError(
        f"the mover was stopped at {position:.9g} m, {where} its limits of {limits[0]:.9g} to "
        f"{limits[1]:.9g} m; its steps are longer than wanted, so check h0 or learn first",
        "limit",
    )


def moved_too_far(sensor: str, origin: float, within: float) -> WatchError:
    return WatchError(
        f"{sensor} went more than {within:.3g} m from {origin:.9g} m although no step was walked: the "
        "reading jumped, or the mover slipped; check the sensor's signal, the clamps and h0",
        "jump",
    )


def late(sensor: str) -> WatchError:
    return WatchError(
        f"{sensor}.readback came late, so the walk was stopped. If it updates less than ten times a second, "
        "set the sensor's readback_period, in s",
        "slow",
    )


def explain(sensor: str, reading: float, step: float, most: float, found: Mismatch) -> WatchError:
    """Return the error for a mismatch. A step is ``step`` m long, or at ``most`` so many times that."""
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
    if found.passing:
        return (
            "jump",
            "the reading jumped or was lost for a moment, or the stage shook; check the sensor's signal",
        )
    if reading == 0 and too_far:
        return "zero", "the reading dropped to zero; check the sensor's beam, its power and its cable"
    if found.unchanged and not too_far:
        return "frozen", (
            "the reading is frozen, or the mover barely moved; check that the sensor updates, then for an "
            "end stop, and the amplifiers"
        )
    if too_far and found.first and steps:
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
    if seen < -min(0.2 * max(steps, 0.5), SLACK):  # no end stop sends the mover further back than ripple does
        return "reversed", (
            "the reading went the wrong way; the sensor is reversed (change its sign, or "
            "Actuator.sensor_sign), or it jumped"
        )
    return "end stop", (
        "the mover barely moved, or stopped on its way; check for an end stop, the amplifiers, h0 and the "
        "sensor's scale"
    )
