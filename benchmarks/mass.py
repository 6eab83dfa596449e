"""Learning on stages with mass: ``python mass.py [PART ...]``. It takes 15 minutes."""

import argparse
import contextlib
import io
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from bluesky import RunEngine
from bluesky.utils import Msg
from common import ACTUATOR, SEEDS, spread, table

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, DivergenceError, Learner, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import commission, identify_actuator, learn_waveforms
from alpha_ilc_bluesky.sim import PRESETS

TUTORIAL = [f for f in (20, 28, 40, -20, -28, -40) for _ in range(4)]
UNTRAINED = (24, 34, -24, -34)
QUIET = {"preset": "resonant", "vibration": 0, "hum": 0, "cyclic": 0}

STAGES: dict[str, dict[str, Any]] = {
    "`mirror`": {"preset": "mirror"},
    **{
        f"{hertz} Hz, {damping:.0%}": {**QUIET, "modes": [(hertz, damping, 1.0)]}
        for hertz in (250, 400, 800, 1500)
        for damping in (0.01, 0.05)
    },
    "`resonant`": {"preset": "resonant"},
    "`mirror`, 5 nm of vibration": {"preset": "mirror", "vibration": 5e-9},
    "250 Hz, 1%, 5 nm of vibration": {"preset": "resonant", "modes": [(250, 0.01, 1.0)]},
}


@cache
def engine() -> RunEngine:
    logging.getLogger("bluesky").setLevel(logging.CRITICAL)  # runs that the guard stops are counted instead
    return RunEngine(call_returns_result=True, context_managers=[])


