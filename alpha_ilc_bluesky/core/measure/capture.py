"""Find the faults in a capture before it can become a waveform."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter

from ...values import MAX_SAMPLES, TWO_PI, Array, Mask, positive
from ..drive import Actuator, frequency_along
from ..errors import CaptureError, TravelError

FEWEST_SAMPLES = 10
MAX_BAD_FRACTION = 0.1

_STUCK_RUN = 8
_PREDICTORS, _MOST_WINDOWS = 12, 4000


@dataclass(frozen=True)
class CheckedCapture:
    """The sound samples of a capture.

    ``alpha`` is corrected for the known delay, and ``ramp`` is the frequency at its two ends. ``travel`` is
    the position less its first sample, times the sensor's sign. ``dropped`` says what was left out.
    """

    alpha: Array
    travel: Array
    noise: float
    dropped: str
    ramp: tuple[float, float]

    @property
    def sign(self) -> int:
        """1 if the travel went the way of the angle, else −1."""
        return 1 if self.travel[-1] * (self.alpha[-1] - self.alpha[0]) >= 0 else -1


def clean(
    angles: ArrayLike,
    positions: ArrayLike,
    ramp: tuple[float, float],
    actuator: Actuator,
    steepest: float = 0.0,
    run_up: float = 0,
) -> CheckedCapture:
    """Leave out isolated bad samples, and raise CaptureError for any other fault.

    ``steepest`` is the most that the played correction changes the speed by, in m/rad. The first ``run_up``
    steps are left out, unchecked.
    """
    alpha, position = np.asarray(angles, dtype=float), np.asarray(positions, dtype=float)
    if alpha.ndim != 1 or alpha.shape != position.shape:
        raise CaptureError(f"the angles have shape {alpha.shape} but the positions {position.shape}")
    if len(alpha) > MAX_SAMPLES:
        raise CaptureError(f"{len(alpha)} samples are past the limit of {MAX_SAMPLES}; lower the sample rate")
    if not len(alpha):
        raise CaptureError("the capture is empty")
    if positive("run_up", run_up, or_zero=True):
        alpha, position, ramp = _after_run_up(alpha, position, ramp, run_up)
    dropped: list[str] = []

    def keep(good: Mask, what: str, isolated: bool = True) -> None:
        nonlocal alpha, position
        if bad := len(good) - np.count_nonzero(good):
            dropped.append(f"{bad} of {len(good)} samples are {what}")
            if len(good) - bad < FEWEST_SAMPLES or (isolated and bad > MAX_BAD_FRACTION * len(good)):
                raise CaptureError(dropped[-1])
            alpha, position = alpha[good], position[good]

    if not (np.isfinite(alpha).all() and np.isfinite(position).all() and position[-1]):
        keep(_before_tail(np.isfinite(alpha) | np.isfinite(position)), "NaN padding", isolated=False)
        keep(_before_tail(position != 0), "a zero-filled tail", isolated=False)
        keep(np.isfinite(alpha) & np.isfinite(position), "NaN or infinite")
    if len(alpha) < FEWEST_SAMPLES:
        raise CaptureError(f"the capture is short: {len(alpha)} samples")
    if (backward := np.sign(ramp[0]) * (alpha[1:] - alpha[:-1]) < -1e-3).any():
        raise CaptureError(
            f"the times are out of order: sample {backward.argmax() + 1} goes back in a walk "
            f"at {ramp[0]:g} Hz"
        )
    if alpha[0] == alpha[-1]:
        raise CaptureError(f"the angles never advance from {alpha[0]:g} rad; are the times in seconds?")
    if actuator.delay:
        alpha, position = _undo_delay(alpha, position, ramp, actuator.delay)
    keep(_unstuck(alpha, position, actuator.slope), "repeats of a stuck value")

    noise, reach, jumps = _scatter(alpha, position, actuator, steepest)
    jumpy = np.abs(jumps).max() > reach / 2
    if jumpy and (surprises := _beyond_ringing(alpha, position, jumps)) is not None:
        if surprises.max() > max(reach, 12 * _middle(surprises)):
            raise CaptureError(
                f"the position jumps by about {surprises.max():.2g} m at angle "
                f"{alpha[surprises.argmax()] % TWO_PI:.2f} rad, which is no ringing; did the sensor lose a "
                "fringe or counts?"
            )
    elif jumpy:
        level = np.concatenate([[0.0], np.cumsum(jumps)])
        keep(np.abs(level - median_filter(level, 7, mode="mirror")) <= 0.6 * reach, "spikes")
        noise, reach, jumps = _scatter(alpha, position, actuator, steepest)
        spacing = np.abs(np.diff(alpha))
        excess = np.abs(jumps) / (reach * np.maximum(spacing / np.median(spacing[spacing > 0]), 1))
        if excess[worst := int(excess.argmax())] > 1:
            raise CaptureError(
                f"the position jumps by {jumps[worst]:.3g} m at angle {alpha[worst] % TWO_PI:.2f} rad, "
                "like an interferometer that lost a fringe (if the mover really does, set Actuator.max_jump)"
            )
    noise = max(noise, quantisation_noise(position))
    return CheckedCapture(
        alpha, actuator.sensor_sign * (position - position[0]), noise, "; ".join(dropped), ramp
    )


def check_travel(measured: float, wanted: float, tolerance: float) -> None:
    """Raise TravelError if a step had the wrong sign or the wrong order of magnitude."""
    ratio = measured / wanted
    if 1 / tolerance <= ratio <= tolerance:
        return
    causes = []
    if ratio < -1 / tolerance:
        causes.append("the sensor is reversed (change its sign, or Actuator.sensor_sign)")
    if abs(ratio) > tolerance:
        units = {3: "mm", 6: "µm", 9: "nm", 12: "pm"}.get(round(np.log10(abs(ratio))))
        causes.append(
            f"the sensor seems to give {units} where m are expected (change its scale)"
            if units
            else "check h0, the amplifier gain and the sensor's scale, which must give m"
        )
    elif abs(ratio) < 1 / tolerance:
        causes.append(
            "the mover barely moved: check for an end stop, the amplifiers, h0 and the sensor's scale"
        )
    raise TravelError(
        f"a step measured {measured:.3g} m where {wanted:.3g} m was wanted, {ratio:.3g} times as far: "
        + ", and ".join(causes)
    )


def quantisation_noise(position: Array) -> float:
    """Return the RMS rounding error of a reading that mostly repeats, as an encoder's does in a slow walk.

    Differences between samples miss that error, since most are zero. For any other reading, return 0.
    """
    repeats = position[1:][position[1:] == position[:-1]]
    quanta = np.diff(np.unique(repeats))
    return _middle(quanta) / math.sqrt(12) if quanta.size and 2 * len(repeats) > len(position) else 0.0


def _before_tail(good: Mask) -> Mask:
    """Mark every sample up to the last good one."""
    return np.logical_or.accumulate(good[::-1])[::-1]


def _after_run_up(
    alpha: Array, position: Array, ramp: tuple[float, float], run_up: float
) -> tuple[Array, Array, tuple[float, float]]:
    """Return the samples that follow the run-up, and the part of the ramp that they cover."""
    steps = np.abs(alpha - alpha[np.isfinite(alpha).argmax()]) / TWO_PI
    if not (beyond := steps >= run_up - 1e-9).any():
        raise CaptureError(f"the capture is short: it ends within the run-up of {run_up:g} steps")
    first = int(beyond.argmax())
    frequency = float(frequency_along(ramp, run_up / steps[beyond].max()))
    return alpha[first:], position[first:], (frequency, ramp[1])


def _undo_delay(
    alpha: Array, position: Array, ramp: tuple[float, float], delay: float
) -> tuple[Array, Array]:
    """Give each sample the angle that it really shows, less those that show the mover still at rest."""
    progress = (alpha - alpha[0]) / (alpha[-1] - alpha[0])
    shown = alpha - TWO_PI * delay * frequency_along(ramp, progress)
    moving = np.sign(ramp[0]) * (shown - (2 * alpha[0] - alpha[1])) > 1e-9
    if np.count_nonzero(moving) < FEWEST_SAMPLES:
        raise CaptureError(f"the capture ends before the delay of {delay:g} s has passed; is it in seconds?")
    return shown[moving], position[moving]


def _resolution(position: Array) -> float:
    """Return the smallest difference between readings, which bounds the sensor's quantum."""
    levels = np.diff(np.sort(position))
    return float(levels[levels > 0].min()) if levels.any() else 0.0


