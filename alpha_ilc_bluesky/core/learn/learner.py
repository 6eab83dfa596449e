"""What every learning law shares: capture checks, the fit, limits, the divergence guard and its state."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ...values import Array, Complex, Frequency, frozen, ramp
from ..drive import (
    Actuator,
    DriveLimits,
    Hysteresis,
    Waveforms,
    standard_waveforms,
    violation,
)
from ..errors import DivergenceError
from ..measure import (
    Background,
    Basis,
    Gauge,
    Measurement,
    ServiceRecord,
    Update,
    complex_times_real,
    storable,
)
from .constraints import constrain
from .encoding import encode, encode_array
from .guard import Divergence, Guard, Observation
from .migration import migrated
from .state import pack, unpack
from .tables import at_table, coefficients_of, tables_of


class _State(NamedTuple):
    updates: int
    guard: Guard
    law: Any
    best: Any  # the law as it was in the guard's best trial


class Input(NamedTuple):
    """A correction, and the tables that play it."""

    coefficients: Array
    harmonics: Complex  # in V
    waveforms: Waveforms
    constrained: bool = False


class Learner(ABC):
    """The base of `AlphaILC` and `AdaptiveILC`.

    Attributes
    ----------
    limits
        If set, every correction is the best one inside these limits. Learning plans set the driver's.
    source
        The uid of the run that last taught this learner, if any.
    driver, simulated
        The name of the driver that it was last taught on, if any, and whether that was a simulated one.
    hysteresis
        The shears' hysteresis and creep, if `commission` measured them. Lines and moves make up for them.
    service
        What its verifications measured.
    """

    # The last input, after the state, the frequency and the limits that it is for. Another thread may ask for
    # tables while the state changes, so the state is part of the key.
    _solved: tuple[tuple[_State, tuple[Any, ...], Input], ...] = ()  # the last two, since lines snake

    def __init__(self, actuator: Actuator, basis: Basis | None, limits: DriveLimits | None) -> None:
        if not isinstance(actuator, Actuator):
            raise TypeError(f"actuator is {actuator!r}; give an Actuator(h0, slope)")
        if not isinstance(limits, DriveLimits | None):
            raise TypeError(f"limits is {limits!r}; give a DriveLimits(shear, clamp, slew)")
        self.limits = limits
        self.source: str | None = None
        self.driver: str | None = None
        self.simulated = False
        self.service = ServiceRecord()
        self.hysteresis: Hysteresis | None = None
        self._actuator, self._basis = actuator, None if basis is None else storable(basis)
        self._gauge = Gauge(actuator, self._basis)
        self._space = self._gauge.space
        if 2 * self._space.size > actuator.table_size:
            raise ValueError(
                f"tables of {actuator.table_size} points cannot carry {self._space.size + 1} functions; "
                "raise table_size or use a smaller basis"
            )
        self._metric = np.eye(self._space.size)
        self._become(_State(0, Guard(), self._fresh_law(), self._fresh_law()))

    @property
    def actuator(self) -> Actuator:
        return self._actuator

    @property
    def basis(self) -> Basis | None:
        return self._basis

    @property
    def updates(self) -> int:
        """How many captures it has learned from."""
        return self._state.updates

    @property
    def state(self) -> Array:
        """All that it has learned, as one read-only vector. Assign an earlier one to go back to it."""
        return self._vector

    @state.setter
    def state(self, values: ArrayLike) -> None:
        state = frozen(values)
        if state.shape != self._vector.shape and state.ndim == 1 and np.isfinite(state).all():
            state = pack(old) if (old := migrated(state, self._old_law)) else state
        if state.shape != self._vector.shape or not np.isfinite(state).all():
            raise ValueError(
                f"this learner's state is {self._vector.size} finite numbers, but this one has shape "
                f"{state.shape} with {np.count_nonzero(~np.isfinite(state))} not finite; "
                "is it another learner's?"
            )
        self._become(unpack(self._state, state))

    def correction(self, alpha: ArrayLike, frequency: Frequency) -> Array:
        """Return the learned input u in V at any unwrapped angles. It is zero at α = 0."""
        self._warn_if_unseen(frequency)
        angles = np.asarray(alpha, dtype=float)
        return (self._space(angles.ravel()) @ self._input(frequency).coefficients).reshape(angles.shape)[()]

    def waveforms(self, frequency: Frequency, *, limits: DriveLimits | None = None) -> Waveforms:
        """Return the enhanced tables for a frequency, inside ``limits`` or else the learner's own."""
        self._warn_if_unseen(frequency)
        return self._input(frequency, limits).waveforms

    def nearest_learned(self, frequency: float) -> float:
        """Return the frequency nearest to this one within the range learned in its direction."""
        return frequency

    def update(
        self,
        alpha: ArrayLike,
        position: ArrayLike,
        frequency: Frequency,
        *,
        run_up: float = 0,
        played: Waveforms | None = None,
    ) -> Update:
        """Learn from one capture.

        Parameters
        ----------
        alpha
            Unwrapped angle of each sample in rad, over one or more steps.
        position
            Absolute position of each sample in m. Its offset does not matter.
        frequency
            The walk's frequency in Hz, or its ``(from, to)``.
        run_up
            Steps at the capture's start to leave out. Walk ``actuator.run_up(frequency)`` of them.
        played
            The tables that were played, however old; by default ``waveforms(frequency)``. They must have
            this actuator's clamp tables and shear resets.

        Raises
        ------
        CaptureError
            The capture is faulty; the learner is unchanged.
        DivergenceError
            The error keeps growing; the learner is back in its best state.
        """
        ends, state, space = ramp(frequency), self._state, self._space
        applied = self._input(ends)
        if not (played is None or played is applied.waveforms or applied.waveforms == played):
            applied = self._input_of(coefficients_of(played, self._actuator, space))
        measured = self._gauge.measure(
            alpha,
            position,
            ends,
            space.at_result_angles @ applied.coefficients,
            run_up=run_up,
            background=self._background(state.law),
        )
        now = Observation.of(measured, applied.harmonics, self._actuator)
        guard, divergence = state.guard.after(now, constrained=applied.constrained)
        state = state._replace(guard=guard, best=state.law if guard.best is now else state.best)
        if not divergence:
            law, details, stop = self._learn(state.law, measured, applied, guard.unlearned_ripple)
            following = self._solve(law, ends, self.limits)
            divergence = guard.check_next(self._actuator.h0 * following.harmonics)
            divergence = divergence or (stop if stop and stop.cause == "delay" else None)
        if divergence:
            self._go_back(state, divergence, measured.result)
        self._become(state := state._replace(updates=state.updates + 1, law=law))
        self._solved = ((state, (ends, self.limits), following),)
        if stop:
            message = stop.message(self._actuator, "keeps what it has learned")
            raise DivergenceError(message, measured.result, stop.cause)
        return replace(measured.result, constrained=following.constrained, **details)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings and the state as plain JSON, which `load_learner` takes back."""
        return {
            "format": 3,
            "kind": self._KIND,
            **encode({"actuator": self._actuator, "limits": self.limits, **self._settings()}),
            "source": self.source,
            "driver": self.driver,
            "simulated": self.simulated,
            "service": self.service.to_dict(),
            "hysteresis": self.hysteresis and self.hysteresis.to_dict(),
            "state": encode_array(self._vector),
        }

    def __repr__(self) -> str:
        actuator = self._actuator
        return (
            f"<{self._KIND}: h0={actuator.h0:g} m/V, slope={actuator.slope:g} m/rad, {self.updates} updates>"
        )

    def _go_back(self, state: _State, divergence: Divergence, result: Update) -> NoReturn:
        guard, law = state.guard, state.best
        kept = f"is back in its best state ({guard.best.rms:.3g} m)"
        if divergence.cause == "resonance" and not self._actuator.dynamics:
            # It has learned ringing for ripple, and what did best at one speed may resonate at the next.
            law = state.law if guard.last.rms < guard.best.rms else law
            law, kept = self._below_resonance(law, divergence.hertz, guard.last.frequency)
        self._become(state._replace(law=law, best=law, guard=guard._replace(history=0 * guard.history)))
        raise DivergenceError(divergence.message(self._actuator, kept), result, divergence.cause)

    def _become(self, state: _State) -> None:
        self._state, self._vector = state, pack(state)

    def _input(self, frequency: Frequency, limits: DriveLimits | None = None) -> Input:
        state, key = self._state, (ramp(frequency), limits or self.limits)
        for solved_state, solved_key, solution in self._solved:
            if solved_state is state and solved_key == key:
                return solution
        solution = self._solve(state.law, *key)
        self._solved = (*self._solved[-1:], (state, key, solution))
        return solution

    def _solve(self, law: Any, ends: tuple[float, float], limits: DriveLimits | None) -> Input:
        actuator, wanted = self._actuator, self._input_of(self._wanted(law, ends))
        if limits is None or not violation(limits, wanted.waveforms, ends):
            return wanted
        limits.check(standard_waveforms(actuator), ends)
        functions = at_table(self._space, actuator.table_size)
        theta = constrain(wanted.coefficients, self._metric, functions, actuator, limits, ends)
        return self._input_of(theta)._replace(constrained=True)

    def _input_of(self, theta: Array) -> Input:
        harmonics = complex_times_real(self._space.to_harmonics, theta)
        return Input(theta, harmonics, tables_of(theta, self._actuator, self._space))

    def _warn_if_unseen(self, frequency: Frequency) -> None:  # noqa: B027 (most laws have nothing to say)
        """Warn if the correction for this frequency is a guess."""

    def _background(self, law: Any) -> Background | None:
        """Return the vibration spectrum that earlier trials have shown, if the law wants it taken out."""
        return None

    def _below_resonance(self, law: Any, hertz: float, frequency: float) -> tuple[Any, str]:
        """Return what a law may keep after a resonance at this drive frequency, and a phrase for that."""
        return self._fresh_law(), "is back at the standard tables"

    def _old_law(self, version: int, numbers: Array) -> Any:
        """Return the law's state, given its numbers in an earlier format; None if they are not that."""
        return numbers if len(numbers) == self._space.size else None

    _KIND: str

    def _settings(self) -> dict[str, Any]:
        """Return the constructor's other arguments."""
        return {"basis": self._basis}

    @abstractmethod
    def _fresh_law(self) -> Any:
        """Return the law's state before any trial: an array, or named tuples of numbers and arrays."""

    @abstractmethod
    def _wanted(self, law: Any, ends: tuple[float, float]) -> Array:
        """Return the coefficients that the law would play if there were no limits."""

    @abstractmethod
    def _learn(
        self, law: Any, measured: Measurement, played: Input, ripple: float
    ) -> tuple[Any, dict[str, Any], Divergence | None]:
        """Return the law's next state, the fields of `Update` that it fills, and why it can get no further.

        ``ripple`` is the RMS with the standard tables, in m.
        """


def quiet_waveforms(learner: Learner, frequency: Frequency, limits: DriveLimits | None = None) -> Waveforms:
    """Return the tables for a use in which an unseen frequency is no cause for a warning."""
    return learner._input(frequency, limits).waveforms


def gauge_of(learner: Learner) -> Gauge:
    return learner._gauge