class Bench:
    """A simulated rig that notes the true ripple of every walk, over that of the standard tables."""

    def __init__(self, seed: int, **stage: Any) -> None:
        self.rig = simulated_rig(seed=seed, **stage)
        self.stepper = self.rig[0].stepper
        self.walks: list[float] = []

    def run(self, plan: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        engine().msg_hook = self._note
        with contextlib.redirect_stdout(io.StringIO()):
            return engine()(plan(*self.rig, *arguments, **options)).plan_result

    def learn(self, learner: Learner, schedule: Sequence[float]) -> bool:
        """Tell whether the run reached its end."""
        try:
            self.run(learn_waveforms, schedule, learner, steps=2)
        except DivergenceError:
            return False
        return True

    def ripple(self, learner: Learner, frequency: float) -> float:
        return self.stepper.true_ripple(learner.waveforms(frequency), frequency)

    def unlearned(self, frequency: float) -> float:
        return self.stepper.true_ripple(standard_waveforms(ACTUATOR), frequency)

    def _note(self, message: Msg) -> None:
        if message.command == "prepare" and message.obj is self.rig[0]:
            walk = message.args[0]
            ripple = self.stepper.true_ripple(walk.waveforms, walk.frequency)
            self.walks.append(ripple / self.unlearned(walk.frequency))


class Taught(NamedTuple):
    unlearned: float
    ripple: float
    worst_walk: float
    claimed: float  # the ratio of `uncertainty` and the true ripple that is furthest from 1
    room: float


def taught(bench: Bench, learner: AdaptiveILC, start: float) -> Taught:
    ripples = np.array([bench.ripple(learner, f) for f in UNTRAINED])
    claimed = np.array([learner.uncertainty(f) for f in UNTRAINED]) / ripples
    return Taught(
        max(map(bench.unlearned, UNTRAINED)) * 1e9,
        ripples.max() * 1e9,
        max(bench.walks),
        np.maximum(claimed, 1 / claimed).max(),
        np.abs(np.subtract(bench.stepper.extent, start)).max() * 1e6,
    )


def commissioned(stage: str, seed: int) -> Taught:
    bench = Bench(seed, **STAGES[stage])
    start = bench.stepper.position
    return taught(bench, bench.run(commission, ACTUATOR, travel=(start - 40e-6, start + 40e-6)), start)


def by_tutorial(stage: str, seed: int) -> Taught:
    bench = Bench(seed, **STAGES[stage])
    start, learner = bench.stepper.position, AdaptiveILC(bench.run(identify_actuator, ACTUATOR).actuator)
    bench.run(learn_waveforms, TUTORIAL, learner, steps=2)
    return taught(bench, learner, start)


def identified(pool: ProcessPoolExecutor, job: Callable[[str, int], Taught], title: str) -> None:
    def row(stage: str) -> list[str]:
        return [stage, *map(spread, zip(*pool.map(partial(job, stage), SEEDS), strict=True))]

    head = ["stage", "unlearned, nm", "learned, nm", "worst walk", "`uncertainty` off by", "room, µm"]
    table(title, head, map(row, STAGES))


class Ending(NamedTuple):
    finished: bool
    shaken: int  # walks with more than three times the unlearned ripple
    worst_walk: float
    left: float  # the learner's ripple over the unlearned, where that is worst
    ripple: float
    claimed: float


def ending(bench: Bench, learner: Learner, schedule: Sequence[float]) -> Ending:
    bench.walks.clear()
    before, finished = learner.updates, bench.learn(learner, schedule)
    speeds = set(schedule[: learner.updates - before + 1])
    ripples = {f: bench.ripple(learner, f) for f in speeds}
    claimed = [learner.uncertainty(f) / ripples[f] for f in speeds if isinstance(learner, AdaptiveILC)]
    return Ending(
        finished,
        sum(walk > 3 for walk in bench.walks),
        max(bench.walks),
        max(ripples[f] / bench.unlearned(f) for f in speeds),
        max(ripples.values()) * 1e9,
        max([1.0, *claimed, *np.reciprocal(claimed)]),
    )


def unidentified(law: Any, seed: int) -> Ending:
    draw = np.random.default_rng(seed)
    count = draw.integers(1, 5)
    hertz, damping = 150 * (4000 / 150) ** draw.random(count), draw.uniform(0.01, 0.05, count)
    modes = list(zip(hertz, damping, draw.dirichlet(np.ones(count)), strict=True))
    return ending(Bench(seed, **QUIET, modes=modes), law(ACTUATOR), TUTORIAL[:12])


def stale(preset: str, factor: float, trained: bool, seed: int) -> Ending:
    bench = Bench(seed, preset=preset)
    learner = AdaptiveILC(bench.run(identify_actuator, ACTUATOR).actuator)
    if trained:
        bench.learn(learner, TUTORIAL)
    bench.stepper.adjust(modes=[(hertz * factor, *rest) for hertz, *rest in PRESETS[preset].modes])
    return ending(bench, learner, TUTORIAL)


def endings(title: str, cases: dict[str, Sequence[Ending]]) -> None:
    def row(name: str, ends: Sequence[Ending]) -> list[object]:
        finished = [end for end in ends if end.finished]
        return [
            name,
            f"{len(ends) - len(finished)} of {len(ends)}",
            max(end.shaken for end in ends),
            spread([end.worst_walk for end in ends]),
            spread([end.left for end in ends]),
            spread([end.ripple for end in finished]) if finished else "",
            spread([end.claimed for end in finished]) if finished else "",
        ]

    head = ["case", "stopped", "walks past 3", "worst walk", "left", "finished, nm", "`uncertainty` off by"]
    table(title, head, (row(*case) for case in cases.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["commission", "tutorial", "unidentified", "stale"])
    parts = parser.parse_args().parts
    with ProcessPoolExecutor() as pool:
        if "commission" in parts:
            identified(pool, commissioned, "After commission, within ±40 µm")
        if "tutorial" in parts:
            identified(pool, by_tutorial, "After the tutorial's three calls")
        if "unidentified" in parts:
            cases = {
                f"`{law.__name__}`": list(pool.map(partial(unidentified, law), range(6 * len(SEEDS))))
                for law in (AdaptiveILC, AlphaILC)
            }
            endings("One to four random modes, and no identification", cases)
        if "stale" in parts:
            cases = {
                f"`{preset}`, modes × {factor}{', after learning' * trained}": list(
                    pool.map(partial(stale, preset, factor, trained), SEEDS)
                )
                for trained in (False, True)
                for preset in ("mirror", "resonant")
                for factor in (0.85, 1.15)
            }
            endings("Modes that have moved since the identification", cases)


if __name__ == "__main__":
    main()