def _unstuck(alpha: Array, position: Array, slope: float) -> Mask:
    """Mark the samples outside runs of one value that the sensor's resolution cannot explain."""
    good = np.ones(len(alpha), dtype=bool)
    changes = position[1:] != position[:-1]
    if changes.all():
        return good
    edges = np.flatnonzero(np.concatenate([[True], changes, [True]]))
    first, length = edges[:-1], np.diff(edges)
    span = np.abs(alpha[edges[1:] - 1] - alpha[first])
    quantum, advance = _resolution(position), slope * abs(_middle(np.diff(alpha)))
    suspect = (length >= 3) & (slope * span > 30 * quantum)
    suspect[0] &= span[0] > 0.5  # a delayed sensor shows the mover at rest for a moment
    # Ripple that stalls the mover slows it first, and lets it go gradually. A freeze does neither.
    border = np.abs(np.diff(position, prepend=np.inf, append=np.inf))[edges]
    suspect &= np.maximum(border[:-1], border[1:]) > max(advance / 3, 1.5 * quantum)
    for start, count, angle in zip(first[suspect], length[suspect], span[suspect], strict=True):
        if count >= _STUCK_RUN and angle > 0.1:  # ripple can stall the mover for less than that
            raise CaptureError(
                f"the sensor is stuck at {position[start]:.9g} m for {count} samples "
                f"from angle {alpha[start] % TWO_PI:.2f} rad"
            )
        good[start + 1 : start + count] = False
    return good


