"""A trial, and the event that stores it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..core import Update, Walk, Waveforms
from ..core.drive import CHANNELS
from ..core.measure import RESULT_ANGLES
from ..values import Array, frozen
from .record import Record

_CAPTURE = ("time", "angle", "position")
_CURVES = ("error", "input")
_FIT = ("rms", "rms_samples", "noise", "step_length", "n_used")
_LEARNING = ("constrained", "uncertainty", "extrapolated")
_SCALARS = ("iteration", "steps", "run_up", "reason", "cause", *_FIT)

EMPTY = frozen([])
_NO_FIT = frozen(np.full(len(RESULT_ANGLES), np.nan))
_NO_ARRAYS: dict[str, Any] = dict.fromkeys((*_CAPTURE, *_CURVES), EMPTY)
_NO_TABLES = Waveforms(*np.zeros((4, 2)))


class RawCapture(NamedTuple):
    """What the sensor gave for one walk, in s since the walk began, rad and m."""

    times: Array
    angles: Array
    positions: Array


@dataclass(frozen=True, eq=False)
class Trial:
    """One walk, its capture, and what was made of it. The arrays are read-only.

    Attributes
    ----------
    time, angle, position : numpy.ndarray
        The raw capture in s, rad and m, with its run-up and without its padding.
        A NaN here is one that the sensor gave.
    error, input : numpy.ndarray
        The fitted error in m and the correction that produced it in V, at equal steps of α from 0 to 2π.
    waveforms : Waveforms
        The tables that were played.
    ramp : tuple
        The drive frequency at the start and at the end, in Hz.

    The other attributes are the columns of `Run.history`, without the prefix ``ilc_``.
    """

    time: Array = field(repr=False)
    angle: Array = field(repr=False)
    position: Array = field(repr=False)
    error: Array = field(repr=False)
    input: Array = field(repr=False)
    waveforms: Waveforms
    ramp: tuple[float, float] = (math.nan, math.nan)
    iteration: int = 0
    steps: int = 1
    run_up: int = 0
    reason: str = ""
    cause: str = ""
    rms: float = math.nan
    rms_samples: float = math.nan
    noise: float = math.nan
    step_length: float = math.nan
    n_used: int = 0
    learned: bool | None = None
    constrained: bool = False
    uncertainty: float = math.nan
    extrapolated: bool = False
    state: Array | None = field(default=None, repr=False)

    @property
    def accepted(self) -> bool:
        return not self.reason

    @property
    def frequency(self) -> float:
        return sum(self.ramp) / 2

    @classmethod
    def of(
        cls,
        iteration: int,
        walk: Walk,
        capture: RawCapture,
        result: Update | None,
        fault: Exception | None,
        *,
        run_up: int = 0,
        learned: bool | None = None,
        state: Array | None = None,
    ) -> Trial:
        """Gather what a plan has after a walk: the ``result``, or the ``fault`` that rejected the capture."""
        result = result or getattr(fault, "result", None)
        fit = {key: getattr(result, key) for key in (*_FIT, *_LEARNING, *_CURVES)} if result else {}
        steps, cause = round(walk.steps - run_up), str(getattr(fault, "cause", ""))
        trial = cls(*capture, _NO_FIT, _NO_FIT, walk.waveforms, walk.ramp, iteration, steps, int(run_up))
        return replace(trial, **fit, reason=str(fault or ""), cause=cause, learned=learned, state=state)


def trial_record(trial: Trial, width: int) -> Record:
    """Return a trial's event, with its capture cut to ``width``. Types and shapes never vary in a run."""
    keys = [*_SCALARS, *_CURVES, "frequency", "accepted"]
    keys += [*_LEARNING, "state"] if trial.state is not None else []
    keys += ["learned"] if trial.learned is not None else []
    values = {
        **{key: getattr(trial, key) for key in keys},
        "frequency_start": trial.ramp[0],
        "frequency_end": trial.ramp[1],
        "n_samples": min(len(trial.position), width),
        **{key: padded(getattr(trial, key)[:width], width) for key in _CAPTURE},
        **dict(zip(CHANNELS, trial.waveforms.tables, strict=True)),
    }
    return Record("primary", values, "rms")


def read_trial(values: Mapping[str, Any]) -> Trial:
    """Undo `trial_record`. The keys of ``values`` have lost their prefix; a listing gives no arrays."""
    return Trial(
        **{key: values.get(key, EMPTY)[: values.get("n_samples")] for key in _CAPTURE},
        **{key: values.get(key, _NO_FIT) for key in _CURVES},
        **{key: values[key] for key in (*_SCALARS, *_LEARNING, "state", "learned") if key in values},
        waveforms=Waveforms(*(values[key] for key in CHANNELS)) if "shear1" in values else _NO_TABLES,
        ramp=(values["frequency_start"], values["frequency_end"]),
    )


def without_arrays(trial: Trial) -> Trial:
    return replace(trial, **_NO_ARRAYS, waveforms=_NO_TABLES, state=None)


def padded(values: Array, width: int) -> Array:
    """Catalogs keep an array bit-exact only if it has one length throughout a run."""
    return np.concatenate([values, np.full(width - len(values), np.nan)])
