"""Images: where the pixels are, how much of the time exposes, and what a million pixels cost."""

import io
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import RunEngine
from common import ACTUATOR, table

from alpha_ilc_bluesky.catalog import load_run, open_catalog
from alpha_ilc_bluesky.devices import PiezoStepperMotor, SimulatedDetector, simulated_rig
from alpha_ilc_bluesky.plans import commission, fly_grid
from alpha_ilc_bluesky.report import export_run

# The field in µm, and the dwell in s.
FIELDS = [(2, 0.01), (10, 0.005), (10, 0.001), (0.5, 0.005)]
SIZES = (300, 1000)


class Counter(SimulatedDetector):
    """Gives its counts alone, as a real one does."""

    def describe_collect(self) -> dict[str, Any]:
        return {"detector_counts": super().describe_collect()["detector_counts"]}

    def collect_pages(self) -> Any:
        for page in super().collect_pages():
            yield {
                part: {"detector_counts": page[part]["detector_counts"]} for part in ("data", "timestamps")
            }


def stages(RE: RunEngine, real_time: bool) -> list[PiezoStepperMotor]:
    motors = []
    for seed, name in enumerate("xy"):
        with redirect_stdout(io.StringIO()):
            learner = RE(commission(*simulated_rig("walker", seed=seed), ACTUATOR)).plan_result
        rig = simulated_rig("walker", seed=seed, name=f"{name}_rig", real_time=real_time)
        motors.append(PiezoStepperMotor(*rig, learner, name=name, egu="um"))
        motors[-1].set_current_position(0)
    return motors


def accuracy(field: float, dwell: float) -> list[str]:
    RE, documents = RunEngine(call_returns_result=True, context_managers=[]), []
    x, y = stages(RE, real_time=True)
    plan = fly_grid([SimulatedDetector(x, y)], y, 0, field, 100, x, 0, field, 100, dwell=dwell)
    RE(plan, lambda *document: documents.append(document))
    run = load_run(documents)
    image, placed, stored = run.image(), [], []
    for motor, axis in ((x, image.fast), (y, image.slow)):
        true = run.image(f"detector_true_{motor.name}").data * 1e6 + motor.user_offset.get()
        placed.append(true - axis.wanted)
        stored.append(true - axis.measured)
    livetime = next(
        doc["data"]["ilc_exposure"] for _, doc in documents if "ilc_exposure" in doc.get("data", ())
    )
    share = image.data.size * livetime / (run.stop["time"] - run.start["time"])  # type: ignore[index]
    errors = [*placed, placed[0][0], *stored]
    return [
        f"{field:g} µm, {dwell * 1e3:g} ms",
        *(f"{np.sqrt(np.mean(e**2)) * 1e3:.1f}" for e in errors),
        f"{share:.0%}",
    ]


def cost(size: int) -> list[str]:
    RE = RunEngine(call_returns_result=True, context_managers=[])
    x, y = stages(RE, real_time=False)
    with tempfile.TemporaryDirectory() as folder:
        catalog = open_catalog(Path(folder, "runs"))
        len(catalog.client)
        before, marks = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, [time.process_time()]

        def mark(name: str, _: Any) -> None:
            if name == "stop":
                marks.append(time.process_time())

        RE(
            fly_grid([Counter(x, y)], y, 0, size / 50, size, x, 0, size / 50, size, dwell=5e-4),
            [mark, catalog],
        )
        len(catalog.client)  # waits until the run is stored
        marks.append(time.process_time())
        run = load_run(catalog)
        if not np.isfinite(run.image()).all():
            raise RuntimeError("the image came back with holes")
        marks.append(time.process_time())
        export_run(run, Path(folder, "image.nxs"))
        marks.append(time.process_time())
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024
    per_pixel = [f"{(marks[-1] - marks[0]) / size**2 * 1e6:.0f}", f"{grown / size**2:.0f}"]
    return [f"{size} × {size}", *(f"{seconds:.1f}" for seconds in np.diff(marks)), *per_pixel]


def main() -> None:
    print("## Images\n")
    print(
        "`fly_grid` with its defaults, on two commissioned `walker` stages. Errors are RMS in nm: the true "
        "position, averaged over the exposure, about the grid and about the stored position. The exposed "
        "share is of the whole run, rehearsal included. The stored position's error is the speed times the "
        "stage's own lag, which commissioning takes for the sensor's delay."
    )
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        head = ["field, dwell", "fast, grid", "slow, grid", "first row, grid", "fast, stored", "slow, stored"]
        accuracies = pool.map(accuracy, *zip(*FIELDS, strict=True))
        table("100 × 100 pixels in real time", [*head, "exposed"], accuracies)
        head = ["pixels", "fly, s", "store, s", "load, s", "export, s", "µs a pixel"]
        costs = pool.map(cost, SIZES)
        table(
            "Processor time and memory, with a local catalog", [*head, "added memory, bytes a pixel"], costs
        )


if __name__ == "__main__":
    main()
