"""The frequency response of a stage with mass."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...values import TWO_PI, Array, Complex, finite, pair, positive, set_fields

MOST_TERMS = 32
_MOST_ERRORS = 2000

# A term with more damping than this does not ring: it is a lag, such as an amplifier's.
_RINGS = 0.3
# Ringing has died once it is below this share of a step.
_QUIET = 1e-4


class Mode(NamedTuple):
    """One term of a response: (share + skew·s) / (1 + 2·damping·s + s²), with s = i·hertz/frequency."""

    frequency: float
    damping: float
    share: float
    skew: float = 0.0


@dataclass(frozen=True, repr=False)
class Response:
    """The motion that the sensor shows per motion asked for, against frequency, without `Actuator.delay`.

    Call it with frequencies in Hz for the complex gain, which is 1 at 0 Hz. `identify_actuator` measures it.

    Parameters
    ----------
    terms
        Each a `Mode`, or its ``(frequency, damping, share)``. What share they leave goes straight through.
    band
        The highest frequency at which it is known, in Hz.
    doubts
        Pairs of a frequency and the gain's standard error there, in rising order.
    """

    terms: tuple[Mode, ...] = ()
    _: KW_ONLY
    band: float = 5e3
    doubts: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        if len(self.terms) > MOST_TERMS or len(self.doubts) > _MOST_ERRORS:
            raise ValueError(
                f"a response holds at most {MOST_TERMS} terms and {_MOST_ERRORS} standard errors"
            )
        doubts = sorted(pair("each of doubts", entry) for entry in self.doubts)
        terms = sorted(map(_checked, self.terms))
        set_fields(self, terms=tuple(terms), band=positive("band", self.band), doubts=tuple(doubts))

    @classmethod
    def from_modes(cls, modes: Iterable[Sequence[float]]) -> "Response":
        """Return the response of modes given as ``(frequency in Hz, damping, share)``."""
        return cls(tuple(map(_checked, modes)))

    def __call__(self, hertz: ArrayLike) -> Complex:
        frequency, damping, share, skew = np.reshape(self.terms, (-1, 4)).T
        s = 1j * np.divide.outer(hertz, frequency)
        return 1 + ((share + skew * s) / (1 + s * (2 * damping + s)) - share).sum(axis=-1)

    def __repr__(self) -> str:
        return f"<Response: {self}>"

    def __str__(self) -> str:
        modes = [f"{mode.frequency:.0f} Hz ({mode.damping:.1%} damping)" for mode in self.modes]
        return f"resonances at {', '.join(modes)}" if modes else f"no resonance up to {self.band:.0f} Hz"

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The terms that ring, from the lowest frequency up."""
        return tuple(term for term in self.terms if term.damping < _RINGS and term.frequency <= self.band)

    def error(self, hertz: ArrayLike) -> Array:
        """Return the standard error of the gain; infinite past the band."""
        hertz = np.abs(hertz)
        known = np.interp(hertz, *np.transpose(self.doubts)) if self.doubts else 0.0
        return np.where(hertz <= self.band, known, np.inf)

    def settling_time(self, frequency: float) -> float:
        """Return the seconds that ringing lasts after starting or stopping at this many steps a second."""
        times = [0.0]
        for term in self.terms:
            omega, damping = TWO_PI * term.frequency, term.damping
            rate = omega * (damping if damping < 1 else 1 / (damping + math.sqrt(damping**2 - 1)))
            steps = abs(frequency) * math.hypot(term.share, term.skew) / omega * max(1, 2 * damping)
            times.append(math.log(max(steps / _QUIET, 1)) / rate)
        return max(times)


def as_response(response: Any) -> Response | None:
    """Return a response, given as one or as its fields."""
    if isinstance(response, Mapping):
        return Response(**response)
    if not isinstance(response, Response | None):
        raise ValueError(f"response is {response!r}; give the one that identify_actuator measured, or None")
    return response


def _checked(term: Any) -> Mode:
    if not isinstance(term, Sequence | np.ndarray) or len(term) not in (3, 4):
        raise ValueError(f"a mode is {term!r}; give (frequency in Hz, damping, share)")
    frequency, damping, *shares = term
    return Mode(
        positive("a mode's frequency", frequency),
        positive("a mode's damping", damping),
        *(finite("a mode's share", share) for share in shares),
    )
