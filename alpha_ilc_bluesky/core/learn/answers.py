"""Try each harmonic gently, and see how it answers, before trusting it.

A harmonic's error, divided by the gain that the actuator promises, should fall by as much as its input rises.
Its *answer* is the ratio of the two: 1 if the promise holds, up to 50 on a resonance that nobody measured,
and negative beyond one. Arrays run over `ORDERS`, and are in volts.
"""

import math
from typing import NamedTuple

import numpy as np

from ...values import Array, Complex, Mask
from ..measure import ORDERS, ROOM

#: The most that a resonance is taken to amplify: that of a mode with 1% damping.
LOUDEST = 50.0
#: A harmonic that the stage passes less of than this moves it too little to matter, or to be measured.
FAINT = 0.1

# Two answers agree if they differ by less than this share, beyond their noise.
_ALIKE = 0.35
# A change of input shows an answer once it is this many times the noise.
_TELLING = 4.0
# The share by which the ripple may change with ln f.
_RATE = 0.3
# Hysteresis and ringing leak this share of all change of input into harmonic k, divided by k.
_LEAK = 0.1
# An answer this loud is a resonance, if it moves the stage by this share of its ripple.
_LOUD, _MOVES = 2.5, 0.1
# Above this many Hz little is lost by leaving a resonance alone, so an answer of this many noises is enough.
_HIGH, _SMALL = 1000.0, 3.5
# A known response is given up for an answer this many times its noise, and this share of the ripple.
_CERTAIN, _FELT = 4.0, 0.004
# An error below this share of the input that left it is a small correction to something that works.
_TRIMMING = 0.3

UNTRIED, ODD, SURE = 0.0, 1.0, 2.0


class Reading(NamedTuple):
    """One trial's harmonics: its input, its error over the promised gain, and that error's variance.

    ``white`` is the part of the variance that is the sensor's own.
    """

    input: Complex
    error: Complex
    variance: Array
    white: Array

    @property
    def ideal(self) -> Complex:
        """The input that would have left no error, if the promise holds."""
        return self.input + self.error


class Advice(NamedTuple):
    """What to make of each harmonic of a trial."""

    change: Complex  # the change of input that would remove its error
    variance: Array  # of that; infinite where the harmonic is dropped
    untrusted: Mask  # whether it must not be believed yet
    step: Complex  # the change that is safe to try meanwhile
    misled: Mask  # whether it has just turned out to answer otherwise than promised
    worsened: Mask  # whether its error has just grown, on a promise that is not proven
    resonance: float  # the lowest Hz at which the stage has just answered loudly, or 0


