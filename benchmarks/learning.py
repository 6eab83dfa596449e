"""True ripple against iteration, for each method and preset: ``python learning.py [FIGURE]``."""

import sys
from collections.abc import Iterator

import numpy as np
from common import ACTUATOR, MASSLESS, SAMPLE_RATE, SCHEDULE, SEEDS, capture, spread, table, train
from matplotlib.figure import Figure

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, Learner, Walk, standard_waveforms
from alpha_ilc_bluesky.core.drive.walk import sample_times
from alpha_ilc_bluesky.core.drive.waveforms import enhanced_waveforms, table_angles
from alpha_ilc_bluesky.plots import style
from alpha_ilc_bluesky.sim import SimulatedStepper
from alpha_ilc_bluesky.values import Array

# The share of the error that the paper's weights remove an iteration.
GAIN = ACTUATOR.h0**2 / (ACTUATOR.h0**2 + 4.7e-17)


def no_learning(stepper: SimulatedStepper) -> Iterator[float]:
    for frequency in SCHEDULE:
        yield stepper.true_ripple(standard_waveforms(ACTUATOR), frequency)


def time_domain(stepper: SimulatedStepper) -> Iterator[float]:
    """Ordinary ILC, u[k] ← u[k] + gain·e[k]/h0, with k counting samples since the step began."""
    clock = np.arange(round(SAMPLE_RATE / min(SCHEDULE)) + 1) / SAMPLE_RATE
    volts = np.zeros_like(clock)
    for frequency in SCHEDULE:
        table_times = table_angles(ACTUATOR.table_size) / (2 * np.pi * frequency)
        walk = Walk(enhanced_waveforms(ACTUATOR, np.interp(table_times, clock, volts)), frequency)
        yield stepper.true_ripple(walk.waveforms, frequency)
        start = stepper.read()
        times, positions = stepper.capture(stepper.walk(walk), sample_times(walk, SAMPLE_RATE))
        error = ACTUATOR.slope * walk.angle(times) - (positions - start)
        volts[1:] += GAIN * np.interp(clock[1:], times, error) / ACTUATOR.h0


def in_angle(stepper: SimulatedStepper, learner: Learner) -> Iterator[float]:
    for frequency in SCHEDULE:
        yield stepper.true_ripple(learner.waveforms(frequency), frequency)
        train(stepper, learner, [frequency])


def noise_limit(stepper: SimulatedStepper) -> Iterator[float]:
    """σ·√(29/ΣN): all the samples so far, spent on 29 numbers that hold for every frequency."""
    yield np.nan
    yield from stepper.model.noise * np.sqrt(29 / np.cumsum(SAMPLE_RATE // np.array(SCHEDULE[:-1])))


METHODS = {
    "no learning": (no_learning, style.GREY, "-"),
    "time-domain ILC": (time_domain, style.SERIES[0], "-"),
    "paper's law": (lambda stepper: in_angle(stepper, AlphaILC(ACTUATOR)), style.ORANGE, "-"),
    "adaptive law": (lambda stepper: in_angle(stepper, AdaptiveILC(ACTUATOR)), style.BLUE, "-"),
    "noise limit": (noise_limit, style.INK, ":"),
}


def draw(ripples: dict[tuple[str, str], Array], path: str) -> None:
    figure = Figure(figsize=(11.5, 4.3), layout="constrained")
    for ax, preset in zip(figure.subplots(1, 3, sharey=True), MASSLESS, strict=True):
        style.dress(ax, preset, "iteration", "true ripple (nm RMS)" * (preset == "ideal"))
        style.log_axis(ax)
        ax.set_title("simulated", loc="right", fontsize=9, style="italic", color="#666d75")
        ax.set_xticks(range(0, 24, 4), [f"{k}\n{SCHEDULE[k]} Hz" for k in range(0, 24, 4)])
        for name, (_, colour, dashes) in METHODS.items():
            values = ripples[preset, name]
            ax.plot(np.median(values, axis=0), dashes, color=colour, label=name)
            ax.fill_between(range(24), values.min(axis=0), values.max(axis=0), color=colour, alpha=0.15, lw=0)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def fits() -> None:
    """The paper's check of its basis: a fit to 1000 samples, and a fit to 50 of them."""
    rows = []
    for preset in MASSLESS:
        left, apart = [], []
        for seed in SEEDS:
            alpha, position = capture(SimulatedStepper(preset, seed), AlphaILC(ACTUATOR), 10)
            few = AlphaILC(ACTUATOR).update(alpha[9::20], position[9::20], 10)
            full = AlphaILC(ACTUATOR).update(alpha, position, 10)
            left.append(np.std(ACTUATOR.slope * alpha - position - np.interp(alpha, full.angles, full.error)))
            apart.append(np.std(full.error - few.error))
        rows.append((f"`{preset}`", spread(np.array(left) * 1e9), spread(np.array(apart) * 1e9)))
    table("The paper's fit, nm RMS", ["preset", "left by 1000 samples", "50 samples differ by"], rows)


if __name__ == "__main__":
    ripples = {
        (preset, name): np.array([list(method(SimulatedStepper(preset, seed))) for seed in SEEDS]) * 1e9
        for preset in MASSLESS
        for name, (method, *_) in METHODS.items()
    }
    for title, figure in (
        ("at iteration 23", lambda values: values[:, -1]),
        ("as the mean of iterations 8 to 23", lambda values: values[:, 8:].mean(axis=1)),
    ):
        rows = [(name, *(spread(figure(ripples[preset, name])) for preset in MASSLESS)) for name in METHODS]
        table(f"True ripple in nm {title}", ["method", *(f"`{preset}`" for preset in MASSLESS)], rows)
    fits()
    if sys.argv[1:]:
        draw(ripples, sys.argv[1])
