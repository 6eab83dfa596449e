"""Stop learning that makes the stage shake, or its error grow, and say why."""

import math
from typing import NamedTuple

import numpy as np

from ...values import Array, Complex, frozen
from ..drive import Actuator
from ..measure import ORDERS, ROOM, Measurement, gains
from .answers import LOUDEST
from .growth import Growth

# The stage shakes once its ripple, or a harmonic that matters, is this many times what it was unlearned.
_SHAKES = 2.2
# A harmonic matters once its RMS is this share of the whole unlearned ripple.
_MATTERS = 0.35
# An error below this share of a step is rounding.
_NEGLIGIBLE = 1e-7

_NOTHING = np.zeros(len(ORDERS), complex)
# The share of each harmonic (a column) that a change may pass on to each other one.
_DEALT = np.minimum(ORDERS[1:] / ORDERS[1:, None], 1) ** 2


class Look(NamedTuple):
    """One trial as the guard sees it: the harmonics of its input, times h0, and of its error, in m.

    The known response is taken out of the error where it amplifies.
    """

    frequency: float = 0.0
    rms: float = 0.0
    samples: int = 0
    input: Complex = _NOTHING
    error: Complex = _NOTHING
    noise: Array = frozen(_NOTHING.real)

    @classmethod
    def at(cls, measured: Measurement, played: Complex, actuator: Actuator) -> "Look":
        ends, result, seen = measured.capture.ramp, measured.result, measured.spectrum
        gain = gains(actuator.response, ends)[0]
        weight = np.isfinite(seen.variance) * np.exp(-1j * np.angle(gain)) / np.maximum(np.abs(gain), 1)
        rms = max(result.rms_samples, _NEGLIGIBLE * actuator.step_length)
        # Above the room's vibration, what does not repeat is ringing, and must not hide a resonance.
        variance = np.where(abs(ends[0]) * ORDERS > ROOM, seen.least, seen.variance)
        noise = np.sqrt(np.where(weight, variance, 0.0)) * np.abs(weight)
        return cls(sum(ends) / 2, rms, result.n_used, actuator.h0 * played, seen.values * weight, noise)


class Trouble(NamedTuple):
    """What went wrong, the harmonic that shows it most, and the likeliest cause."""

    what: str
    hertz: float
    cause: str

    def message(self, actuator: Actuator, kept: str) -> str:
        where = f"near {self.hertz:.0f} Hz"
        why = {
            "resonance": f"The stage seems to resonate {where}",
            "delay": f"The stage answers too late {where}, as with a sensor's delay or beyond a resonance",
            "gain": "The stage moves much further than h0 says",
        }[self.cause]
        again = " again, in case the stage has changed" if actuator.response else ""
        return (
            f"learning diverges: {self.what}. {why}. The learner {kept}. "
            f"Run identify_actuator{again}: it measures h0, the delay and the resonances. Make a new learner "
            "from its actuator, or use a smaller basis"
        )


