"""Say what the recordings show, and what to record next."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..core import Actuator, DriveLimits, Waveforms
from ..core.drive import CHANNELS
from ..core.measure import MeasuredGains
from ..runs import nanometres
from .estimate import Estimate
from .rounds import Round

_ORIGINS = {"voltages": "the recorded voltages", "played": "--played", "standard": "standard (assumed)"}


def table_of(rounds: Sequence[Round]) -> list[dict[str, str]]:
    return [
        {
            "file": each.name,
            "Hz": f"{each.frequency:.4g}",
            "steps": f"{each.steps}" + f" (+{each.rejected} faulty)" * bool(each.rejected),
            "step (µm)": f"{each.step_length * 1e6:.4f}",
            "repeats (nm)": nanometres(each.repeating),
            "does not (nm)": nanometres(each.not_repeating),
            "tables": _ORIGINS[each.origin],
        }
        for each in rounds
    ]


def findings(rounds: Sequence[Round], found: Estimate, actuator: Actuator) -> Iterator[str]:
    """Describe the rounds at one speed."""
    best = min(rounds, key=lambda each: each.rms)
    share = best.repeating**2 / max(best.repeating**2 + best.not_repeating**2, 1e-60)
    yield (
        f"In {best.name}{', the best round,' * (len(rounds) > 1)} {nanometres(best.repeating)} nm RMS of the "
        f"ripple at {best.frequency:.4g} Hz repeats from step to step, which is {share:.0%} of its variance. "
        f"No tables can remove the other {nanometres(best.not_repeating)} nm."
    )
    yield (
        f"The step is {best.step_length / actuator.step_length - 1:+z.2%} off the wanted one, and the "
        f"shears' gain is {best.gain:.3g} m/V.{' The sensor counts down.' * (best.sensor_sign < 0)}"
    )
    if max(each.travel[0] for each in rounds) > min(each.travel[1] for each in rounds):
        yield (
            "The rounds cover different parts of the travel. A ripple that changes along it cannot be "
            "learned away, so record where the stage is to work."
        )
    if len(found.response.hertz):
        yield describe_response(found.response)
    if found.held_back > best.repeating / 20:
        yield f"{nanometres(found.held_back)} nm is left alone until the response is better known."


def describe_response(response: MeasuredGains) -> str:
    """Name the largest gain that exceeds 1 by three standard errors, since noise alone makes a peak."""
    hertz, gain, error = response
    measured = f"The changes of tables measure the response at {len(hertz)} harmonics, to {hertz[-1]:.0f} Hz."
    amplified = np.abs(gain) * (np.abs(gain) - 3 * error > 1)
    if not amplified.any():
        return f"{measured} No gain is clearly above 1."
    peak = int(amplified.argmax())
    return f"{measured} The largest clear gain is {amplified[peak]:.2g}, at {hertz[peak]:.0f} Hz."


def spans(waveforms: Waveforms, limits: DriveLimits | None) -> str:
    volts = limits.to_terminals(waveforms.tables) if limits else waveforms.tables
    names = limits.terminals if limits else CHANNELS
    return ", ".join(
        f"{name} {row.min():z.1f} to {row.max():z.1f} V" for name, row in zip(names, volts, strict=True)
    )


def next_recording(rounds: Sequence[Round], frequency: float, constrained: bool) -> str:
    best = min(rounds, key=lambda each: each.rms)
    lower = "The drive limits hold the correction back; try a lower slope or frequency. " * constrained
    if best.rms < best.not_repeating / 2:
        return f"{lower}What repeats is small beside what does not, so another round would gain little."
    how = "" if best.origin == "voltages" else ", and name each one's tables with --played"
    return (
        f"{lower}Next, play these tables and record about 20 steps at {frequency:g} Hz over the same part of "
        f"the travel. Then give all of the recordings together{how}."
    )
