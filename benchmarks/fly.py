"""Lines on the preset `walker`: where the mover truly is, the time inside lines, and the cost."""

import contextlib
import io
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import numpy as np
from bluesky import RunEngine
from common import ACTUATOR, SEEDS, measured_loops, spread, table

from alpha_ilc_bluesky.core import DriveLimits, Hysteresis, Learner, Response, load_learner
from alpha_ilc_bluesky.core.lines import Feedforward, LineCorrector, Trajectory, fit_shear
from alpha_ilc_bluesky.devices import PiezoStepperMotor, simulated_rig
from alpha_ilc_bluesky.plans import commission, fly_scan
from alpha_ilc_bluesky.values import Array

LINES = {"10 µm at 20 µm/s": (10e-6, 20e-6), "2 µm at 2 µm/s": (2e-6, 2e-6), "0.5 µm at 1 µm/s": (5e-7, 1e-6)}
# The factors on the model's gain, loop and creep; 0 is no model, and None a driver that plays only tables.
MODELS = {"measured": [1.0], "20% wrong": [0.8, 1.2], "none": [0.0], "none, tables only": [None]}
COUNT, POINTS = 20, 3000

RE = RunEngine(call_returns_result=True, context_managers=[])


def motor_for(
    seed: int, saved: dict[str, Any], position: float, factor: float | None = 1.0, **options: Any
) -> Any:
    """Return a motor as a new process finds it, with the shears' state unknown."""
    learner = load_learner(saved)
    assert learner.hysteresis and not learner.hysteresis.problem
    learner.hysteresis = scaled(learner.hysteresis, factor) if factor else None
    rig = simulated_rig("walker", seed=seed, position=position, plays_samples=factor is not None, **options)
    return PiezoStepperMotor(*rig, learner, name="x")


def scaled(hysteresis: Hysteresis, factor: float) -> Hysteresis:
    shears = (
        replace(
            shear,
            stroke=factor * shear.stroke,
            plays=tuple((width, weight * (factor if width else 1)) for width, weight in shear.plays),
            lags=tuple((seconds, factor * weight) for seconds, weight in shear.lags),
        )
        for shear in hysteresis.shears
    )
    return Hysteresis(tuple(shears))


def fly(motor: Any, length: float, speed: float, lines: int) -> Array:
    """Snake about the motor's position. Return each line's true less its wanted position, in nm."""
    ends, errors, motions = motor.position + length * np.array([-0.5, 0.5]), [], []
    wire = motor.driver.on_motion
    motor.driver.on_motion = lambda motion: (motions.append(motion), wire(motion))

    def judge(name: str, document: Any) -> None:
        if "ilc_window_end" in (line := document["data"]):
            true = motions[-1].position(np.linspace(line["ilc_window_start"], line["ilc_window_end"], POINTS))
            errors.append(true - np.linspace(*ends[:: (-1) ** len(errors)], POINTS))
            motions.clear()

    RE(fly_scan([], motor, *ends, speed, lines=lines, snake=True), {"event": judge})
    return 1e9 * np.array(errors)


def rms(errors: Array, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(errors**2, axis=axis))


def ripple(errors: Array) -> float:
    along = np.arange(len(errors))
    return float(np.std(errors - np.polyval(np.polyfit(along, errors, 1), along)))


