"""The kinds of trigger, and the TriggerInfo that a detector is prepared with."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..motion import Line

#: By the driver's pulses, by the site's own position compare, or by its kickoff.
PULSES, COMPARE, SOFTWARE = TRIGGERS = "pulses", "compare", "software"

# Seconds by which a pulse may come early, as it falls on a sample of the driver's clock.
_JITTER = 25e-6


@dataclass(frozen=True)
class Exposures:
    """What a grid prepares a flyer with, in place of the TriggerInfo of an ophyd-async detector."""

    number_of_events: int
    livetime: float
    deadtime: float


def is_standard(device: Any, kind: str) -> bool:
    """Tell whether a device is of a class of ophyd-async, which is loaded already if so."""
    return isinstance(device, getattr(sys.modules.get("ophyd_async.core"), kind, ()))


def trigger_named(info: Any) -> str | None:
    """Return the name of the DetectorTrigger that a TriggerInfo, or a dict of its fields, was given."""
    trigger = _fields(info).get("trigger")
    return getattr(trigger, "name", trigger)


def as_given(device: Any, info: Any) -> Any:
    """Make a TriggerInfo of its fields, which is all that a queue can send to a detector of ophyd-async."""
    if is_standard(device, "StandardDetector") and isinstance(info, Mapping):
        return sys.modules["ophyd_async.core"].TriggerInfo(**info)
    return info


def for_pixels(device: Any, info: Any, line: Line, trigger: str, modes: set[str], deadtime: float) -> Any:
    """Fill in a TriggerInfo for a line's pixels, given the detector's trigger modes and least deadtime."""
    pixels, given = line.pixels, _fields(info)
    if given.get("number_of_events", pixels) != pixels:
        raise ValueError(
            f"trigger_info asks {device.name} for {given['number_of_events']} events, but the row has "
            f"{pixels} pixels; leave number_of_events out"
        )
    exposures = given.get("collections_per_event", 1) * given.get("exposures_per_collection", 1)
    if exposures > 1 and trigger == PULSES:
        raise ValueError(
            f"trigger_info asks {device.name} for {exposures} exposures a pixel, which has one pulse"
        )
    period = line.time_for_move / pixels / exposures
    deadtime = max(given.get("deadtime", 0.0), deadtime + (0.0 if trigger == SOFTWARE else _JITTER))
    livetime = given.get("livetime") or period - deadtime
    if not 0 < livetime <= (period - deadtime) * (1 + 1e-9):
        raise ValueError(
            f"{device.name} needs {deadtime:.3g} s between exposures, so {period:.3g} s leave no room for "
            f"{f'a livetime of {livetime:.3g} s' if livetime > 0 else 'one'}; raise the dwell"
        )
    fields = {"number_of_events": pixels, "livetime": livetime, "deadtime": max(period - livetime, 0.0)}
    if not is_standard(device, "StandardDetector"):
        return Exposures(**fields)
    if (named := trigger_named(info)) and (named == "INTERNAL") != (trigger == SOFTWARE):
        raise ValueError(f"{device.name} is to be triggered by {trigger}, but its trigger_info says {named}")
    external = "EXTERNAL_EDGE" if "EXTERNAL_EDGE" in modes else "EXTERNAL_LEVEL"
    return as_given(device, {"trigger": "INTERNAL" if trigger == SOFTWARE else external, **given, **fields})


def _fields(info: Any) -> dict[str, Any]:
    """Return the fields of a TriggerInfo that were given, as opposed to its defaults."""
    if isinstance(info, Mapping):
        return dict(info)
    return {name: getattr(info, name) for name in getattr(info, "model_fields_set", ())}
