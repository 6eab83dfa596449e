"""How well the laws, the identification and the motor do in particular situations."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky import RunEngine
from common import ACTUATOR, SCHEDULE, SEEDS, spread, table, train

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, FourierBasis, Learner
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import identify_actuator, learn_waveforms
from alpha_ilc_bluesky.sim import SimulatedStepper

ENGINE = RunEngine(call_returns_result=True)

# Each measurement yields a description, one seed's value, and how to pick the worst.
Figures = Iterator[tuple[str, float, Callable[..., float]]]


def nm(stepper: SimulatedStepper, learner: Learner, frequency: float) -> float:
    return stepper.true_ripple(learner.waveforms(frequency), frequency) * 1e9


def the_papers_experiment(seed: int) -> Figures:
    results = train(SimulatedStepper("paper", seed), AlphaILC(ACTUATOR), SCHEDULE[:16])
    yield "paper's law, `paper`: fall of `ilc_rms`, iteration 0 to 15", results[0].rms / results[15].rms, min
    for gain in (0.8, 1.2):
        stepper, learner = SimulatedStepper("ideal", seed, gain=gain), AlphaILC(ACTUATOR)
        before = nm(stepper, learner, 30)
        train(stepper, learner, SCHEDULE[:15])
        yield (
            f"paper's law, `ideal`, gain × {gain}: fall of true ripple",
            before / nm(stepper, learner, 28),
            min,
        )


def unseen_frequencies(seed: int) -> Figures:
    trained = [(SimulatedStepper("harsh", seed), law(ACTUATOR)) for law in (AlphaILC, AdaptiveILC)]
    for stepper, learner in trained:
        train(stepper, learner, SCHEDULE)
    for frequency in (21, 26.5, 33):
        paper, adaptive = (nm(*pair, frequency) for pair in trained)
        yield f"`harsh` at {frequency} Hz, untrained: paper's law, nm", paper, max
        yield f"`harsh` at {frequency} Hz, untrained: adaptive law, nm", adaptive, max
        yield f"`harsh` at {frequency} Hz, untrained: their ratio", paper / adaptive, min


def adaptive_law(seed: int) -> Figures:
    def trained(learner: Learner, schedule: list[int]) -> tuple[SimulatedStepper, Learner]:
        train(stepper := SimulatedStepper("ideal", seed), learner, schedule)
        return stepper, learner

    pair, limit = trained(AdaptiveILC(ACTUATOR, FourierBasis(14)), [30] * 24), np.sqrt(29 / (24 * 333))
    yield "`FourierBasis(14)`, 24 steps at 30 Hz: ripple over σ·√(29/ΣN)", nm(*pair, 30) / limit, max
    pair = trained(AdaptiveILC(ACTUATOR), [30, -30] * 10)
    yield "ten steps each way, alternating: the worse direction, nm", max(nm(*pair, 30), nm(*pair, -30)), max
    for factor in (0.5, 1.8):
        pair = trained(AdaptiveILC(replace(ACTUATOR, h0=factor * ACTUATOR.h0)), [30] * 24)
        yield f"h0 wrong by × {factor}, after 24 steps, nm", nm(*pair, 30), max
    pair = trained(AdaptiveILC(ACTUATOR), [30] * 24)
    pair[0].realign()
    steps = next(count for count in range(1, 100) if train(*pair, [30]) and nm(*pair, 30) < 0.5)
    yield "steps back to 0.5 nm after the ripple is drawn anew", steps, max


def identification(seed: int) -> Figures:
    rig = simulated_rig("ideal", seed=seed, gain=0.8, delay=1e-3)
    found = ENGINE(identify_actuator(*rig, ACTUATOR)).plan_result.actuator
    yield "identification, gain × 0.8 and 1 ms delay: error of h0, %", abs(found.h0 / 0.8e-8 - 1) * 100, max
    yield "the same: error of the delay, µs", abs(found.delay - 1e-3) * 1e6, max
    ENGINE(learn_waveforms(*rig, [30] * 24, learner := AdaptiveILC(found)))
    yield "the same: ripple after 24 steps with what was found, nm", nm(rig[0].stepper, learner, 30), max


def motor(seed: int) -> Figures:
    def moved(steps: int) -> tuple[list[float], float]:
        """Return the landing errors of 40 moves, and the ripple during one of 10 µm."""
        (driver, sensor), learner = simulated_rig("ideal", seed=seed), AdaptiveILC(ACTUATOR)
        if steps:
            ENGINE(learn_waveforms(driver, sensor, [30] * 8 + [-30] * 8, learner, steps=steps))
        axis, stepper = PiezoStepperMotor(driver, sensor, learner, name="x"), driver.stepper
        rng, errors = np.random.default_rng(seed), []
        for distance in rng.uniform(0.4e-6, 10e-6, 40) * rng.choice([-1, 1], 40):
            axis.move(target := stepper.position + distance)
            errors.append(abs(stepper.position - target))
        motions: list[Any] = []
        driver.on_motion = motions.append
        axis.move(axis.position + 10e-6)
        main = max(motions, key=lambda motion: motion.walk.steps)
        return errors, float(np.std(main.positions - ACTUATOR.slope * main.angles))

    (_, standard), (errors, single), (_, double) = map(moved, (0, 1, 2))
    yield "motor, 8 one-step trials each way: worst landing of 40 moves, nm", max(errors) * 1e9, max
    yield "the same: fall of the ripple during a 10 µm move", standard / single, min
    yield "the same, learned with `steps=2`", standard / double, min


if __name__ == "__main__":
    rows = []
    for measure in (the_papers_experiment, unseen_frequencies, adaptive_law, identification, motor):
        for figures in zip(*map(measure, SEEDS), strict=True):
            (name, _, worst), values = figures[0], [value for _, value, _ in figures]
            rows.append((name, spread(values, worst)))
    table("Accuracy", ["measurement", "median (worst)"], rows)
