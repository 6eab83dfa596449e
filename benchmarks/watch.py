"""How soon the watch stops a faulty move, and whether it ever stops a healthy one. Simulated, in real time.

Run it on a quiet machine: a process that is not scheduled cannot stop anything.
"""

import logging
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np

from alpha_ilc_bluesky.core import Actuator, AdaptiveILC
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.motion import WatchError

ACTUATOR = Actuator(h0=1e-8, slope=3e-7)
STEP, HOME = ACTUATOR.step_length, 2.5e-3
PRESETS = ("ideal", "paper", "harsh", "resonant", "mirror")
FAULTS = ("freeze", "jump", "wrap", "reverse", "zero", "nan", "end stop")
PROCESSES = 5  # a move mostly waits, but more of them at once starve each other of readings


class Lateness(logging.Handler):
    """Counts the walks that were stopped for a late readback, after which a move carries on."""

    count = 0

    def emit(self, record):
        self.count += 1


def healthy(case):
    """Make 25 moves on unlearned tables. Return the errors, and each landing's true distance off in m."""
    seed, preset, rate, gain = case
    rng, errors, misses = np.random.default_rng(seed), [], []
    driver, sensor = simulated_rig(preset, seed=seed, real_time=True, readback_rate=rate, gain=gain, drift=0)
    motor = PiezoStepperMotor(driver, sensor, AdaptiveILC(ACTUATOR), name="x")
    motor.limits = HOME - 60e-6, HOME + 60e-6
    target = HOME
    for _ in range(25):
        frequency = np.exp(rng.uniform(np.log(5), np.log(200)))
        distance = frequency * STEP * np.exp(rng.uniform(np.log(0.003), np.log(0.6)))
        target = float(np.clip(target + rng.choice([-1, 1]) * distance, *motor.limits))
        motor.velocity.put(frequency * STEP)
        try:
            motor.move(target)
            misses.append(abs(driver.stepper.position - target))
        except RuntimeError as error:
            errors.append(f"{case}, {frequency:.0f} Hz: {error}")
            motor.trust_sensor()
    return errors, misses


def healthy_batch(cases):
    logging.getLogger("alpha_ilc_bluesky").addHandler(late := Lateness())
    with ThreadPoolExecutor(3) as pool:
        return list(pool.map(healthy, cases)), late.count


def faulty(seed, rate=0):
    """Move to a soft limit with a fault on the way. Return its name, the cause given, and two distances."""
    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    frequency, sign = np.exp(rng.uniform(np.log(5), np.log(200))), rng.choice([-1, 1])
    gain, steps = rng.uniform(0.7, 1.3), max(frequency * rng.uniform(0.1, 0.5), 2)
    target, moment = HOME + sign * steps * STEP, rng.uniform(0, 0.9) * steps / gain / frequency
    wall = HOME + sign * max(moment * frequency * gain, 0.01) * STEP
    stops = {"end_stops": tuple(sorted((wall, HOME - sign * 1e-3)))} if fault == "end stop" else {}
    driver, sensor = simulated_rig("ideal", seed=seed, real_time=True, gain=gain, readback_rate=rate, **stops)
    motor = PiezoStepperMotor(driver, sensor, AdaptiveILC(ACTUATOR), name="x", velocity=frequency * STEP)
    motor.limits, stepper, cause = sorted((HOME - sign * STEP, target)), driver.stepper, "not noticed"
    if not stops:
        size = rng.choice([-1, 1]) * rng.uniform(4, 40) * STEP if fault == "jump" else None
        stepper.fail(fault, after=moment, size=size)
    try:
        motor.move(target)
    except RuntimeError as error:
        cause = error.cause if isinstance(error, WatchError) else "not landed"
    past = max(stepper.extent[1] - motor.high_limit, motor.low_limit - stepper.extent[0]) / STEP
    return fault, cause, past, (stepper.walked - moment) / max(0.15, 3 / frequency)


def report_faults():
    print("| readback | fault | steps past the limit, worst | blind walking / allowed, worst | named as |")
    print("|---|---|---|---|---|")
    for rate, draws in ((0, 20), (10, 10)):
        with ProcessPoolExecutor(6) as pool:
            rows = list(pool.map(partial(faulty, rate=rate), range(draws * len(FAULTS))))
        for fault in FAULTS:
            _, causes, past, blind = zip(*(row for row in rows if row[0] == fault), strict=True)
            named = ", ".join(f"{cause} {count}" for cause, count in Counter(causes).most_common())
            readback = f"{rate} Hz" if rate else "live"
            print(f"| {readback} | {fault} | {max(*past, 0):.2f} | {max(blind):.2f} | {named} |")


def report_healthy():
    kinds = [(preset, rate, gain) for rate in (10, 0) for preset in PRESETS for gain in (0.7, 0.9, 1.1, 1.3)]
    cases = [(seed, *kind) for seed, kind in enumerate(kinds)]
    with ProcessPoolExecutor(PROCESSES) as pool:
        batches = list(pool.map(healthy_batch, [cases[start::PROCESSES] for start in range(PROCESSES)]))
    errors = [error for results, _ in batches for errors, _ in results for error in errors]
    misses = [miss for results, _ in batches for _, misses in results for miss in misses]
    print(*errors, sep="\n")
    print(
        f"{25 * len(cases)} healthy moves: {len(errors)} failed, and {sum(n for _, n in batches)} walks "
        f"were stopped for a late reading and carried on. True distance from the target: median "
        f"{np.median(misses) * 1e9:.1f} nm, 99% within {np.quantile(misses, 0.99) * 1e9:.1f} nm"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("alpha_ilc_bluesky").addHandler(logging.NullHandler())
    for part in sys.argv[1:] or ("faults", "healthy"):
        {"faults": report_faults, "healthy": report_healthy}[part]()
