"""Fit modes and a delay to the gains measured at many frequencies.

Lightly damped modes are narrower than the spacing of the measurements, so they cannot be interpolated; but
each bends the gain far to either side, and that a model can follow. Terms are added one at a time, for as
long as they lower χ² enough. Each is stable by construction, and comes with a covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ...values import TWO_PI, Array, Complex
from ..drive import Mode, Response

_MOST_TERMS = 10
_DAMPING = 0.002, 20.0
_TRIED_DAMPINGS = (0.01, 0.04, 0.2, 1.5)
# Beyond its noise, each gain is uncertain by this share: a piezo is not quite linear.
_NONLINEAR = 0.01
# A mode's skew is about this small. Left free, it would trade against the delay.
_SKEW = 0.1
# A term must lower χ² by this much: more than the Bayesian criterion asks, and than one outlier can.
_SIGNIFICANT = 45.0


class MeasuredGains(NamedTuple):
    """Complex gains, and their standard errors, at positive frequencies in Hz."""

    hertz: Array
    gain: Complex
    error: Array


class Model(NamedTuple):
    """The gain at 0 Hz, the delay in s, their standard errors, and the rest of the response."""

    gain: float
    gain_error: float
    delay: float
    delay_error: float
    response: Response


def fit_response(gains: MeasuredGains, longest_delay: float, most_terms: int = _MOST_TERMS) -> Model:
    """Return the simplest model that explains the gains."""
    problem = _Problem(gains, longest_delay)
    starts = [problem.refined(np.array([1.0, delay])) for delay in problem.likely_delays()]
    best = min(starts, key=problem.cost)
    for count in range(most_terms):
        # Until the main mode is in, the delay stands in for its lag: keep every guess of it open.
        bases = [np.array([1.0, delay]) for delay in problem.likely_delays()] if not count else [best]
        grown = min((problem.refined(problem.grown(base)) for base in bases), key=problem.cost)
        if problem.cost(grown) > problem.cost(best) - _SIGNIFICANT:
            break
        best = grown
    return problem.model(problem.pruned(best))


def _evaluate(parameters: Array, hertz: Array) -> tuple[Complex, Complex]:
    """Return the gains and their derivatives.

    The parameters are the gain straight through and the delay in ms, then ln(frequency), ln(damping), share
    and skew for each term.
    """
    log_frequency, log_damping, share, skew = parameters[2:].reshape(-1, 4).T
    s, damping = 1j * np.divide.outer(hertz, np.exp(log_frequency)), np.exp(log_damping)
    below = 1 / (1 + s * (2 * damping + s))
    terms, turn = (share + skew * s) * below, -1j * TWO_PI * 1e-3 * hertz
    total = parameters[0] + terms.sum(axis=1)
    each = [
        s * below * (2 * terms * (damping + s) - skew),
        -2 * damping * s * terms * below,
        below,
        s * below,
    ]
    slopes = np.column_stack([np.ones_like(total), turn * total, np.stack(each, axis=2).reshape(len(s), -1)])
    lag = np.exp(turn * parameters[1])
    return total * lag, slopes * lag[:, None]


def _real(values: Complex) -> Array:
    return np.concatenate([values.real, values.imag])


def _prior(parameters: Array) -> Array:
    """Return rows that hold each term's skew to its expected size, which grows with its damping."""
    return np.eye(len(parameters))[5::4] / (_SKEW + np.exp(parameters[3::4]))[:, None]


