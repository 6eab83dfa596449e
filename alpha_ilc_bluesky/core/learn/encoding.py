"""A learner's settings and state as plain JSON, and back."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ...values import MAX_BASIS_SIZE, Array, frozen
from ..drive import Actuator, DriveLimits, Response
from ..measure import (
    NODES,
    TABULATED_POINTS,
    Basis,
    BSplineBasis,
    FourierBasis,
    InverseQuadraticBasis,
    TabulatedBasis,
)
from .weights import SampledWeight, Weights

_BASES = {kind.__name__: kind for kind in (InverseQuadraticBasis, FourierBasis, BSplineBasis)}


def encode_array(values: Array) -> str:
    """Encode numbers as text, which no catalog or queue will round."""
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()


def decode_array(text: str) -> Array:
    try:
        largest = 8 * TABULATED_POINTS * MAX_BASIS_SIZE
        return frozen(np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(text), largest), "<f8"))
    except (TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"the learner's encoded numbers are damaged ({error})") from error


def encode(value: Any) -> Any:
    """Return a setting, or a dict of them, as plain JSON."""
    if isinstance(value, dict):
        return {name: encode(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if isinstance(value, SampledWeight):
        return {"at_nodes": encode_array(value.values)}
    if isinstance(value, TabulatedBasis):
        return {"kind": "table", "values": encode_array(value.values)}
    if isinstance(value, InverseQuadraticBasis | FourierBasis | BSplineBasis):
        return {"kind": type(value).__name__, **asdict(value)}
    if isinstance(value, Actuator | DriveLimits | Response | Weights):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    return value


def decode_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Turn JSON settings into a learner's keyword arguments."""
    decoders: dict[str, Any] = {
        "actuator": Actuator,
        "limits": DriveLimits,
        "basis": _basis,
        "weights": _weights,
    }
    if unknown := sorted(set(settings) - set(decoders)):
        raise ValueError(f"the learner has unknown keys {unknown}; settings are {sorted(decoders)}")
    decoded = {}
    for name, value in settings.items():
        if value is not None:
            try:
                decoded[name] = decoders[name](**value)
            except (TypeError, KeyError) as error:
                raise ValueError(f"the learner's {name} is malformed: {error}") from error
    return decoded


def _basis(kind: str, **options: Any) -> Basis:
    if kind == "table":
        return TabulatedBasis(decode_array(options["values"]).reshape(TABULATED_POINTS, -1))
    if kind not in _BASES:
        raise ValueError(f"the basis kind is {kind!r}; give one of {sorted(_BASES)}")
    return _BASES[kind](**options)


def _weights(**weights: Any) -> Weights:
    for name, weight in weights.items():
        if isinstance(weight, Mapping):
            weights[name] = SampledWeight(decode_array(weight["at_nodes"]).reshape(NODES.shape))
    return Weights(**weights)
