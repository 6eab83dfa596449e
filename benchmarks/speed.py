"""Time and memory: an iteration, an update, and how both scale."""

import multiprocessing
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
import psutil
from bluesky import RunEngine
from bluesky.utils import Msg, MsgGenerator
from common import ACTUATOR, SCHEDULE, SEEDS, capture, spread, table

from alpha_ilc_bluesky.catalog import open_catalog
from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.sim import SimulatedStepper

LAWS = {"paper's law": AlphaILC, "adaptive law": AdaptiveILC}


def bare_loop(driver: Any, sensor: Any, schedule: list[int]) -> MsgGenerator[None]:
    """Prepare, trigger and read the two devices. It stores no capture, checks nothing and learns nothing."""
    tables = standard_waveforms(ACTUATOR)
    for frequency in schedule:
        yield from bps.checkpoint()
        for device in (driver, sensor):
            yield from bps.prepare(device, Walk(tables, frequency), group="prepare")
        yield from bps.wait("prepare")
        yield from bps.trigger_and_read([driver, sensor])


def bare_messages(driver: Any, sensor: Any, schedule: list[int]) -> MsgGenerator[None]:
    """The same without Bluesky's stubs, each of which records a traceback."""
    tables = standard_waveforms(ACTUATOR)
    for frequency in schedule:
        yield Msg("checkpoint")
        for command, arguments in (("prepare", [Walk(tables, frequency)]), ("trigger", [])):
            for device in (driver, sensor):
                yield Msg(command, device, *arguments, group=command)
            yield Msg("wait", group=command)
        yield Msg("create", name="primary")
        for device in (driver, sensor):
            yield Msg("read", device)
        yield Msg("save")


def milliseconds(engine: RunEngine, plan: MsgGenerator[Any]) -> list[float]:
    """Return the times from each event to the next."""
    stamps: list[float] = []
    engine(plan, {"event": lambda *_: stamps.append(time.perf_counter())})
    return list(np.diff(stamps) * 1e3)


def iteration() -> None:
    """Time the plans in many short turns, so that a change of the machine's pace meets them all alike."""
    engine = RunEngine()
    plans: dict[str, Callable[[Any, Any], MsgGenerator[Any]]] = {
        "bare loop": lambda *rig: bpp.run_wrapper(bare_loop(*rig, SCHEDULE)),
        "bare loop of raw messages": lambda *rig: bpp.run_wrapper(bare_messages(*rig, SCHEDULE)),
        **{
            name: lambda *rig, law=law: learn_waveforms(*rig, SCHEDULE, law(ACTUATOR))
            for name, law in LAWS.items()
        },
    }

    def turn(seed: int) -> list[float]:
        return [np.median(milliseconds(engine, plan(*simulated_rig(seed=seed)))) for plan in plans.values()]

    times = np.array([[turn(seed) for seed in SEEDS] for _ in range(9)])
    ms, ratios = np.median(times, axis=0), np.median(times / times[..., :1], axis=0)
    rows = zip(plans, map(spread, ms.T), map(spread, ratios.T), strict=True)
    table("One iteration, without the walk's own time", ["plan", "ms", "× bare"], rows)


def long_run(law: Any, count: int) -> tuple[float, float]:
    """Return ms an iteration, and the growth in MB of this process from the 24th event to the last."""
    process, stamps, memory = psutil.Process(), [], []

    def note(name: str, document: Any) -> None:
        stamps.append(time.perf_counter())
        memory.append(process.memory_info().rss)

    with tempfile.TemporaryDirectory() as folder:
        catalog, engine = open_catalog(folder), RunEngine()
        engine.subscribe(lambda name, document: name == "stop" or catalog(name, document))  # no ingest
        engine(learn_waveforms(*simulated_rig(), SCHEDULE * (count // 24), law(ACTUATOR)), {"event": note})
    return float(np.median(np.diff(stamps))) * 1e3, (memory[-1] - memory[23]) / 1e6


def iterations() -> None:
    rows, context = [], multiprocessing.get_context("spawn")
    for name, law in LAWS.items():
        for count in (24, 240, 2400):
            with ProcessPoolExecutor(1, context) as fresh:
                ms, growth = fresh.submit(long_run, law, count).result()
            rows.append((name, count, f"{ms:.2f}", f"{growth:.1f}"))
    table("Long runs, with the journal", ["law", "iterations", "ms each", "MB gained after 24"], rows)


def samples() -> None:
    rows = []
    for name, law in LAWS.items():
        for count in (1000, 10_000, 100_000):
            first, later = [], []
            for seed in range(3):
                stepper, learner = SimulatedStepper("paper", seed), law(ACTUATOR)
                for index in range(5):
                    taken, began = capture(stepper, learner, 10, 10 * count), time.perf_counter()
                    learner.update(*taken, 10)
                    (later if index else first).append((time.perf_counter() - began) * 1e3)
            taken = capture(stepper, learner := law(ACTUATOR), 10, 10 * count)
            tracemalloc.start()
            learner.update(*taken, 10)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            rows.append((name, count, f"{np.median(first):.1f}", f"{np.median(later):.1f}", f"{peak:.1f}"))
    head = ["law", "samples", "first update at a frequency, ms", "later ones, ms", "peak MB"]
    table("Large captures", head, rows)


if __name__ == "__main__":
    iteration()
    iterations()
    samples()
