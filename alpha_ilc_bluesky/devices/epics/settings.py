"""Settings that live on the client, and refuse a bad value when it is put."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from ophyd import Signal


class Setting(Signal):
    """A number that the user chooses and each run records. ``must`` puts ``test`` into words."""

    def __init__(self, *, test: Callable[[float], bool], must: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._test, self._must = test, must

    def check_value(self, value: float) -> None:
        if not (isinstance(value, Real) and math.isfinite(value) and self._test(value)):
            raise ValueError(f"{self.name} must be {self._must}, not {value!r}")

    def put(self, value: float, **kwargs: Any) -> None:
        self.check_value(value)
        super().put(float(value), **kwargs)
