"""Run one of this folder's plans from the shell, on one of the rigs in devices/."""

import argparse
import logging
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky.utils import FailedStatus, MsgGenerator

from alpha_ilc_bluesky.callbacks import LiveTrials
from alpha_ilc_bluesky.catalog import open_catalog

SIMULATED = Path(__file__).resolve().parents[1] / "devices" / "simulated_rig.py"


def load_rig(path: str | Path) -> tuple[Any, Any, Any]:
    """Run a rig file, and return its driver, sensor and actuator."""
    names = runpy.run_path(str(path))
    if missing := [name for name in ("driver", "sensor", "actuator") if name not in names]:
        raise ValueError(f"{path} defines no {missing[0]}; see {SIMULATED.name} for what a rig file needs")
    return names["driver"], names["sensor"], names["actuator"]


def launch(plan: Callable[..., MsgGenerator[Any]]) -> None:
    """Read the command line, and run ``plan(driver, sensor, actuator, md=...)``."""
    parser = argparse.ArgumentParser(description=(plan.__doc__ or "").partition("\n")[0])
    parser.add_argument(
        "rig", nargs="?", default=SIMULATED, help="a file in devices/ (default: the simulator)"
    )
    parser.add_argument("--stage", help="the stage's name, stored with each run (default: the rig file's)")
    parser.add_argument("--catalog", default="alpha-ilc-runs", help="a folder or a Tiled server's URL")
    args = parser.parse_args()
    logging.getLogger("bluesky").addHandler(logging.NullHandler())  # or it prints a traceback beside our line
    try:
        rig, engine = load_rig(args.rig), RunEngine()
        engine.subscribe(LiveTrials())
        engine.subscribe(open_catalog(args.catalog, on_wait=print))
        engine(plan(*rig, md={"stage": args.stage or Path(args.rig).stem}))
    except (ValueError, OSError, RuntimeError, FailedStatus) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
