"""Run one of this folder's plans from the shell, on one of the rigs in devices/."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky.utils import FailedStatus, MsgGenerator, RunEngineInterrupted

from alpha_ilc_bluesky import cli
from alpha_ilc_bluesky.callbacks import LiveTrials
from alpha_ilc_bluesky.catalog import open_catalog

SIMULATED = Path(__file__).resolve().parents[1] / "devices" / "simulated_rig.py"


def load_rig(path: str | Path) -> tuple[Any, Any, Any]:
    """Run a rig file, and return its driver, sensor and actuator."""
    rig = cli.load_rig(path)
    return rig.driver, rig.sensor, rig.actuator


def launch(plan: Callable[..., MsgGenerator[Any]]) -> None:
    """Read the command line, and run ``plan(driver, sensor, actuator, md=...)``.

    If the rig file defines ``travel``, the plan is given that too.
    """
    parser = argparse.ArgumentParser(description=(plan.__doc__ or "").partition("\n")[0])
    parser.add_argument(
        "rig", nargs="?", default=SIMULATED, help="a file in devices/ (default: the simulator)"
    )
    parser.add_argument("--stage", help="the stage's name, stored with each run (default: the rig file's)")
    parser.add_argument("--catalog", default="alpha-ilc-runs", help="a folder or a Tiled server's URL")
    args = parser.parse_args()
    logging.getLogger("bluesky").addHandler(logging.NullHandler())  # or it prints a traceback beside our line
    try:
        engine, rig = RunEngine(), cli.load_rig(args.rig)
        engine.subscribe(LiveTrials())
        engine.subscribe(catalog := open_catalog(args.catalog, wait=False, on_wait=print))
        options: dict[str, Any] = {"travel": rig.travel} if rig.travel else {}
        md = {"stage": args.stage or Path(args.rig).stem}
        engine(plan(rig.driver, rig.sensor, rig.actuator, md=md, **options))
        catalog.flush()
    except RunEngineInterrupted:
        if engine.state == "paused":
            engine.abort("interrupted by the user")
        parser.exit(130, "Interrupted. The finished trials are stored.\n")
    except (ValueError, OSError, RuntimeError, FailedStatus) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
