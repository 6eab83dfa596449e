"""Rounds of learning from recorded files, and the cost of a long file."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from alpha_ilc_bluesky.core import Actuator, Walk, Waveforms, standard_waveforms
from alpha_ilc_bluesky.recordings import learn_from_files
from alpha_ilc_bluesky.sim import SimulatedStepper

ACTUATOR, HERTZ, RATE = Actuator(h0=1e-8, slope=3e-7), 30, 1e4
ROUNDS, SEEDS = 5, range(10)

READER = """
import re, sys, time
from alpha_ilc_bluesky.recordings import learn_from_files
def megabytes():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
before, start = megabytes(), time.process_time()
learn_from_files(sys.argv[1], {"h0": 1e-8, "slope": 3e-7}, 30)
print(f"{time.process_time() - start:.1f} | {megabytes() - before:.0f}")
"""


def record(stepper: SimulatedStepper, tables: Waveforms, path: Path) -> Path:
    """Log 16 steps that centre on the start, and go back there."""
    stepper.walk(Walk(tables, -HERTZ, 9))
    walk = Walk(tables, HERTZ, 16)
    times = np.arange(int(walk.duration * RATE)) / RATE
    volts = dict(zip(("clamp1", "clamp2", "shear1", "shear2"), walk.voltages(times), strict=True))
    np.savez(path, time=times, position=stepper.measure(stepper.walk(walk), times), **volts)
    stepper.walk(Walk(tables, -HERTZ, 7))
    return path


def rounds(mass: str | None, seed: int, folder: Path) -> list[float]:
    stepper, tables, files = SimulatedStepper("walker", seed, mass=mass), standard_waveforms(ACTUATOR), []
    ripples = [stepper.true_ripple(tables, HERTZ)]
    for number in range(ROUNDS):
        files.append(record(stepper, tables, folder / f"{number}.npz"))
        tables = learn_from_files(files, ACTUATOR, HERTZ).waveforms
        ripples.append(stepper.true_ripple(tables, HERTZ))
    return ripples


def write_long(path: Path, rows: int) -> None:
    """Write a steady walk with a ripple and noise, a second at a time."""
    angle = 2 * np.pi * HERTZ * np.arange(RATE) / RATE
    ripple = 40 * np.sin(2 * angle) + np.random.default_rng(0).standard_normal(len(angle))
    wrapped = [f"{value:.5f}" for value in angle % (2 * np.pi)]
    with path.open("w") as file:
        file.write("t (s),position (nm),angle (rad)\n")
        for second in range(int(rows / RATE)):
            positions = (300 * (angle + 2 * np.pi * HERTZ * second) + ripple).round(1).tolist()
            cells = enumerate(zip(positions, wrapped, strict=True))
            file.writelines(f"{second}.{n:04d},{y},{a}\n" for n, (y, a) in cells)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    print("## Learning from recorded files\n")
    print(
        f"The simulated walker, logged at {HERTZ} Hz without our devices: time, position and four voltages "
        "of 16 steps a round, at one place. True ripple there in nm RMS after each round: median (worst) of "
        f"{len(SEEDS)} stages.\n"
    )
    print(
        "| modes | before |", " | ".join(map(str, range(1, ROUNDS + 1))), "| worst 1/before | largest rise |"
    )
    print("|---" * (ROUNDS + 4) + "|")
    for mass in (None, "mirror", "resonant"):
        found = np.array([rounds(mass, seed, folder) for seed in SEEDS]) * 1e9
        cells = [f"{np.median(column):.2f} ({column.max():.2f})" for column in found.T]
        cells += [f"{(found[:, 1] / found[:, 0]).max():.2f}", f"{max(np.diff(found).max(), 0):.2f}"]
        print(f"| {mass or 'none'} |", " | ".join(cells), "|", flush=True)

    print("\nReading and learning from a simulated CSV file of time, position and angle:\n")
    print("| rows | CPU (s) | memory (MB) |\n|---|---|---|")
    for rows in (1_000_000, 10_000_000):
        write_long(path := folder / "long.csv", rows)
        cost = subprocess.check_output([sys.executable, "-c", READER, str(path)], text=True)
        print(f"| {rows:,} | {cost.strip()} |", flush=True)
