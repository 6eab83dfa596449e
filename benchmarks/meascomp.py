"""Commission a stage with mass on the test IOC's measComp boards, in real time, and judge the true ripple.

Each seed takes most of a minute, so the default is two: ``python benchmarks/meascomp.py [SEEDS]``.
Even seeds run on version 4.4 of the module, and odd ones on R4-3.
"""

import contextlib
import io
import json
import sys
import time
from pathlib import Path

from common import ACTUATOR, spread, table

from alpha_ilc_bluesky.core import DriveLimits, standard_waveforms
from alpha_ilc_bluesky.ioc.process import RunningIoc
from alpha_ilc_bluesky.sim import SimulatedStepper

IOC = Path(__file__).parents[1] / "tests" / "epics" / "meascomp_ioc.py"
UNTRAINED = (24, 33, -24, -33)


def main(seeds: int) -> None:
    versions = ("4.4", "4.3")
    benches = {
        f"S{seed}": {"preset": "resonant", "seed": seed, "version": versions[seed % 2], "points": 200_000}
        for seed in range(seeds)
    }
    before, after, seconds, devices = [], [], [], []
    with RunningIoc([sys.executable, str(IOC), json.dumps(benches)], ""):
        # Only now: Channel Access reads its address list when ophyd is imported.
        from bluesky import RunEngine
        from ophyd import EpicsSignal

        from alpha_ilc_bluesky.devices import MeasCompDriver, MeasCompSensor
        from alpha_ilc_bluesky.plans import commission

        engine, limits = RunEngine(call_returns_result=True), DriveLimits((-150, 150), (0, 150), 5e5)
        for seed, prefix in enumerate(benches):
            for name, value in (("B:Ai1Range", 0), ("A:PollSleepMS", 10), ("B:PollSleepMS", 10)):
                devices.append(EpicsSignal(prefix + name, connection_timeout=20))
                devices[-1].put(value, wait=True)
            driver = MeasCompDriver(f"{prefix}A:", f"{prefix}B:", name="driver", drive_limits=limits, gain=16)
            sensor = MeasCompSensor(f"{prefix}B:", name="sensor", driver=driver, scale=4e-6)
            devices += [driver, sensor]
            began = time.monotonic()
            with contextlib.redirect_stdout(io.StringIO()):
                learner = engine(commission(driver, sensor, ACTUATOR, travel=(-38e-6, 38e-6))).plan_result
            seconds.append(time.monotonic() - began)
            judge = SimulatedStepper("resonant", seed)
            before.append(1e9 * max(judge.true_ripple(standard_waveforms(ACTUATOR), f) for f in UNTRAINED))
            after.append(1e9 * max(judge.true_ripple(learner.waveforms(f), f) for f in UNTRAINED))
        for device in devices:
            device.destroy()
        time.sleep(0.2)  # for the client to close its circuit
    table(
        f"True ripple in nm at the worst of {UNTRAINED} Hz on `resonant`: median (worst) of {seeds} seeds",
        ["standard tables", "after commission through measComp", "seconds that it took"],
        [[spread(before), spread(after), spread(seconds)]],
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2)
