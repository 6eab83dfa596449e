"""A model of each shear's hysteresis and creep, and its exact inverse."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ...values import TWO_PI, Array, finite, pair, positive, set_fields, weighted_sum
from .operators import lags, plays, undo_lags, undo_plays

_MOST_TERMS = 32
# The cubic holds over the measured swing and a little more. Past that it goes on straight.
_CURVE = np.concatenate([[-1e3], np.linspace(-0.6, 0.6, 241), [1e3]])


class ShearState(NamedTuple):
    """What a shear remembers: its voltage, its play operators, and how far each lag has yet to creep."""

    volts: float
    plays: Array
    lags: Array


@dataclass(frozen=True, repr=False)
class ShearModel:
    """One shear's displacement against its voltage: a Prandtl-Ishlinskii operator, a cubic and linear creep.

    With u = (volts − centre) / swing, z = Σ wᵢ·playᵢ(u) and b = z + bend₂·z² + bend₃·z³, the displacement is
    stroke·(b + Σ cⱼ·b / (1 + τⱼ·s)).

    Parameters
    ----------
    stroke
        The displacement over one quick swing, in m.
    centre, swing
        The middle and the width of the measured range, in V.
    plays
        Pairs of a half-width, in swings and rising from 0, and its weight w.
    bend
        The cubic's two coefficients.
    lags
        Pairs of a time constant τ in s and its weight c.
    misfit, linear_misfit
        The RMS in m that this model left of the measurement, and that a straight line left.
    """

    stroke: float
    _: KW_ONLY
    centre: float = 0.0
    swing: float = 1.0
    plays: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    bend: tuple[float, float] = (0.0, 0.0)
    lags: tuple[tuple[float, float], ...] = ()
    misfit: float = 0.0
    linear_misfit: float = 0.0

    def __post_init__(self) -> None:
        if max(len(self.plays), len(self.lags)) > _MOST_TERMS:
            raise ValueError(f"a shear's model holds at most {_MOST_TERMS} play operators and as many lags")
        set_fields(
            self,
            stroke=positive("stroke", self.stroke),
            centre=finite("centre", self.centre),
            swing=positive("swing", self.swing),
            plays=tuple(sorted(pair("a play operator", term) for term in self.plays)),
            bend=pair("bend", self.bend),
            lags=tuple(sorted(pair("a lag", term) for term in self.lags)),
            misfit=positive("misfit", self.misfit, or_zero=True),
            linear_misfit=positive("linear_misfit", self.linear_misfit, or_zero=True),
        )
        (thresholds, weights), (times, creeps) = self._plays, self._lags
        if not self.plays or thresholds[0] != 0 or weights[0] <= 0 or weights.min() < 0:
            raise ValueError(
                f"plays is {self.plays}; begin with (0, a weight above 0), and give no negative one"
            )
        if (times <= 0).any() or (creeps < 0).any():
            raise ValueError(f"lags is {self.lags}; give time constants above 0, and no negative weight")
        if np.diff(self._curve).min() <= 0:
            raise ValueError(f"bend is {self.bend}, at which the displacement falls as the voltage rises")

    def __repr__(self) -> str:
        return f"<ShearModel: {self}>"

    def __str__(self) -> str:
        return (
            f"a loop {self.loop_width:.1%} wide and {self.creep:.1%} of creep a decade, "
            f"fitted to {self.misfit * 1e9:.2g} nm"
        )

    @property
    def loop_width(self) -> float:
        """The width at the middle of a quick loop over the whole swing, as a share of the stroke."""
        thresholds, weights = self._plays
        return float(weights @ np.clip(np.minimum(2 * thresholds, 1 - 2 * thresholds), 0, None))

    @property
    def creep(self) -> float:
        """The share of a move that is added in each decade of time, from 10 ms to 1 s after it."""
        times, creeps = self._lags
        return float(creeps @ (np.exp(-0.01 / times) - np.exp(-1 / times)) / 2)

    def loop(self) -> tuple[Array, Array]:
        """Return the volts and the displacement in m around a loop over the whole swing, at 1 Hz."""
        volts = self.centre - self.swing / 2 * np.cos(np.linspace(0, TWO_PI, 257))
        return volts, np.resize(self.periodic(volts[:-1], 1.0), len(volts))

    def relaxed(self, volts: float) -> ShearState:
        """Return the best guess of an unknown state: long at rest, in the middle of the loop."""
        return ShearState(volts, np.full(len(self.plays), self._input(volts)), np.zeros(len(self.lags)))

    def rested(self, state: ShearState, seconds: float) -> ShearState:
        return state._replace(lags=state.lags * np.exp(-seconds / self._lags[0]))

    def displacement(self, state: ShearState) -> float:
        creeps = self._lags[1]
        return self.stroke * float((1 + creeps.sum()) * self._bent(state.plays) + creeps @ state.lags)

    def follow(self, state: ShearState, volts: Array, interval: float) -> tuple[Array, ShearState]:
        """Return the displacement in m at each voltage, ``interval`` s apart, and the last state."""
        times, creeps = self._lags
        played = plays(self._input(volts), self._plays[0], state.plays)
        bent = self._bent(played)
        behind = lags(np.diff(bent, prepend=self._bent(state.plays)), interval, times, state.lags)
        after = ShearState(float(volts[-1]), played[:, -1].copy(), behind[:, -1].copy())
        return self.stroke * ((1 + creeps.sum()) * bent + weighted_sum(creeps, behind)), after

    def invert(self, state: ShearState, displacements: Array, interval: float) -> Array:
        """Return the voltages for which `follow` gives these displacements."""
        changes = np.diff(displacements, prepend=self.displacement(state)) / self.stroke
        bent = self._bent(state.plays) + np.cumsum(undo_lags(changes, interval, *self._lags, state.lags))
        inputs = undo_plays(np.interp(bent, self._curve, _CURVE), *self._plays, state.plays)
        return self.centre + self.swing * inputs

    def periodic(self, table: Array, frequency: float) -> Array:
        """Return the displacement at each point of a table that has long been played at this signed Hz."""
        order, (times, creeps) = slice(None, None, int(math.copysign(1, frequency))), self._lags
        twice = np.tile(self._input(table[order]), 2)
        bent = self._bent(plays(twice, self._plays[0], np.full(len(self.plays), twice.mean())))
        spectrum = np.fft.rfft(bent[len(table) :])
        rates = 1j * TWO_PI * abs(frequency) * np.arange(len(spectrum))
        spectrum *= 1 + creeps @ (1 / (1 + np.outer(times, rates)))
        return self.stroke * np.fft.irfft(spectrum, len(table))[order]

    def _input(self, volts: Any) -> Any:
        return (volts - self.centre) / self.swing

    def _bent(self, played: Array) -> Array:
        return np.interp(weighted_sum(self._plays[1], played), _CURVE, self._curve)

    @cached_property
    def _plays(self) -> tuple[Array, Array]:
        thresholds, weights = np.reshape(self.plays, (-1, 2)).T
        return thresholds, weights

    @cached_property
    def _lags(self) -> tuple[Array, Array]:
        times, creeps = np.reshape(self.lags, (-1, 2)).T
        return times, creeps

    @cached_property
    def _curve(self) -> Array:
        (square, cube), z = self.bend, np.clip(_CURVE, _CURVE[1], _CURVE[-2])
        return z + z**2 * (square + cube * z) + (1 + z * (2 * square + 3 * cube * z)) * (_CURVE - z)


@dataclass(frozen=True, repr=False)
class Hysteresis:
    """The hysteresis and creep of both shears, as `commission` measures them.

    Parameters
    ----------
    shears
        A `ShearModel` for each shear, or none if they could not be measured.
    problem
        Why lines and moves do without the model; empty if they use it.
    """

    shears: tuple[ShearModel, ...] = ()
    problem: str = ""

    def __post_init__(self) -> None:
        models = [shear for shear in self.shears if isinstance(shear, ShearModel)]
        if len(models) != len(self.shears) or len(models) not in ((0, 2) if self.problem else (2,)):
            raise ValueError(f"shears is {self.shears!r}; give two ShearModel, or none and a problem")
        set_fields(self, shears=tuple(models), problem=str(self.problem))

    def __repr__(self) -> str:
        return f"<Hysteresis: {self}>"

    def __str__(self) -> str:
        parts = [f"shear {number} has {shear}" for number, shear in enumerate(self.shears, 1)]
        return "; ".join([f"not used: {self.problem}", *parts] if self.problem else parts)

    def to_dict(self) -> dict[str, Any]:
        """Return the model as plain JSON, which `from_dict` takes back."""
        shears = [{name: np.array(value).tolist() for name, value in asdict(s).items()} for s in self.shears]
        return {"shears": shears, "problem": self.problem}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        try:
            return cls(tuple(ShearModel(**shear) for shear in values["shears"]), values["problem"])
        except (TypeError, KeyError) as error:
            raise ValueError(f"the hysteresis model is malformed: {error!r}") from error