class _Problem:
    def __init__(self, gains: MeasuredGains, longest_delay: float) -> None:
        self.hertz, self.gain, self.longest = gains.hertz, gains.gain, longest_delay * 1e3
        self.weight = np.sqrt(2) / np.hypot(gains.error, _NONLINEAR * np.abs(gains.gain))
        self.span = np.log([2 * self.hertz.min(), 3 * self.hertz.max()])

    def misfit(self, parameters: Array) -> Array:
        return _real((_evaluate(parameters, self.hertz)[0] - self.gain) * self.weight)

    def slopes(self, parameters: Array) -> Array:
        return _real(_evaluate(parameters, self.hertz)[1] * self.weight[:, None])

    def cost(self, parameters: Array) -> float:
        """Return χ², in a form that a gain spoiled by vibration cannot dominate."""
        return float(4 * np.log1p((self.misfit(parameters).reshape(2, -1) ** 2).sum(axis=0) / 4).sum())

    def likely_delays(self) -> list[float]:
        """Return, in ms, 0 and the delays that best line up the phases of all gains and of the lowest."""
        delays = np.arange(0, self.longest, 1e2 / self.hertz.max())
        phasors = np.minimum(np.abs(self.gain) * self.weight, 10) ** 2 * np.exp(1j * np.angle(self.gain))
        lined_up = (np.exp(1j * TWO_PI * 1e-3 * np.outer(delays, self.hertz)) * phasors).real
        lowest = self.hertz <= 12 * self.hertz.min()
        return sorted(
            {0.0, delays[lined_up.sum(axis=1).argmax()], delays[lined_up[:, lowest].sum(axis=1).argmax()]}
        )

    def refined(self, parameters: Array) -> Array:
        count = len(parameters) // 4
        low = [-np.inf, -0.1, *[self.span[0], np.log(_DAMPING[0]), -np.inf, -np.inf] * count]
        high = [np.inf, self.longest + 0.1, *[self.span[1], np.log(_DAMPING[1]), np.inf, np.inf] * count]
        options = {"loss": "soft_l1", "f_scale": 2.0, "x_scale": "jac", "ftol": 1e-4, "max_nfev": 40}
        prior = _prior(parameters)
        return least_squares(
            lambda x: np.append(self.misfit(x), prior @ x),
            np.clip(parameters, low, high),
            lambda x: np.vstack([self.slopes(x), prior]),
            (low, high),
            **options,
        ).x

    def grown(self, parameters: Array) -> Array:
        """Add the term that explains most of what is left, and that the other parameters cannot."""
        low, high = self.span
        frequency, damping = np.transpose(
            [(f, z) for z in _TRIED_DAMPINGS for f in np.exp(np.arange(low, high, min(1.5 * z, 0.2)))]
        )
        left = -self.misfit(parameters)
        size = np.hypot(*left.reshape(2, -1))
        weight = self.weight * (robust := (1 + (size / max(3, 3 * np.median(size))) ** 2) ** -0.25)
        s = 1j * np.divide.outer(self.hertz, frequency)
        term = (weight * np.exp(-1j * TWO_PI * 1e-3 * parameters[1] * self.hertz))[:, None] / (
            1 + s * (2 * damping + s)
        )
        others = np.linalg.qr(self.slopes(parameters) * np.tile(robust, 2)[:, None])[0]
        columns = np.stack([c - others @ (others.T @ c) for c in (_real(term), _real(term * s))])
        gram = np.einsum("inc,jnc->cij", columns, columns)
        projections = (left * np.tile(robust, 2) @ columns).T
        shares = np.linalg.solve(gram + 1e-9 * np.eye(2), projections[..., None])[..., 0]
        best = np.argmax((shares * projections).sum(axis=1))
        return self._with_best_shares(
            np.append(parameters, [np.log(frequency[best]), np.log(damping[best]), 0, 0])
        )

    def _with_best_shares(self, parameters: Array) -> Array:
        linear = np.arange(len(parameters)) % 4 < 2
        linear[1] = False
        parameters[linear] -= np.linalg.lstsq(self.slopes(parameters)[:, linear], self.misfit(parameters))[0]
        return parameters

    def pruned(self, parameters: Array) -> Array:
        """Take out the terms that later ones have made needless."""
        for first in range(len(parameters) - 4, 0, -4):
            fewer = self.refined(self._with_best_shares(np.delete(parameters, slice(first, first + 4))))
            if self.cost(fewer) < self.cost(parameters) + _SIGNIFICANT:
                parameters = fewer
        return parameters

    def model(self, parameters: Array) -> Model:
        misfit = self.misfit(parameters)
        slopes = np.vstack(
            [self.slopes(parameters) / np.sqrt(1 + misfit**2 / 9)[:, None], _prior(parameters)]
        )
        scale = np.linalg.norm(slopes, axis=0)
        root = (
            np.linalg.pinv(slopes / scale, 1e-8) / scale[:, None] * max(1, np.median(np.abs(misfit)) / 0.6745)
        )
        rows = parameters[2:].reshape(-1, 4)
        gain, band = parameters[0] + rows[:, 2].sum(), float(self.hertz.max())
        terms = [Mode(*np.exp(row[:2]), *row[2:] / gain) for row in rows]
        widths = np.array([-16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16])
        near = [term.frequency * (1 + widths * term.damping) for term in terms if term.damping < 0.1]
        hertz = np.unique(np.clip(np.concatenate([[0], np.geomspace(10, band, 24), *near]), 0, band).round(1))
        # Doubled, for the terms that were too faint to be kept.
        errors = 2 * np.linalg.norm(_evaluate(parameters, hertz)[1] @ root, axis=1)
        rounded = [float(f"{error / abs(gain):.2g}") for error in errors]
        response = Response(tuple(terms), band=band, doubts=tuple(zip(hertz.tolist(), rounded, strict=True)))
        return Model(
            float(gain), float(errors[0]), parameters[1] / 1e3, float(np.linalg.norm(root[1])) / 1e3, response
        )
