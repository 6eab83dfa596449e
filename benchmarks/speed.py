"""The software's own time: for an iteration, and from one snaking line to the next."""

import time
from itertools import product

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky import RunEngine
from common import ACTUATOR, SCHEDULE

from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, Walk, standard_waveforms
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import fly_scan, learn_waveforms

LAWS = {"the paper's law": AlphaILC, "the adaptive law": AdaptiveILC}


def bare_loop(driver, sensor):
    """Prepare, trigger and read the two devices. It stores no capture, checks nothing and learns nothing."""
    tables = standard_waveforms(ACTUATOR)
    for frequency in SCHEDULE:
        yield from bps.checkpoint()
        for device in (driver, sensor):
            yield from bps.prepare(device, Walk(tables, frequency), group="prepare")
        yield from bps.wait("prepare")
        yield from bps.trigger_and_read([driver, sensor])


def event_to_event(engine, plan):
    """Return the median ms from each event to the next."""
    stamps = []
    engine(plan, {"event": lambda *_: stamps.append(time.perf_counter())})
    return np.median(np.diff(stamps)) * 1e3


def iterations(engine):
    """Time the plans in many short turns, so that a change in the machine's load meets them all alike."""
    plans = {"the bare loop": lambda *rig: bpp.run_wrapper(bare_loop(*rig))}
    plans |= {
        name: lambda *rig, law=law: learn_waveforms(*rig, SCHEDULE, law(ACTUATOR))
        for name, law in LAWS.items()
    }
    times = np.array(
        [
            [event_to_event(engine, plan(*simulated_rig(seed=seed))) for plan in plans.values()]
            for seed in range(20)
        ]
    )
    print("| an iteration of | ms | × the bare loop (target 2) |\n|---|---|---|")
    for name, ms, ratio in zip(plans, np.median(times, 0), np.median(times / times[:, :1], 0), strict=True):
        print(f"| {name} | {ms:.1f} | {ratio:.1f} |")


def between_lines(engine, samples, learn):
    """Return the ms from the end of each line's walk to the start of the next, less the simulator's own."""
    driver, sensor = simulated_rig(plays_samples=samples)
    learner = AdaptiveILC(ACTUATOR)
    engine(learn_waveforms(driver, sensor, [30, -30] * 4, learner, steps=2))
    motor, stamps, simulating = PiezoStepperMotor(driver, sensor, learner, name="x"), [], [0.0]

    def timed(device):
        trigger = device.trigger

        def call():
            began = time.perf_counter()
            if device is sensor:  # once a line
                stamps.append(began - simulating[0])
            status = trigger()
            simulating[0] += time.perf_counter() - began
            return status

        device.trigger = call

    timed(driver), timed(sensor)
    start, speed = motor.position + 5e-6, 30 * ACTUATOR.step_length
    engine(fly_scan([], motor, start, start + 2e-5, speed, lines=60, snake=True, learn=learn))
    return np.diff(stamps)[4:] * 1e3


def main():
    engine = RunEngine()
    print("## The software's own time\n")
    print(
        "Medians on the simulated `paper` rig, whose walks take no time. The bare loop only prepares, "
        "triggers and reads. Lines are 20 µm at 30 steps a second, snaking, less the simulated walk; "
        "five scans of each kind take turns.\n"
    )
    iterations(engine)
    print("\n| from line to line, ms | plain (target 20) | learning (target 35) |\n|---|---|---|")
    kinds = list(product((True, False), (False, True)))
    scans = [[between_lines(engine, samples, learn) for samples, learn in kinds] for _ in range(5)]
    medians = np.median(scans, axis=(0, 2)).reshape(2, 2)
    for name, (plain, learning) in zip(("a driver that plays samples", "tables only"), medians, strict=True):
        print(f"| {name} | {plain:.1f} | {learning:.1f} |")


if __name__ == "__main__":
    main()
