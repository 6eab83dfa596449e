"""What `commission` achieves on the walker and on stages with mass, and what learning does without it."""

import contextlib
import io
import logging
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from bluesky import RunEngine
from common import ACTUATOR, SCHEDULE, SEEDS, spread

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, DivergenceError, Walk, standard_waveforms
from alpha_ilc_bluesky.core.drive import sample_angles, sample_times
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import commission, identify_actuator
from alpha_ilc_bluesky.sim import PRESETS, SimulatedStepper

BOTH_WAYS = [f for f in (20, 28, 40, -20, -28, -40) for _ in range(4)]
UNTRAINED = (24, 34, -24, -34)
STANDARD = standard_waveforms(ACTUATOR)
QUIET = {"preset": "resonant", "vibration": 0, "hum": 0, "cyclic": 0}
WALKERS = {
    "450 and 1300 Hz": {"preset": "walker"},
    "the mirror's": {"preset": "walker", "mass": "mirror"},
    "250 Hz, 2%": {"preset": "walker", "modes": [(250, 0.02, 1.0)]},
    "800 Hz, 1%": {"preset": "walker", "modes": [(800, 0.01, 1.0)]},
}
OTHERS = {
    "`mirror`": {"preset": "mirror"},
    "`resonant`": {"preset": "resonant"},
    "250 Hz, 1%": {**QUIET, "modes": [(250, 0.01, 1.0)]},
    "1500 Hz, 1%": {**QUIET, "modes": [(1500, 0.01, 1.0)]},
    "`paper`, 20 nm of vibration": {"preset": "paper", "vibration": 2e-8},
}


@cache
def engine():
    logging.getLogger("bluesky").setLevel(logging.CRITICAL)  # runs that fail are counted instead
    return RunEngine(call_returns_result=True, context_managers=[])


def run(plan, *subscribers):
    with contextlib.redirect_stdout(io.StringIO()):
        return engine()(plan, *subscribers).plan_result


def nm(stepper, learner, frequency):
    return stepper.true_ripple(learner.waveforms(frequency) if learner else STANDARD, frequency) * 1e9


def worst(stepper, learner):
    return max(nm(stepper, learner, f) for f in UNTRAINED)


def off_by(claimed, true):
    return np.exp(np.abs(np.log(np.multiply(claimed, 1e9) / true)).max())


def trial(stepper, learner, frequency, steps=2):
    actuator, run_up = learner.actuator, learner.actuator.run_up(frequency)
    steps = run_up + max(steps, actuator.fewest_steps)
    walk = Walk(learner.waveforms(frequency), frequency, steps, linger=actuator.delay)
    times, positions = stepper.capture(stepper.walk(walk), sample_times(walk, 1e4))
    return learner.update(sample_angles(walk, times), positions, frequency, run_up=run_up)


def commissioned(stage, seed):
    """Return the figures of one commissioning, which raises if it does not finish."""
    (driver, sensor), kinds = simulated_rig(seed=seed, plays_samples=stage["preset"] == "walker", **stage), []
    stepper, start = driver.stepper, driver.stepper.position
    plan = commission(driver, sensor, ACTUATOR, travel=(start - 40e-6, start + 40e-6))
    learner = run(plan, {"start": lambda _, document: kinds.append(document["ilc_kind"])})
    true = [nm(stepper, learner, f) for f in UNTRAINED]
    found = {"unlearned": worst(stepper, None), "learned": max(true), "again": kinds.count("identify") - 1}
    found["off"] = off_by([learner.uncertainty(f) for f in UNTRAINED], true)
    if stage["preset"] == "walker":
        here = stepper.position
        for away in (20, 85):
            stepper.position = here + away * 1e-6
            found[away] = worst(stepper, learner)
        stepper, papers = SimulatedStepper(seed=seed, **stage), AlphaILC(learner.actuator)
        with contextlib.suppress(DivergenceError):
            for frequency in SCHEDULE:
                trial(stepper, papers, frequency, steps=1)
            found["paper"] = nm(stepper, papers, SCHEDULE[-1])
    return found


def commissionings(pool, stages, columns):
    print("| stage |", " | ".join(columns.values()), "|\n|---|" + "---|" * len(columns))
    results = {name: list(pool.map(partial(commissioned, stage), SEEDS)) for name, stage in stages.items()}
    everything = [each for found in results.values() for each in found]
    for name, found in (results | {"all": everything} if stages is WALKERS else results).items():
        cells = (spread([each[key] for each in found if key in each]) for key in columns)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    return everything