def _scatter(
    alpha: Array, position: Array, actuator: Actuator, steepest: float
) -> tuple[float, float, Array]:
    """Return the noise, the largest jump that can be real, and each sample's jump from the local trend.

    Real ripple, however sharp, changes the speed by no more than about the speed itself. That, and not
    smoothness, is what tells it from a fault.
    """
    moves, spacing = position[1:] - position[:-1], alpha[1:] - alpha[:-1]
    speed = np.divide(moves, spacing, out=np.zeros_like(moves), where=spacing != 0)
    # Third differences of white noise have variance 20σ², and next to nothing of the ripple.
    typical, trend = _middle(spacing), _middle(speed)
    third = np.abs(np.diff(moves - trend * (spacing - typical), 2))
    third = third[third <= 4 * _middle(third) / 0.6745]
    noise = math.sqrt(third @ third / len(third) / 20)
    advance = max((actuator.slope + steepest) * abs(typical), abs(_middle(moves)))
    quantum = 0.0 if moves.all() else _resolution(position)
    reach = max(10 * max(noise, quantum / 2) + 2 * advance, actuator.max_jump or 0.0)
    if np.abs(jumps := moves - trend * spacing).max() > reach / 4:  # else no local trend can show a fault
        jumps = moves - median_filter(speed, 9, mode="mirror") * spacing
    return noise, reach, jumps


def _beyond_ringing(alpha: Array, position: Array, jumps: Array) -> Array | None:
    """If the jumps are a stage that rings, return what is left of each move beyond that; otherwise None.

    Ringing, however fast and large, is a few sinusoids, so each move follows from those before it, and from
    those after it. A spike or a lost fringe follows from nothing.
    """
    moves, order = np.diff(position), min(_PREDICTORS, len(position) // 10)
    spacing = np.diff(alpha)
    even = np.abs(spacing) < 1.5 * abs(_middle(spacing))
    if order < 2:
        return None
    moves = moves - _middle(moves)
    sound = np.correlate(~even, np.ones(order + 1)) == 0
    windows = sliding_window_view(moves, order + 1)[np.flatnonzero(sound)[:: len(sound) // _MOST_WINDOWS + 1]]
    windows = windows[np.abs(windows).max(axis=1) <= 4 * np.quantile(np.abs(moves), 0.9)]
    windows = np.concatenate([windows, windows[:, ::-1]])
    *weights, offset = np.linalg.lstsq(np.insert(windows[:, :-1], order, 1, axis=1), windows[:, -1])[0]
    taps = np.append(weights, -1)
    ahead, behind = (np.abs(np.correlate(moves, kernel) + offset) * sound for kernel in (taps, taps[::-1]))
    if np.quantile([ahead, behind], 0.95) > np.quantile(np.abs(jumps), 0.95) / 2:
        return None
    return np.concatenate([behind[:order], ahead])


def _middle(values: Array) -> float:
    """Return the median, without the overhead that np.median has on short arrays."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
