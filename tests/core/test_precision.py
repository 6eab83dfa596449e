"""The update against a minimiser of the cost in 60-digit arithmetic, in the raw basis."""

import mpmath as mp
import numpy as np
import pytest
from mpmath.calculus.quadrature import GaussLegendre
from rigs import ACTUATOR, even_angles

from alpha_ilc_bluesky.core import AlphaILC, InverseQuadraticBasis, Weights

H0 = ACTUATOR.h0
ALPHA = even_angles(150)
CHECKED = np.linspace(0, 2 * np.pi, 41)


def wavy(lib):
    return (
        lambda a: 1 + 0.95 * lib.sin(3 * a),
        lambda a: 0.1 * H0**2 * (1 + lib.cos(a)),
        lambda a: H0**2 * (0.2 + a / 5),
    )


def errors():
    rng = np.random.default_rng(1)
    for scale in (1.0, 0.4):
        smooth = 60e-9 * np.sin(2 * ALPHA + scale) + 20e-9 * np.cos(7 * ALPHA) + 5e-9 * ALPHA
        yield scale * smooth + 1e-9 * rng.standard_normal(len(ALPHA))


class Exact:
    def __init__(self, size, width, weights):
        self.centres, self.width = [2 * mp.pi * k / size for k in range(size)], mp.mpf(width)
        rule = GaussLegendre(mp.mp).calc_nodes(5, mp.mp.prec)  # 48 points
        nodes = [(mp.pi / 4 * (2 * panel + 1 + x), w) for panel in range(4) for x, w in rule]
        columns = list(zip(*(self.psi(a) for a, _ in nodes), strict=True))
        self.error, self.effort, self.change = (
            self.products(columns, [w * weight(a) for a, w in nodes]) for weight in weights
        )
        self.hessian = H0**2 * self.error + self.effort + self.change

    def psi(self, a):
        return [1 / (1 + ((mp.mpf(a) - c) / self.width) ** 2) for c in self.centres]

    @staticmethod
    def products(columns, weights):
        weighted = [[w * x for w, x in zip(weights, column, strict=True)] for column in columns]
        return mp.matrix([[mp.fdot(left, right) for right in columns] for left in weighted])

    def minimise(self, quadratic, linear):
        """Minimise ½θᵀAθ − bᵀθ where the function is zero at α = 0, with a Lagrange multiplier."""
        size = quadratic.rows
        system = mp.zeros(size + 1)
        system[:size, :size] = quadratic
        for k, value in enumerate(self.psi(0)):
            system[k, size] = system[size, k] = value
        return mp.lu_solve(system, mp.matrix([*linear, 0]))[: len(self.centres)]

    def fit(self, error):
        columns = list(zip(*(self.psi(a) + [1] for a in ALPHA), strict=True))  # noqa: RUF005
        return self.minimise(self.products(columns, [1] * len(ALPHA)), [mp.fdot(c, error) for c in columns])

    def values(self, theta):
        return np.array([float(mp.fdot(self.psi(a), theta)) for a in CHECKED])


def relative_error(learner, exact, step):
    theta = mp.zeros(len(exact.centres), 1)
    for error in errors():
        position = ACTUATOR.slope * ALPHA - error
        learner.update(ALPHA, position, 30)
        theta = step(
            theta, exact.fit([mp.mpf(ACTUATOR.slope) * a - p for a, p in zip(ALPHA, position, strict=True)])
        )
    wanted = exact.values(theta)
    return np.abs(learner.correction(CHECKED, 30) - wanted).max() / np.abs(wanted).max()


@pytest.mark.parametrize(("size", "width"), [(30, 1.0), (45, 1.0), (50, 0.6)])
def test_update_minimises_the_cost(size, width):
    with mp.workdps(60):
        exact = Exact(size, width, wavy(mp))

        def step(theta, fitted):
            return exact.minimise(
                exact.hessian, (H0**2 * exact.error + exact.change) * theta + H0 * exact.error * fitted
            )

        learner = AlphaILC(ACTUATOR, InverseQuadraticBasis(size, width=width), Weights(*wavy(np)))
        assert relative_error(learner, exact, step) < 1e-6


def test_constant_weights_give_the_papers_q_and_l():
    with mp.workdps(60):
        exact = Exact(30, 1.0, (lambda a: 1, lambda a: mp.mpf(1e-17), lambda a: mp.mpf(4.7e-17)))
        inverse = exact.hessian**-1
        q, gain = inverse * (H0**2 * exact.error + exact.change), inverse * H0 * exact.error
        learner = AlphaILC(ACTUATOR, weights=Weights(input=1e-17))
        assert relative_error(learner, exact, lambda theta, fitted: q * theta + gain * fitted) < 1e-6


def test_a_number_weight_is_as_precise_as_the_same_function():
    def learned(change):
        learner = AlphaILC(ACTUATOR, InverseQuadraticBasis(45), Weights(*wavy(np)[:2], change))
        for error in errors():
            learner.update(ALPHA, ACTUATOR.slope * ALPHA - error, 30)
        return learner.correction(CHECKED, 30)

    wanted = learned(lambda a: H0**2 + 0 * a)
    assert np.abs(learned(H0**2) - wanted).max() < 1e-8 * np.abs(wanted).max()


def test_sixty_of_the_papers_functions_are_refused():
    with pytest.raises(ValueError, match=r"size=60.*too alike.*condition number.*narrower"):
        AlphaILC(ACTUATOR, InverseQuadraticBasis(60))
