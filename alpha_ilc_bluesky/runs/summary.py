"""The results of a verification and of an identification, and the events that store them."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

from ..core import Actuator, Identification, Ripple
from ..core.learn import as_actuator, encode
from .record import Record

_FOUND = ("h0", "sign", "delay", "noise", "h0_error", "delay_error")


def ripple_record(ripple: Ripple) -> Record:
    return Record("summary", asdict(ripple), "ripple")


def read_ripple(values: Mapping[str, Any]) -> Ripple:
    return Ripple(**{field.name: values[field.name] for field in fields(Ripple) if field.name in values})


def identification_record(found: Identification) -> Record:
    values = {key: getattr(found, key) for key in _FOUND}
    return Record("summary", {**values, "actuator": json.dumps(encode(found.actuator))}, "h0")


def read_identification(values: Mapping[str, Any], guess: Actuator, uid: str) -> Identification:
    if "actuator" in values:
        actuator = as_actuator(json.loads(values["actuator"]))
    else:  # format 1
        actuator = replace(guess, h0=values["h0"], sensor_sign=values["sign"], delay=values["delay"])
    errors = {key: values.get(key, math.nan) for key in ("h0_error", "delay_error")}
    return Identification(actuator, values["noise"], **errors, uid=uid)
