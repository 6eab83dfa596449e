"""Both laws on stages without mass. It also draws docs/learning.png."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from common import ACTUATOR, MASSLESS, SAMPLE_RATE, SCHEDULE, SEEDS, capture, spread, train
from matplotlib.figure import Figure

from alpha_ilc_bluesky.core import (
    Actuator,
    AdaptiveILC,
    AlphaILC,
    DriveLimits,
    Learner,
    Walk,
    standard_waveforms,
)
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
        style.label_axes(ax, preset, "iteration", "true ripple (nm RMS)" * (preset == "ideal"))
        style.log_axis(ax)
        ax.set_title("simulated", loc="right", fontsize=9, style="italic", color="#666d75")
        ax.set_xticks(range(0, 24, 4), [f"{k}\n{SCHEDULE[k]} Hz" for k in range(0, 24, 4)])
        for name, (_, colour, dashes) in METHODS.items():
            values = ripples[preset, name]
            ax.plot(np.median(values, axis=0), dashes, color=colour, label=name)
            ax.fill_between(range(24), values.min(axis=0), values.max(axis=0), color=colour, alpha=0.15, lw=0)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def nm(stepper, learner, *frequencies):
    slope = learner.actuator.slope
    return max(stepper.true_ripple(learner.waveforms(f), f, slope) for f in frequencies) * 1e9


def cases(seed):
    """Yield a description and one seed's figure for each case."""

    def taught(preset, schedule, learner=None, **effects):
        pair = SimulatedStepper(preset, seed, **effects), learner or AdaptiveILC(ACTUATOR)
        train(*pair, schedule)
        return pair

    results = train(SimulatedStepper("paper", seed), AlphaILC(ACTUATOR), SCHEDULE[:16])
    yield (
        "paper's law: fitted RMS at iteration 15, in % of the first (the paper: 2.9)",
        100 * results[15].rms / results[0].rms,
    )
    for law in (AlphaILC, AdaptiveILC):
        pair = taught("harsh", SCHEDULE, law(ACTUATOR))
        yield f"`harsh` at untrained speeds, `{law.__name__}`", nm(*pair, 21, 26.5, 33)
    for factor in (0.5, 1.8):
        pair = taught("paper", [30] * 24, AdaptiveILC(replace(ACTUATOR, h0=factor * ACTUATOR.h0)))
        yield f"h0 wrong by × {factor}", nm(*pair, 30)
    for name, change in (
        ("an abrupt change", lambda stage: stage.realign()),
        ("gain × 0.8", lambda stage: stage.adjust(gain=0.8)),
    ):
        pair = taught("paper", SCHEDULE[:8])
        change(pair[0])
        train(*pair, SCHEDULE[8:])
        yield f"{name} at a change of speed: untrained speeds at the end", nm(*pair, 21, 24, 27)
    pair = taught("ideal", [30] * 24)
    pair[0].realign()
    yield (
        "`ideal`: trials back to 0.5 nm after an abrupt change",
        next(n for n in range(1, 99) if train(*pair, [30]) and nm(*pair, 30) < 0.5),
    )
    pair, speeds = taught("paper", [], drift=0), (20, 45, 100, 200, 8, 3, 1.2, 0.5)
    for frequency in np.repeat(speeds, 5):
        pair[1].update(*capture(*pair, frequency, rate=400 * frequency), frequency)
    yield "eight speeds from 0.5 to 200 Hz, 400 samples a step: the worst of them", nm(*pair, *speeds)
    yield (
        "the same: the worst halfway between",
        nm(*pair, *np.sqrt(np.sort(speeds)[1:] * np.sort(speeds)[:-1])),
    )
    bimorph, limits = Actuator(8e-8, 3e-7, clamp_on=34, clamp_off=4), DriveLimits.four_phase((-10, 45), 5e4)
    for preset in ("paper", "harsh"):
        pair = taught(preset, [30] * 12, AdaptiveILC(bimorph, limits=limits), h0=8e-8, touch=7, grip=31)
        yield f"`{preset}` on four phases, with little voltage to spare", nm(*pair, 30)


if __name__ == "__main__":
    ripples = {
        (preset, name): np.array([list(method(SimulatedStepper(preset, seed))) for seed in SEEDS]) * 1e9
        for preset in MASSLESS
        for name, (method, *_) in METHODS.items()
    }
    draw(ripples, "docs/learning.png")
    print(
        "## Learning\n\nSimulated, without mass or identification, on the paper's schedule: four one-step "
        "trials at each of 30, 35, 25, 28, 22 and 20 Hz. Time-domain ILC works sample by sample. The noise "
        "limit spends all samples so far on 29 numbers.\n\n![True ripple against iteration](learning.png)\n\n"
        "True ripple in nm, averaged over iterations 8 to 23: the median of ten seeds, and the worst in "
        "brackets.\n\n| method | `ideal` | `paper` | `harsh` |\n|---|---|---|---|"
    )
    for name in METHODS:
        print(f"| {name} |", " | ".join(spread(ripples[p, name][:, 8:].mean(axis=1)) for p in MASSLESS), "|")
    print("\nUnless a row says otherwise, this is the adaptive law's true ripple in nm on `paper`.\n")
    print("| case | median (worst) |\n|---|---|")
    for figures in zip(*map(cases, SEEDS), strict=True):
        print(f"| {figures[0][0]} | {spread([value for _, value in figures])} |")
