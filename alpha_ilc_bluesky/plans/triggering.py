"""How a flyer is triggered, what it is prepared with, and what is particular to ophyd-async."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bluesky.protocols import Collectable, Stoppable
from bluesky.utils import maybe_await

from ..motion import stop_device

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


def for_pixels(
    device: Any, info: Any, trigger: str, abilities: "Abilities", pixels: int, dwell: float
) -> Any:
    """Return what to prepare a flyer with for a row: ``info``, filled in from the grid."""
    standard = is_standard(device, "StandardDetector")
    if not standard and (info is not None or not isinstance(device, Collectable)):
        return info
    given = _fields(info)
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
    period = dwell / exposures
    deadtime = max(given.get("deadtime", 0.0), abilities.deadtime + (0.0 if trigger == SOFTWARE else _JITTER))
    livetime = given.get("livetime") or period - deadtime
    if not 0 < livetime <= (period - deadtime) * (1 + 1e-9):
        raise ValueError(
            f"{device.name} needs {deadtime:.3g} s between exposures, so {period:.3g} s leave no room for "
            f"{f'a livetime of {livetime:.3g} s' if livetime > 0 else 'one'}; raise the dwell"
        )
    fields = {"number_of_events": pixels, "livetime": livetime, "deadtime": max(period - livetime, 0.0)}
    if not standard:
        return Exposures(**fields)
    if (named := trigger_named(info)) and (named == "INTERNAL") != (trigger == SOFTWARE):
        raise ValueError(f"{device.name} is to be triggered by {trigger}, but its trigger_info says {named}")
    external = "EXTERNAL_EDGE" if "EXTERNAL_EDGE" in abilities.triggers else "EXTERNAL_LEVEL"
    return as_given(device, {"trigger": "INTERNAL" if trigger == SOFTWARE else external, **given, **fields})


@dataclass(frozen=True)
class Abilities:
    """The names of the DetectorTriggers that a flyer takes, and its least deadtime in seconds."""

    triggers: frozenset[str] = frozenset({"INTERNAL", "EXTERNAL_EDGE"})
    deadtime: float = 0.0

    @classmethod
    async def of(cls, device: Any) -> "Abilities":
        if not is_standard(device, "StandardDetector"):
            return cls()
        triggers, deadtime = await device.get_trigger_deadtime()
        return cls(frozenset(trigger.name for trigger in triggers), deadtime or 0.0)


async def disarm(device: Any) -> None:
    """Stop a flyer. A StandardFlyable must then be staged before it is prepared again."""
    if is_standard(device, "StandardDetector"):
        # Its one public stop is unstage, after which it opens its file anew, perhaps over the rows so far.
        if device._acquire_logic:
            await device._acquire_logic.ensure_stopped()
    elif is_standard(device, "StandardFlyable"):
        await maybe_await(device.unstage())
    elif isinstance(device, Stoppable):
        await stop_device(device)


def _fields(info: Any) -> dict[str, Any]:
    """Return the fields of a TriggerInfo that were given, as opposed to its defaults."""
    if isinstance(info, Mapping):
        return dict(info)
    return {name: getattr(info, name) for name in getattr(info, "model_fields_set", ())}
