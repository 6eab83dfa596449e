"""Measure the shear gain, the stage's response, and the sensor's sign, delay and noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...values import TWO_PI
from ..drive import Actuator
from .gauge import Gauge, Measurement
from .modal import MeasuredGains, Model, fit_response
from .probe import Pair, Probe, fit_lag
from .vibration import VIBRATION_BAND

_LONGEST_LAG = 0.25  # of a step
# A multisine has every harmonic up to about 40, then one each 2.5% up to this, if the samples resolve it.
_HIGHEST = 240
# It changes the speed by this share, RMS, and no harmonic of it is more than these shares of a step and of
# the ripple. Even a mode that amplifies one 50 times then adds little to the ripple.
_SPEED, _OF_STEP, _OF_RIPPLE = 0.35, 5e-4, 0.013
# With mass, probing walks at down to this share of its frequency, so that the harmonics lie close in Hz.
_SLOWEST = 0.55
# The shortest and the longest run-up of a probe with mass, in s.
_RUN_UP = 0.15, 0.6
# Gains with a larger standard error than this could hide a resonance, so they are measured for longer.
_CLEAR = 0.8
# So are they if one misses a gain and a delay by this many standard errors, and by this much.
_STANDS_OUT, _MISSES = 3.7, 0.2


@dataclass(frozen=True)
class Identification:
    """What probing found.

    Attributes
    ----------
    actuator
        The actuator that was given, with the measured h0, response, sensor sign and delay: ready for a
        learner.
    noise
        Sensor noise in m RMS.
    h0_error, delay_error
        Standard errors, in m/V and s.
    uid
        The run that holds the probing steps.
    """

    actuator: Actuator
    noise: float
    h0_error: float
    delay_error: float
    uid: str | None = None

    @property
    def h0(self) -> float:
        return self.actuator.h0

    @property
    def sign(self) -> int:
        return self.actuator.sensor_sign

    @property
    def delay(self) -> float:
        return self.actuator.delay


class Probing:
    """An identification under way: play each `next` probe, `add` what was measured, and take the `result`.

    One standard step and a pair with a faint multisine show whether the stage is more than a gain and a
    delay. If not, stronger pairs on two low harmonics measure those closely. If so, pairs of longer trials
    measure the response in steady walking, back and forth at several speeds. So they do if the sensor is too
    noisy to tell, or if one gain stands out.

    Attributes
    ----------
    actuator, gauge
        What to make and to measure each trial with. They know no delay, response or sensor sign.
    fewest_trials, longest
        How many trials it takes at least, and how many seconds one lasts at most.
    """

    def __init__(self, actuator: Actuator, frequency: float, repeats: int) -> None:
        self.actuator = replace(actuator, delay=0.0, sensor_sign=1, response=None)
        self.frequency, self.repeats = frequency, max(repeats, 2)
        self.fewest_trials, self.longest = 1 + 2 * self.repeats, _RUN_UP[1] + 3 / abs(_SLOWEST * frequency)
        self.gauge = Gauge(self.actuator)
        self._taken: list[tuple[Probe, Measurement]] = []
        self._model: Model | None = None
        self._long_pairs, self._steps = 0, 2  # how many pairs measure the response, and their trials' steps

    def strongest(self, sample_rate: float) -> list[Probe]:
        """Return probes as strong as any that it will ask for, to check against the drive's limits."""
        probes = [
            self._strong(self.frequency, 0),
            self._multisine(self.frequency, sample_rate, 0, math.inf),
        ]
        return [probe._replace(volts=sign * probe.volts) for probe in probes for sign in (1, -1)]

    def next(self, sample_rate: float, most_steps: Callable[[float], int]) -> Probe | None:
        """Return the next trial, of at most ``most_steps(frequency)`` steps, or None if all are taken."""
        if not self._taken:
            return Probe(self.frequency, np.ones(0), np.zeros(0, complex))
        count, unpaired = divmod(len(self._taken) - 1, 2)
        if unpaired:
            return self._taken[-1][0]._replace(volts=-self._taken[-1][0].volts)
        standard = self._taken[0][1]
        if not self._model:
            return self._multisine(
                self.frequency, sample_rate, count, standard.spectrum.ripple / self._gain / 2
            )
        sign = -1 if count % 2 == 0 else 1
        if count > self._long_pairs:
            done = self._has_mass or count >= self._long_pairs + self.repeats
            return None if done else self._strong(sign * self.frequency, int(count > 1))
        # The golden ratio keeps the speeds apart, however many there are.
        frequency = sign * self.frequency * _SLOWEST ** ((count - 1) * 0.618034 % 1)
        if (most := most_steps(frequency)) < 3 and self._has_mass:
            raise ValueError(
                f"the stage has {self._model.response}. Measuring that takes trials of three steps at "
                f"{abs(frequency):.3g} Hz, longer than the devices can walk or capture; "
                "probe at a higher frequency"
            )
        seconds = np.clip(self._model.response.settling_time(frequency), *_RUN_UP)
        run_up = max(min(math.ceil(seconds * abs(frequency)), most - 2), 0)
        probe = self._multisine(frequency, sample_rate, count, standard.spectrum.ripple / self._gain)
        return probe._replace(steps=max(min(self._steps, most - run_up), 1), run_up=run_up)

    def add(self, probe: Probe, measurement: Measurement) -> None:
        self._taken.append((probe, measurement))
        pairs = self._pairs
        if len(self._taken) == 3:
            self._model = self._fit(pairs, most_terms=2)
            gains = self._gains(pairs)
            noisiness = float(np.median(gains.error)) / _CLEAR
            unclear = noisiness > 1 or _stands_out(gains, self._model)
            self._long_pairs = 2 * self.repeats if self._has_mass or unclear else 0
            self._steps = max(math.ceil(2 * noisiness**2), 2)
        elif len(self._taken) % 2 and self._long_pairs and len(pairs) in (2, self._long_pairs + 1):
            self._model = self._fit(pairs[1:])  # the first pair began from rest

    def result(self) -> Identification:
        """Return what was found, or raise ValueError if the sensor's response cannot be told from noise."""
        assert self._model is not None
        gain, gain_error, delay, delay_error, response = self._model
        h0, h0_error = (value * self._gain * self.actuator.h0 for value in (gain, gain_error))
        if not self._has_mass:
            short = self._pairs[:1] + self._pairs[self._long_pairs + 1 :]
            lag = fit_lag(short, self.gauge.space, delay)
            # Vibration spoils the strong probe's slow harmonics, and hardly the multisine's fast ones.
            if lag.match > 0.5 and lag.h0_error < h0_error:
                h0, h0_error, delay, delay_error, _ = lag
        if h0 < 10 * h0_error:
            raise ValueError(f"the sensor's response to the probe cannot be made out: {self._obstacle()}")
        first = self._taken[0][1]
        delay = delay if delay > (0 if response.terms else 3 * delay_error + 1e-7) else 0.0
        return Identification(
            actuator=replace(
                self.actuator, h0=h0, sensor_sign=first.capture.sign, delay=delay, response=response
            ),
            noise=float(np.median([measurement.result.noise for _, measurement in self._taken])),
            h0_error=h0_error,
            delay_error=delay_error,
        )

    def _obstacle(self) -> str:
        """Say what hides the probe. A pair's mean repeats the standard step's ripple, but no vibration."""
        trials = [trial for _, trial in self._taken]
        standard, plus, minus = (trial.fit.coefficients for trial in trials[:3])
        noise = float(np.median([trial.result.noise for trial in trials]))
        changing = float(np.linalg.norm((plus + minus) / 2 - standard))
        if (moving := max(changing, *(trial.fit.residual for trial in trials))) > 3 * noise:
            return (
                f"about {moving:.2g} m RMS of vibration does not repeat from step to step; isolate the "
                "stage, or switch off pumps and fans"
            )
        longest = _LONGEST_LAG / abs(self.frequency)
        return f"the noise is too high, or the delay is past {longest:g} s; probe at a lower frequency"

    @property
    def _has_mass(self) -> bool:
        return bool(self._model and self._model.response.terms)

    @property
    def _gain(self) -> float:
        """The true gain over the guess, roughly: as the standard step's length showed it."""
        return self._taken[0][1].result.step_length / self.actuator.step_length

    @property
    def _pairs(self) -> list[Pair]:
        halves = zip(self._taken[1::2], self._taken[2::2], strict=False)
        return [
            Pair(probe.as_played(self.actuator.table_size), plus, minus)
            for (probe, plus), (_, minus) in halves
        ]

    def _gains(self, pairs: list[Pair]) -> MeasuredGains:
        gains = (pair.gains(self.gauge.space, self._gain * self.actuator.h0) for pair in pairs)
        return MeasuredGains(*map(np.concatenate, zip(*gains, strict=True)))

    def _fit(self, pairs: list[Pair], **options: int) -> Model:
        return fit_response(self._gains(pairs), _LONGEST_LAG / abs(self.frequency), **options)

    def _multisine(self, frequency: float, rate: float, seed: int, ripple: float) -> Probe:
        actuator = self.actuator
        highest = min(_HIGHEST, 0.45 * rate / abs(frequency), actuator.table_size / 4)
        orders = np.unique(np.exp(np.arange(0, math.log(highest), 0.025)).round())
        largest = np.clip(_OF_RIPPLE * ripple / actuator.step_length, _OF_STEP / 10, _OF_STEP) * TWO_PI
        radians = np.minimum(_SPEED * math.sqrt(2 / len(orders)) / orders, largest)
        phases = np.exp(1j * np.random.default_rng(seed).uniform(0, TWO_PI, len(orders)))
        return Probe(frequency, orders, radians * phases * actuator.slope / actuator.h0)

    def _strong(self, frequency: float, run_up: int) -> Probe:
        """Return a probe of about 1% of a step. It changes the speed by 40% at most, so no shear reverses."""
        orders = np.array([2.0, 3.0])
        return Probe(
            frequency, orders, -0.2j * self.actuator.slope / self.actuator.h0 / orders, run_up=run_up
        )


def _stands_out(gains: MeasuredGains, model: Model) -> bool:
    """Tell whether there may be a weak, narrow mode. It reaches too few harmonics of a pair to be fitted."""
    miss = np.abs(gains.gain - model.gain * np.exp(-1j * TWO_PI * gains.hertz * model.delay))
    return bool((miss > np.maximum(_STANDS_OUT * gains.error, _MISSES))[gains.hertz > VIBRATION_BAND].any())