def one_seed(seed: int) -> dict[Any, Any]:
    driver, sensor = simulated_rig("walker", seed=seed)
    with contextlib.redirect_stdout(io.StringIO()):
        learner = RE(commission(driver, sensor, ACTUATOR)).plan_result
    stage = seed, learner.to_dict(), driver.stepper.position
    found: dict[Any, Any] = {"stage": stage, "misfit": max(s.misfit for s in learner.hysteresis.shears) * 1e9}
    for model, factors in MODELS.items():
        for name, line in LINES.items():
            flown = np.array([rms(fly(motor_for(*stage, factor), *line, COUNT), 1) for factor in factors])
            found[model, name] = flown[:, :2].max(), rms(flown[:, 10:], 1).max(), flown[:, 10:].max()
    slow = fly(motor_for(*stage), 6 * ACTUATOR.step_length, ACTUATOR.step_length, 2)
    found["1 Hz"] = rms(np.array([ripple(line[POINTS // 6 : -POINTS // 6]) for line in slow]))
    found["1 Hz whole"] = rms(np.array([ripple(line) for line in slow]))
    found["slow"] = rms(fly(motor_for(*stage), 2e-6, 1e-7, 6)[4:])
    return found


def inside_lines(stage: Any, length: float, speed: float) -> float:
    """Return the share of a real-time scan that is spent inside its lines."""
    motor, began = motor_for(*stage, real_time=True), time.perf_counter()
    RE(fly_scan([], motor, motor.position, motor.position + length, speed, lines=COUNT, snake=True))
    return COUNT * length / speed / (time.perf_counter() - began)


def computing(learner: Learner, length: float, speed: float) -> float:
    """Return the share of a line's duration that planning it, and sampling it at 50 kHz, take."""
    path, limits = (
        Trajectory(learner.actuator, 0, length, length / speed),
        DriveLimits((-150, 150), (0, 150), 5e5),
    )
    feedforward, seconds = Feedforward(), []
    corrector = LineCorrector(feedforward)
    for _ in range(9):
        began = time.process_time()
        walk = corrector.plan(path, learner, limits, path.rest, 0.0, None).walk
        walk.voltages(np.arange(0, walk.duration, 2e-5))
        feedforward.played(walk)
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)) / path.duration


def on_measured_loops() -> str:
    if (loops := measured_loops()) is None:
        return "The measured loops are absent; PICMA_DATA names their folder."
    # The recorder's own delay of one sample and lag of 2.5 samples, after 200 samples of start-up.
    major, nested, interval = loops["major"], loops["nested"], 0.005
    lag = Response([(20 / (2 * np.pi * 2.5 * interval), 10.0, 1.0)])
    model = fit_shear(major["voltage"], interval, major["t"][200:] - interval, major["position"][200:], lag)
    volts, positions = nested["voltage"], nested["position"][200:]

    def seen(motion: Array) -> Array:
        return np.fft.irfft(np.fft.rfft(motion) * lag(np.fft.rfftfreq(len(motion), interval)), len(motion))[
            199:-1
        ]

    left = np.std(positions - seen(model.follow(model.relaxed(volts[0]), volts, interval)[0]))
    straight = np.std(positions - np.polyval(np.polyfit(seen(volts), positions, 1), seen(volts)))
    return (
        "On a measured PICMA stack ([Yan Naing Aye](https://github.com/yan9a/DiscreteBacklashOperator), "
        f"MIT), the model fitted on the major loop leaves {left / np.ptp(positions):.2%} RMS of the nested "
        f"record's range. The best straight line leaves {straight / np.ptp(positions):.1%}."
    )


def main() -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        seeds = list(pool.map(one_seed, SEEDS))

    def over_seeds(key: Any) -> Any:
        return np.array([found[key] for found in seeds])

    print("## Lines\n")
    print(
        "Simulated `walker` after the default commissioning, with the shears' state unknown; median "
        "(worst) of ten seeds. A wrong model has its gain, loop and creep 20% high or low; the worse counts."
    )
    figures = "worse of 1, 2", "11 to 20", "worst of 11 to 20"
    rows: list[Any] = [
        (model, figure, *(spread(over_seeds((model, name))[:, column]) for name in LINES))
        for model in MODELS
        for column, figure in enumerate(figures)
        if column or model == "measured"
    ]
    table("Snaking lines, nm RMS from the wanted position", ["hysteresis model", "lines", *LINES], rows)
    rows = [
        ("the model's misfit", spread(over_seeds("misfit"))),
        ("ripple at 1 Hz: first two lines of six steps, inner four", spread(over_seeds("1 Hz"))),
        ("the same, turns included", spread(over_seeds("1 Hz whole"))),
        ("2 µm at 0.1 µm/s, lines 5 and 6", spread(over_seeds("slow"))),
    ]
    table("The model, and slow lines", ["figure", "nm RMS"], rows)
    stage = seeds[0]["stage"]
    fly(motor_for(*stage), 1e-6, 1e-5, 1)  # the simulator compiles on its first walk
    rows = [
        (name, f"{inside_lines(stage, *line):.1%}", f"{computing(load_learner(stage[1]), *line):.1%}")
        for name, line in LINES.items()
    ]
    table(
        "Twenty lines in real time, one seed",
        ["line", "real time inside lines", "time to work out the voltages at 50 kHz"],
        rows,
    )
    print(f"\n{on_measured_loops()}")


if __name__ == "__main__":
    main()
