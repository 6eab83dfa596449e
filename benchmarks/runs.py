"""What storing a trial costs, and how often the verdict names the cause that was built into the simulator."""

import contextlib
import io
import logging
import time
import warnings
from typing import Any

import numpy as np
from bluesky import RunEngine
from common import ACTUATOR, table
from event_model import DocumentNames, schema_validators

from alpha_ilc_bluesky.catalog import Run, load_run
from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, CaptureError, DivergenceError, DriveLimits
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.report import judge

ENGINE = RunEngine(context_managers=[])

#: The true cause, the schedule, the preset and its effects.
CASES: list[tuple[str, list[int], str, dict[str, Any]]] = [
    ("sensor noise", [30] * 10, "ideal", {}),
    ("iterations", [30] * 2, "paper", {}),
    ("vibration", [30] * 10, "paper", {"vibration": 5e-9}),
    ("basis", [30] * 10, "harsh", {}),
    (
        "drive limits",
        [30] * 8,
        "ideal",
        {"drive_limits": DriveLimits((-82, 82), (0, 150), 5e5), "gain": 0.85},
    ),
    ("delay", [30] * 8, "paper", {"delay": 1e-3}),
    ("resonance", [30] * 8, "resonant", {}),
    ("resonance", [30] * 8, "mirror", {}),
]


def learned(law: Any, schedule: list[int], preset: str, **effects: Any) -> Run:
    documents: list[Any] = []
    plan = learn_waveforms(*simulated_rig(preset, **effects), schedule, law(ACTUATOR))
    with contextlib.suppress(CaptureError, DivergenceError), contextlib.redirect_stdout(io.StringIO()):
        ENGINE(plan, lambda *document: documents.append(document))
    return load_run(documents)


def validation() -> None:
    def milliseconds(event: dict[str, Any]) -> str:
        began = time.process_time()
        for _ in range(200):
            schema_validators[DocumentNames.event].validate(event)
        return f"{(time.process_time() - began) / 200 * 1e3:.2f}"

    rows = []
    for law in (AlphaILC, AdaptiveILC):
        event = [doc for name, doc in learned(law, [30] * 3, "paper").documents() if name == "event"][-1]
        data = event["data"]
        cut = {key: data[key][: data["ilc_n_samples"]] for key in ("ilc_time", "ilc_angle", "ilc_position")}
        scalars = {key: value for key, value in data.items() if np.ndim(value) == 0}
        rows.append(
            (law.__name__, *(milliseconds({**event, "data": d}) for d in (data | cut, data, scalars)))
        )
    table("CPU ms to validate one trial's event", ["law", "capture unpadded", "as stored", "no arrays"], rows)


def verdicts() -> None:
    rows = []
    for cause, schedule, preset, effects in CASES:
        for law in (AlphaILC,) if cause == "basis" else (AlphaILC, AdaptiveILC):
            judged = [judge(learned(law, schedule, preset, seed=seed, **effects)) for seed in range(10)]
            said = [verdict.cause or verdict.limit for verdict in judged]
            others = ", ".join(sorted(set(said) - {cause}))
            rows.append((cause, preset, law.__name__, said.count(cause), others))
    table("Verdicts on ten seeds", ["true cause", "preset", "law", "right", "otherwise"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    validation()
    verdicts()
