"""Make a learner from its JSON form."""

import json
from collections.abc import Mapping
from typing import Any

from ..drive import Actuator, Hysteresis
from ..measure import ServiceRecord
from .adaptive import AdaptiveILC
from .encoding import decode_array, decode_settings
from .learner import Learner
from .paper import AlphaILC

_KINDS: dict[str, Any] = {"AlphaILC": AlphaILC, "AdaptiveILC": AdaptiveILC}


def load_learner(data: Mapping[str, Any] | str | bytes) -> Learner:
    """Rebuild a learner from what ``to_dict`` gave, as a mapping or as JSON text.

    A fresh learner needs only ``{"kind": "AlphaILC", "actuator": {"h0": 1e-8, "slope": 3e-7}}``.
    """
    if isinstance(data, str | bytes):
        try:
            data = json.loads(data.removeprefix("\ufeff") if isinstance(data, str) else data)
        except ValueError as error:
            raise ValueError(f"the learner is not JSON text: {error}") from error
    if not isinstance(data, Mapping):
        raise ValueError(f"the learner is a {type(data).__name__}; give a learner or its to_dict()")
    settings = dict(data)
    if (version := settings.pop("format", 1)) not in (1, 2, 3):
        raise ValueError(
            f"the learner has format {version!r}, but this release reads 1 to 3; upgrade alpha-ilc-bluesky"
        )
    kind, state, source = (settings.pop(key, None) for key in ("kind", "state", "source"))
    driver, simulated = settings.pop("driver", None), settings.pop("simulated", False)
    service, hysteresis = settings.pop("service", None), settings.pop("hysteresis", None)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"the learner's kind is {kind!r}; give one of {sorted(_KINDS)}")
    arguments = decode_settings(settings)
    if "actuator" not in arguments:
        raise ValueError('the learner has no actuator; add one such as {"h0": 1e-8, "slope": 3e-7}')
    if kind == "AdaptiveILC" and "weights" in arguments:
        raise ValueError("AdaptiveILC takes no weights; remove them, or use the kind AlphaILC")
    learner = _KINDS[kind](**arguments)
    learner.source, learner.driver, learner.simulated = source, driver, bool(simulated)
    learner.service = ServiceRecord.from_dict(service)
    learner.hysteresis = None if hysteresis is None else Hysteresis.from_dict(hysteresis)
    if state is not None:
        learner.state = decode_array(state)
    return learner


def as_actuator(actuator: Any) -> Actuator:
    if isinstance(actuator, Mapping):
        return decode_settings({"actuator": actuator})["actuator"]
    if not isinstance(actuator, Actuator):
        raise TypeError(f"actuator is {actuator!r}; give an Actuator(h0, slope), or its fields as a dict")
    return actuator


def as_learner(learner: Any) -> Learner:
    return learner if isinstance(learner, Learner) else load_learner(learner)
