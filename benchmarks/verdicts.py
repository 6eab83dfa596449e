"""How often the verdict names the cause that was built into the simulator."""

import contextlib
import io
import logging
import warnings
from typing import Any

from bluesky import RunEngine
from common import ACTUATOR

from alpha_ilc_bluesky.catalog import load_run
from alpha_ilc_bluesky.core import AdaptiveILC, AlphaILC, CaptureError, DivergenceError, DriveLimits
from alpha_ilc_bluesky.devices import simulated_rig
from alpha_ilc_bluesky.plans import learn_waveforms
from alpha_ilc_bluesky.report import judge

ENGINE, SEEDS = RunEngine(context_managers=[]), range(5)

#: The true cause, the number of trials, the preset and its effects.
CASES: list[tuple[str, int, str, dict[str, Any]]] = [
    ("sensor noise", 10, "ideal", {}),
    ("iterations", 2, "paper", {}),
    ("vibration", 10, "paper", {"vibration": 5e-9}),
    ("drive limits", 8, "ideal", {"drive_limits": DriveLimits((-82, 82), (0, 150), 5e5), "gain": 0.85}),
    ("delay", 8, "paper", {"delay": 1e-3}),
    ("resonance", 8, "resonant", {}),
    ("resonance", 8, "mirror", {}),
]


def diagnosis(law: Any, trials: int, preset: str, **effects: Any) -> str:
    documents: list[Any] = []
    plan = learn_waveforms(*simulated_rig(preset, **effects), [30] * trials, law(ACTUATOR))
    with contextlib.suppress(CaptureError, DivergenceError), contextlib.redirect_stdout(io.StringIO()):
        ENGINE(plan, lambda *document: documents.append(document))
    verdict = judge(load_run(documents))
    return verdict.cause or verdict.limit


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    print(f"## The verdict\n\nRight diagnoses in {len(SEEDS)} seeds, on unidentified simulated stages.\n")
    print("| cause | preset | paper's law | adaptive |\n|---|---|---|---|")
    for cause, trials, preset, effects in CASES:
        right = [
            sum(diagnosis(law, trials, preset, seed=seed, **effects) == cause for seed in SEEDS)
            for law in (AlphaILC, AdaptiveILC)
        ]
        print(f"| {cause} | `{preset}` | {right[0]} | {right[1]} |", flush=True)
    print()


if __name__ == "__main__":
    main()
