"""Fit a shear's model to a record of its voltage and the mover's position."""

from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len
from scipy.optimize import least_squares

from ...values import Array
from ..drive import Response, ShearModel
from ..errors import CaptureError
from .averaging import average_down

# Half-widths in swings. They are closer together where a loop bends most, just after a turn.
_THRESHOLDS = 0.5 * (np.arange(1, 11) / 11) ** 1.4
# Seconds. Creep is about even in the logarithm of time, which is all that is known of the slowest terms.
_CREEP_TIMES = 0.002 * 5.0 ** np.arange(7)
# A difference of 1 between neighbouring weights, or a bend of 1, costs as much as this misfit in strokes.
_EVEN_PLAYS, _EVEN_CREEP, _LITTLE_BEND = 2e-3, 2e-2, 1e-3
# Within these bounds every model rises with the voltage, and so has an inverse.
_MOST_PLAY, _MOST_CREEP, _MOST_BEND = 1.0, 0.1, 0.4
_MOST_SAMPLES, _FEWEST_SAMPLES = 4000, 200


def fit_shear(
    volts: Array, interval: float, times: Array, positions: Array, response: Response | None = None
) -> ShearModel:
    """Return the model that fits best, by least squares.

    An offset, a drift and the creep of earlier moves are fitted beside it, and thrown away.

    Parameters
    ----------
    volts, interval
        The shear's voltage at even steps of ``interval`` s from time 0. It must swing fully before ``times``
        begin, which erases what the shear remembered.
    times, positions
        When the mover was where, in s and m. The position must rise with the voltage.
    response
        What lies between the shear and the sensor.

    Raises
    ------
    CaptureError
        There are too few samples, or the mover does not follow the voltage.
    """
    if len(times) < _FEWEST_SAMPLES:
        raise CaptureError(f"the capture has {len(times)} sound samples, and the fit needs {_FEWEST_SAMPLES}")
    times, positions = average_down(times, positions - positions[0], _MOST_SAMPLES)
    grid, padded = interval * np.arange(len(volts)), next_fast_len(len(volts) * 5 // 4, real=True)
    gains = 1.0 if response is None else response(np.fft.rfftfreq(padded, interval))
    earlier = np.exp(
        -times[:, None] / _CREEP_TIMES[(times[0] / 3 < _CREEP_TIMES) & (times[-1] > _CREEP_TIMES)]
    )
    nuisance = np.linalg.qr(np.column_stack([np.ones(len(times)), times, earlier]))[0]

    def without_nuisance(values: Array) -> Array:
        return values - nuisance @ (values @ nuisance)

    def seen(motion: Array) -> Array:
        closed = np.append(motion, np.linspace(motion[-1], motion[0], padded - len(motion)))
        filtered = np.fft.irfft(np.fft.rfft(closed) * gains, padded)[: len(motion)]
        return without_nuisance(np.interp(times, grid, filtered))

    low = volts.min()
    high = volts.max()
    measured = without_nuisance(positions)
    straight = seen(volts / (high - low))
    stroke = float(straight @ measured / (straight @ straight))
    linear_misfit = float(np.std(measured - stroke * straight))
    if not stroke > 3 * linear_misfit:
        raise CaptureError(f"the mover did not follow the shear: it went {stroke:.2g} m over a whole swing")

    def parts(x: Array) -> list[Array]:
        return np.split(x, np.cumsum([1, 2, len(_THRESHOLDS)]))

    def model(x: Array) -> ShearModel:
        (gain,), bend, weights, creeps = parts(x)
        thresholds, weights = np.append(0.0, _THRESHOLDS), np.append(1.0, weights)
        return ShearModel(
            stroke * gain,
            centre=(low + high) / 2,
            swing=high - low,
            plays=tuple(zip(thresholds, weights / (weights @ (1 - 2 * thresholds)), strict=True)),
            bend=tuple(bend),
            lags=tuple(zip(_CREEP_TIMES, creeps, strict=True)),
        )

    def misfits(x: Array) -> Array:
        shear = model(x)
        return seen(shear.follow(shear.relaxed(volts[0]), volts, interval)[0]) - measured

    def costs(x: Array) -> Array:
        _, bend, weights, creeps = parts(x)
        priors = _EVEN_PLAYS * np.diff(weights), _EVEN_CREEP * np.diff(creeps), _LITTLE_BEND * bend
        return np.concatenate([misfits(x) / (stroke * np.sqrt(len(times))), *priors])

    counts = 1, 2, len(_THRESHOLDS), len(_CREEP_TIMES)
    first = np.repeat([1.0, 0.0, 0.05, 0.005], counts)
    bounds = np.repeat([[0.3, -_MOST_BEND, 0, 0], [3, _MOST_BEND, _MOST_PLAY, _MOST_CREEP]], counts, axis=1)
    best = least_squares(costs, first, bounds=bounds, x_scale="jac", ftol=1e-2, gtol=1e-12, max_nfev=20).x
    return replace(model(best), misfit=float(np.std(misfits(best))), linear_misfit=linear_misfit)