class Guard(NamedTuple):
    """What the guard remembers."""

    growth: Growth = Growth()
    unlearned: Array = frozen(_NOTHING.real)  # each harmonic's amplitude with the standard tables
    best: Look = Look()  # the trial with the least error
    last: Look = Look()
    shook: Look = Look()  # the last that made the stage shake

    @property
    def unlearned_ripple(self) -> float:
        return float(np.linalg.norm(self.unlearned[1:]) / math.sqrt(2))

    def after(
        self, look: Look, *, probing: bool, constrained: bool = False
    ) -> tuple["Guard", Trouble | None]:
        """Take in a trial, and tell whether learning must stop.

        A law that is ``probing`` makes harmonics grow on purpose, and deals with those that are small.
        Tables that were ``constrained`` by the drive's limits may buy a truer speed with more ripple.
        """
        traded = constrained and look.rms < max(way.first_rms for way in self.growth.ways)
        guard = self._replace(growth=self.growth.after(look.frequency, look.rms), last=look)
        if not self.unlearned.any():
            guard = guard._replace(unlearned=np.abs(look.error + look.input) + look.noise)
        elif not traded and self._shakes(look, probing):
            what = f"at {look.frequency:g} Hz the tables made the stage shake by {look.rms:.3g} m RMS"
            if constrained:
                what += ". They were at the drive's limits, so a lower slope may help"
            return guard._replace(shook=look), guard._trouble(what, look)
        if not self.best.rms or look.rms < self.best.rms:
            # The first trial may have been on a resonance; one with less error shows the ripple better.
            unlearned = np.minimum(guard.unlearned, 2 * np.abs(look.error + look.input) + look.noise)
            return guard._replace(best=look, unlearned=unlearned), None
        if (grown_from := guard.growth.grown_from(look.samples)) is not None:
            what = f"the error at {look.frequency:g} Hz grew from {grown_from:.3g} to {look.rms:.3g} m RMS"
            return guard, guard._trouble(what, look)
        return guard, None

    def objection(self, proposed: Complex) -> Trouble | None:
        """Refuse an input whose worst harmonic is like the one that made the stage shake."""
        if not (shook := self.shook).rms:
            return None
        worst = self._worst(shook)
        if abs(proposed - shook.input)[worst] >= abs(shook.input - self.best.input)[worst] / 2:
            return None
        what = f"the next tables are like those that shook the stage at {shook.frequency:g} Hz"
        return self._trouble(what, shook)

    def restarted(self) -> "Guard":
        return self._replace(growth=Growth())

    def beginning_with(self, look: Look) -> "Guard":
        """Forget the ripple that there was before this trial."""
        return Guard(shook=self.shook).after(look, probing=True)[0]

    def _shakes(self, look: Look, probing: bool) -> bool:
        # A knock is not the tables' doing, and going back to the best ones would not help. It shows in slow
        # harmonics as a correction that no longer fits, and in others as an error that no input explains.
        slow, last = abs(look.frequency) * ORDERS <= ROOM, self.last
        size = np.minimum(np.abs(look.error), np.where(slow, np.abs(look.error + look.input), np.inf))
        size = np.maximum(size - 3 * look.noise, 0.0)[1:]
        size *= size < 2 * LOUDEST * np.abs(look.input - self.best.input)[1:]
        # Another direction, or a knock, deals the ripple out anew, more to low harmonics than to high.
        orders, ripple = ORDERS[1:], self.unlearned_ripple * math.sqrt(2)
        usual = (self.unlearned[1:] * _DEALT).max(axis=1)
        usual = np.maximum(usual, 1.5 * ripple / orders)
        if np.linalg.norm(size) > _SHAKES * ripple:
            return True
        if probing:
            return bool((size > np.maximum(_SHAKES * usual, ripple)).any())
        # A short walk from rest shows only the beginning of a resonance, so growth counts early.
        pushed = np.abs(look.input - last.input)[1:] > size / (2 * LOUDEST)
        grown = pushed & (size > 1.3 * np.abs(last.error[1:])) & (last.frequency == look.frequency)
        most = np.maximum(np.where(grown, 1, _SHAKES) * usual, np.where(grown, 0.5, 1) * _MATTERS * ripple)
        return bool((size > most).any())

    def _worst(self, look: Look) -> int:
        """Return the harmonic that has grown most. Slow ones count less, as fast ones leak into them."""
        grown = np.abs(look.error) - np.abs(self.best.error)
        return int(np.argmax(np.where(abs(look.frequency) * ORDERS > ROOM, grown, grown / 4)[1:])) + 1

    def _trouble(self, what: str, look: Look) -> Trouble:
        worst, rise, fall = self._worst(look), look.input - self.best.input, self.best.error - look.error
        # A delay turns a harmonic's answer but keeps its size. A wrong gain scales every answer alike.
        answer = fall[worst] / (rise[worst] or 1e-30)
        alike = np.linalg.norm(fall - answer.real * rise) < 0.3 * np.linalg.norm(fall)
        hertz = worst * abs(look.frequency)
        if alike and 1 < answer.real < 5:
            return Trouble(what, hertz, "gain")
        return Trouble(what, hertz, "resonance" if abs(answer) > 1.6 and hertz > ROOM else "delay")
