"""What the benchmarks share. Each of them prints one section of docs/figures.md."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from alpha_ilc_bluesky.core import Actuator, Learner, LearningWarning, Update, Walk
from alpha_ilc_bluesky.core.drive.walk import sample_angles, sample_times
from alpha_ilc_bluesky.sim import SimulatedStepper
from alpha_ilc_bluesky.values import Array

ACTUATOR = Actuator(h0=1e-8, slope=3e-7)
SCHEDULE = [frequency for frequency in (30, 35, 25, 28, 22, 20) for _ in range(4)]
SAMPLE_RATE = 1e4
SEEDS = range(10)
MASSLESS = ("ideal", "paper", "harsh")

warnings.simplefilter("ignore", LearningWarning)  # judging at unseen frequencies is the point here


def capture(
    stepper: SimulatedStepper, learner: Learner, frequency: float, rate: float = SAMPLE_RATE
) -> tuple[Array, Array]:
    """Walk one step with a learner's tables, and return the angles and what the sensor read."""
    walk = Walk(learner.waveforms(frequency), frequency, linger=learner.actuator.delay)
    times, positions = stepper.capture(stepper.walk(walk), sample_times(walk, rate))
    return sample_angles(walk, times), positions


def train(stepper: SimulatedStepper, learner: Learner, schedule: Sequence[float]) -> list[Update]:
    return [learner.update(*capture(stepper, learner, frequency), frequency) for frequency in schedule]


def measured_loops() -> dict[str, dict[str, Array]] | None:
    """Return the "major" and "nested" records of a PICMA stack, or None if they are not there.

    They are not part of the project. PICMA_DATA names their folder, and docs/simulator.md has their source.
    """
    folder = Path(os.environ.get("PICMA_DATA", ""))
    paths = {name: folder / f"picma_{name}_1hz.npz" for name in ("major", "nested")}
    if not all(path.exists() for path in paths.values()):
        return None
    return {name: dict(np.load(path)) for name, path in paths.items()}


def spread(values: Sequence[float], worst: Callable[..., float] = max) -> str:
    """Write the median over the seeds, and the worst seed in brackets."""
    return f"{np.median(values):.3g} ({worst(values):.3g})"


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n{title} (simulated)\n")
    for cells in (head, ["---"] * len(head), *rows):
        print("|", " | ".join(map(str, cells)), "|", flush=True)