def ending(stepper, learner, schedule):
    """Learn until the schedule or the learner stops. Ripples are shares of the standard tables'."""
    unlearned, walks, finished = {f: nm(stepper, None, f) for f in set(schedule)}, [], True
    try:
        for frequency in schedule:
            walks.append(nm(stepper, learner, frequency) / unlearned[frequency])
            trial(stepper, learner, frequency)
    except DivergenceError:
        finished = False
    left = {f: nm(stepper, learner, f) for f in set(schedule[: len(walks)])}
    claims = finished and isinstance(learner, AdaptiveILC)
    off = off_by([learner.uncertainty(f) for f in left], list(left.values())) if claims else np.nan
    return finished, max(walks), max(left[f] / unlearned[f] for f in left), max(left.values()), off


def unidentified(law, seed):
    draw = np.random.default_rng(seed)
    count = draw.integers(1, 5)
    hertz, damping = 150 * (4000 / 150) ** draw.random(count), draw.uniform(0.01, 0.05, count)
    modes = list(zip(hertz, damping, draw.dirichlet(np.ones(count)), strict=True))
    return ending(SimulatedStepper(seed=seed, **QUIET, modes=modes), law(ACTUATOR), BOTH_WAYS[:12])


def moved(preset, seed):
    """Return the endings of a fresh and of a taught learner, with all modes 15% lower and 15% higher."""
    actuator, endings = run(identify_actuator(*simulated_rig(preset, seed=seed), ACTUATOR)).actuator, []
    for taught in (False, True):
        for factor in (0.85, 1.15):
            stepper, learner = SimulatedStepper(preset, seed), AdaptiveILC(actuator)
            for frequency in BOTH_WAYS * taught:
                trial(stepper, learner, frequency)
            stepper.adjust(modes=[(hertz * factor, *rest) for hertz, *rest in PRESETS[preset].modes])
            endings.append(ending(stepper, learner, BOTH_WAYS))
    return endings


def row(name, endings):
    finished, walks, left, ripples, off = np.transpose(endings)
    ends = [values[(finished > 0) & np.isfinite(values)] for values in (ripples, off)]
    cells = [spread(values) if len(values) else "" for values in (walks, left, *ends)]
    print(f"| {name} | {np.sum(finished == 0)} of {len(finished)} |", " | ".join(cells), "|", flush=True)


def main():
    shared = {"unlearned": "standard tables", "learned": "learned", "off": "`uncertainty` off by"}
    print("## Commissioning\n")
    print(
        "Simulated: `commission` with its defaults, within ±40 µm. Figures are the true ripple in nm where "
        "it ends, at the worst of ±24 and ±34 Hz, which were not learned: the median of ten seeds, and the "
        "worst in brackets. *Off by* is the ratio to the truth, whichever way is above 1. First the walker, "
        "with four sets of modes:\n"
    )
    with ProcessPoolExecutor() as pool:
        more = {20: "20 µm away", 85: "85 µm away", "paper": "paper's law"}
        found = commissionings(pool, WALKERS, shared | more)
        again, honest = sum(each["again"] > 0 for each in found), sum(each["off"] < 3 for each in found)
        stopped = sum("paper" not in each for each in found)
        print(
            f"\nAll {len(found)} finished, {again} after identifying again. `uncertainty` was within 3× on "
            f"{honest}. The walker's guide is wavy, so its ripple changes along the travel. The paper's law "
            "had the same identification and the paper's schedule, which walks only forward; it is judged at "
            f"its last speed and place, and the guard stopped {stopped} of its runs. Then stages whose "
            "ripple depends only on the angle, on a driver that plays tables:\n"
        )
        commissionings(pool, OTHERS, shared)
        print(
            "\n## Learning with a wrong response\n\nSimulated: four trials at each of 20, 28 and 40 Hz. "
            "Unidentified stages have one to four random modes. Moved modes are those of `mirror` and "
            "`resonant`, shifted by ±15% after identification. *Worst walk* and *left* are the ripple on the "
            "way and at the end, over the standard tables'. The last columns are for runs that finished.\n\n"
            "| case | stopped | worst walk | left | nm | `uncertainty` off by |\n|---|---|---|---|---|---|"
        )
        for law in (AdaptiveILC, AlphaILC):
            row(f"unidentified, `{law.__name__}`", list(pool.map(partial(unidentified, law), range(60))))
        runs = [each for preset in ("mirror", "resonant") for each in pool.map(partial(moved, preset), SEEDS)]
        row("moved before learning", [end for endings in runs for end in endings[:2]])
        row("moved after learning", [end for endings in runs for end in endings[2:]])


if __name__ == "__main__":
    main()