class Answers(NamedTuple):
    """How each harmonic has answered at the latest speed in one direction."""

    frequency: float
    ratio: Complex
    standing: Array  # UNTRIED, ODD after one answer that was not as expected, or SURE after one that was
    jitter: Array  # the variance of errors that no input explains
    earlier: Reading  # what the next trial is compared with

    @classmethod
    def untried(cls) -> "Answers":
        real, both = np.zeros(len(ORDERS)), np.zeros(len(ORDERS), complex)
        return cls(0.0, both + 1, real, real, Reading(both, both, real, real))

    def at(self, frequency: float, other_way: "Answers") -> tuple[Complex, Array]:
        """Return the ratios and standings that are known to hold at a frequency."""
        if _same(frequency, self.frequency):
            return self.ratio, self.standing
        known = other_way if _same(frequency, -other_way.frequency) else self.untried()
        return known.ratio.conj(), known.standing

    def noting(self, frequency: float, now: Reading, other_way: "Answers") -> "Answers":
        """Keep a trial to compare the next with, and conclude nothing from it."""
        seen = Reading(*(np.where(np.isfinite(now.variance), values, 0) for values in now))
        return Answers(frequency, *self.at(frequency, other_way), self.jitter, seen)

    def after(self, frequency: float, now: Reading, other_way: "Answers") -> "Answers":
        """Take in a trial."""
        (ratio, standing), stayed = self.at(frequency, other_way), _same(frequency, self.frequency)
        rise, fall, noise = self._compared(frequency, now)
        size = np.maximum(np.abs(rise), 1e-30)
        told = size > _TELLING * noise
        answer = np.where(told, fall * rise.conj() / size**2, ratio)

        def agrees(expected: Complex | float) -> Mask:
            return told & (np.abs(answer - expected) < _ALIKE * np.abs(expected) + 2 * noise / size)

        promised, repeated = agrees(1.0), agrees(ratio)
        # One surprise may be a knock or a change of speed: it ends trust, but is no answer to go by.
        surprise = told & ~promised & ~repeated & stayed
        erratic, odd = surprise & (standing == ODD), surprise & (standing == UNTRIED)

        unexplained, quiet = np.abs(fall - ratio * rise) ** 2 / 2, np.isfinite(noise) & ~told & stayed
        excess = np.minimum(unexplained, 4 * noise**2) - 2 * np.where(quiet, now.variance, 0.0)
        jitter = np.where(quiet, np.maximum(0.8 * self.jitter + 0.2 * excess, 0.0), self.jitter)
        # Small changes add up against an older trial, until they tell something.
        fresh = np.isfinite(now.variance) & (~quiet | (np.abs(fall) > _TELLING * noise))
        return Answers(
            frequency,
            ratio=np.where(promised | erratic, 1.0, np.where(repeated | odd, answer, ratio)),
            standing=np.where(
                promised | repeated, SURE, np.where(surprise, np.where(odd, ODD, UNTRIED), standing)
            ),
            jitter=np.where(erratic, unexplained, jitter),
            earlier=Reading(
                *(np.where(fresh, new, old * stayed) for new, old in zip(now, self.earlier, strict=True))
            ),
        )

    def advice(
        self, before: "Answers", now: Reading, estimate: Complex, ripple: float, stiff: float
    ) -> Advice:
        """Say what to make of the trial that led from ``before`` to these answers.

        ``estimate`` is the input believed ideal so far, ``ripple`` the unlearned RMS, and ``stiff`` the Hz
        below which the promise needs no proof.
        """
        hertz = abs(self.frequency) * ORDERS
        ratio, odd = np.where(ORDERS, self.ratio, 1.0), (self.standing == ODD) & (ORDERS > 0)
        usable = np.isfinite(now.variance) & (odd | (np.abs(ratio) > FAINT))
        ratio = np.where(np.abs(ratio) > FAINT, ratio, FAINT)
        change, variance = now.error / ratio, np.where(usable, now.variance, np.inf) / np.abs(ratio) ** 2

        # A first try is just large enough to tell, and harmless even on a resonance.
        gentle = np.minimum(1.3 * _TELLING * np.sqrt(2 * (now.white + self.jitter)), 2 * ripple / LOUDEST)
        news = np.minimum(np.abs(now.input + change - estimate), np.abs(change))
        harmless = (news <= np.maximum(gentle, _TRIMMING * np.abs(now.input))) | (news**2 < 9 * now.white)
        untrusted = usable & (odd | ~(harmless | (self.standing == SURE) | (hertz <= stiff)))

        # A try that told nothing for sure still bounds the answer, so the next may be bolder.
        rise, fall, noise = before._compared(self.frequency, now)
        loudest = np.maximum((np.abs(fall) + 2 * noise) / np.maximum(np.abs(rise), 1e-30), 1)
        bold = np.maximum(1.5 * np.abs(now.error), ripple / 4) / loudest
        doubted = odd | (before.standing == ODD) | (np.abs(fall) > _LOUD * np.abs(rise) + 3 * noise)
        reach = np.where(doubted, gentle * (1 + 2 * odd), np.maximum(bold, gentle))
        step = np.clip(np.abs(change), odd * gentle, np.where(ORDERS, reach, np.inf)) * np.exp(
            1j * np.angle(change)
        )

        beyond = np.where(np.isfinite(noise) & (ORDERS > 0), np.abs(fall) - _LOUD * np.abs(rise), 0.0)
        loud = (beyond > 0) & (np.abs(fall) > _MOVES * ripple) & (np.abs(rise) ** 2 > 9 * now.white)
        knocked = beyond[hertz <= ROOM].max() > _MOVES * ripple  # no resonance reaches down there
        may_ring = (hertz > ROOM) & _same(self.frequency, before.frequency) & ~knocked
        grown = may_ring & (np.abs(now.error) > np.abs(before.earlier.error))
        grown &= np.abs(fall) < 2 * LOUDEST * np.abs(rise)  # more than any resonance could do is a knock
        loud = (loud & may_ring) | (grown & (hertz > _HIGH) & (beyond > _SMALL * noise))
        misled = usable & (before.standing == ODD) & (self.standing == SURE)
        worsened = grown & (self.standing != SURE) & (np.abs(now.error) > _TELLING * np.sqrt(now.variance))
        return Advice(change, variance, untrusted, step, misled, worsened, float(hertz[loud.argmax()]))

    def contradiction(
        self, frequency: float, now: Reading, promised: Array, ripple: float, lowest: float
    ) -> float:
        """Return the Hz above ``lowest`` at which an error has just grown as only on a resonance, or 0.

        A knock or a change of gain would show most in the slow harmonics, and hum keeps its size.
        """
        rise, fall, noise = self._compared(frequency, now)
        # A harmonic that happens to be small at one speed need not be at the next.
        noise = np.hypot(noise, self.drift(frequency) * ripple / (2 * np.maximum(ORDERS, 1)))
        # Where little gain is promised, an ordinary answer only looks loud.
        beyond = np.clip(promised, FAINT, 1) * (np.abs(fall - rise) - _CERTAIN * noise) - 1.5 * np.abs(rise)
        worst = int(beyond[1:].argmax()) + 1
        hertz, grown = abs(frequency) * worst, abs(now.error[worst]) - abs(self.earlier.error[worst])
        telling = beyond[worst] > 0 and grown > max(_FELT * ripple, abs(rise[worst]))
        return hertz if telling and hertz > max(lowest, ROOM) else 0.0

    def drift(self, frequency: float) -> float:
        """Return the share by which the ripple may differ at another frequency."""
        return _RATE * abs(math.log(frequency / (self.frequency or frequency)))

    def _compared(self, frequency: float, now: Reading) -> tuple[Complex, Complex, Array]:
        """Return how far each input has risen and each error has fallen, and the noise in the latter."""
        then = self.earlier
        rise, fall = now.input - then.input, then.error - now.error
        rate = self.drift(frequency) * np.abs(now.ideal)
        leak = _LEAK * np.linalg.norm(rise[1:]) / np.maximum(ORDERS, 5)
        variance = now.variance + then.variance + 2 * self.jitter + rate**2 + leak**2
        return rise, fall, np.sqrt(np.where(then.variance > 0, variance, np.inf))


def _same(frequency: float, other: float) -> bool:
    return abs(frequency - other) <= 1e-3 * abs(frequency)
