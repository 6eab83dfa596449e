"""One update against the paper's formulas as printed, in time and in error."""

import time
from collections.abc import Callable

import mpmath
import numpy as np
from common import ACTUATOR, capture, table

from alpha_ilc_bluesky.core import AlphaILC
from alpha_ilc_bluesky.sim import SimulatedStepper
from alpha_ilc_bluesky.values import Array

SIZE, CHANGE, H0 = 30, 4.7e-17, ACTUATOR.h0
CENTRES = np.arange(SIZE) * 2 * np.pi / SIZE
GRID = np.linspace(0, 2 * np.pi, 201)
ROUNDS = 8


def psi(alpha: Array) -> Array:
    return 1 / (1 + np.subtract.outer(alpha, CENTRES) ** 2)


class Literal:
    """θᵘ ← Q·θᵘ + L·θᵉ with Q and L precomputed. It needs the error itself, with no offset and no fault."""

    def __init__(self, fit: Callable[[Array, Array], Array]) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(400)
        values = psi(np.pi * (nodes + 1))
        gram = values.T @ (np.pi * weights[:, None] * values)
        inverse = np.linalg.inv((H0**2 + CHANGE) * gram)
        self.q, self.l = inverse @ ((H0**2 + CHANGE) * gram), inverse @ (H0 * gram)
        self.theta, self.fit = np.zeros(SIZE), fit

    def update(self, alpha: Array, error: Array) -> None:
        self.theta = self.q @ self.theta + self.l @ self.fit(psi(alpha), error)


def exact(alpha: Array, errors: list[Array], offset: bool) -> Array:
    """Return the correction after these errors, in 60 digits. With these weights Q = I and L is a number.

    With ``offset`` the fit has a free constant and is zero at α = 0, as `AlphaILC`'s is.
    """
    mpmath.mp.dps = 60

    def design(angles: Array) -> mpmath.matrix:
        rows = [[1 / (1 + (mpmath.mpf(a) - mpmath.mpf(c)) ** 2) for c in CENTRES] for a in (0.0, *angles)]
        if offset:
            origin = rows[0]
            rows = [[row[k] - row[0] * origin[k] / origin[0] for k in range(1, SIZE)] + [1] for row in rows]
        return mpmath.matrix(rows[1:])

    a = design(alpha)
    theta = mpmath.lu_solve(a.T * a, a.T * mpmath.matrix(np.sum(errors, axis=0).tolist()))
    if offset:
        theta[SIZE - 1] = 0
    return np.array([float(value) for value in design(GRID) * theta]) * H0 / (H0**2 + CHANGE)


def main() -> None:
    stepper, learner, captures = SimulatedStepper("paper"), AlphaILC(ACTUATOR), []
    errors = []
    for _ in range(ROUNDS):
        start = stepper.position
        captures.append(capture(stepper, learner, 30))
        errors.append(ACTUATOR.slope * captures[-1][0] - (captures[-1][1] - start))
        learner.update(*captures[-1], 30)
    alpha, fresh = captures[0][0], AlphaILC(ACTUATOR).state
    literals = {
        "as printed, normal equations": Literal(lambda a, e: np.linalg.inv(a.T @ a) @ (a.T @ e)),
        "as printed, `lstsq` for the fit": Literal(lambda a, e: np.linalg.lstsq(a, e)[0]),
    }
    times: dict[str, list[float]] = {}

    def timed(name: str, function: Callable[..., object], *arguments: object) -> None:
        began = time.perf_counter()
        function(*arguments)
        times.setdefault(name, []).append(time.perf_counter() - began)

    for _ in range(100):
        learner.state = fresh
        for taken in captures:
            timed("`AlphaILC.update`", learner.update, *taken, 30)
        for name, literal in literals.items():
            literal.theta = np.zeros(SIZE)
            for error in errors:
                timed(name, literal.update, alpha, error)

    plain = exact(alpha, errors, offset=False)
    results = {"`AlphaILC.update`": (learner.correction(GRID, 30), exact(alpha, errors, offset=True))}
    results |= {name: (psi(GRID) @ literal.theta, plain) for name, literal in literals.items()}
    rows = [
        (name, f"{np.median(times[name]) * 1e6:.0f}", f"{np.abs(got - true).max() / np.abs(true).max():.0e}")
        for name, (got, true) in results.items()
    ]
    table(
        f"One update of 333 samples, and the error after {ROUNDS}", ["method", "µs", "relative error"], rows
    )


if __name__ == "__main__":
    main()
