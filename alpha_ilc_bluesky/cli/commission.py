"""Check a rig, learn its waveforms, and write the report.

It says how far the stage will walk, then identifies, learns both ways and verifies. On a terminal it asks
before it moves real hardware.
"""

import argparse
import io
import math
import sys
from collections.abc import Generator
from contextlib import closing, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .engine import Engine, next_command
from .rig_file import Rig, load_rig
from .runs import add_catalog_option, printable, say

if TYPE_CHECKING:
    from ..runs import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("rig", metavar="RIG_FILE", help="Python that defines driver, sensor and actuator; see alpha-ilc init")
    add("--stage", metavar="NAME", help="stored with each run (default: the rig file's name)")
    add(
        "--frequencies",
        nargs="+",
        type=float,
        default=[20.0, 28.0, 40.0],
        metavar="HZ",
        help="steps a second to learn at; span the speeds that you will use (default: 20 28 40)",
    )
    add(
        "--travel",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="sensor positions in m that the stage must stay between (default: the rig file's travel)",
    )
    add_catalog_option(parser)
    add("-o", "--output", metavar="FILE", help="the report, a .html file (default: named after the run)")
    add("-y", "--yes", action="store_true", help="move real hardware without asking")


def run(args: argparse.Namespace) -> int:
    """Do all that can fail without motion, ask, commission, and report however that ends."""
    from ..values import interval, positive

    frequencies = [positive("--frequencies", frequency) for frequency in args.frequencies]
    travel = args.travel and interval("--travel", args.travel)
    stage = Path(args.rig).stem if args.stage is None else args.stage
    if not stage.strip():
        raise ValueError("--stage is empty; give the stage a name, by which its runs are found")
    say(f"Loading {args.rig}")
    engine = Engine()  # first: ophyd-async devices connect on its loop
    rig = load_rig(args.rig)
    rig = replace(rig, travel=travel or rig.travel)

    from ..callbacks import LiveTrials
    from ..catalog import open_catalog
    from ..motion import is_simulated
    from ..plans import check_devices, commission
    from ..report import check_page

    check_page(args.output or "alpha-ilc-report.html", overwrite=not args.output)
    devices, md = (rig.driver, rig.sensor, rig.actuator), {"stage": stage}
    checks = partial(check_devices, *devices, move=True, identified=False, travel=rig.travel, md=md)
    job = partial(commission, *devices, frequencies=frequencies, travel=rig.travel, md=md)
    with redirect_stdout(io.StringIO()):  # the same checks are printed, and stored, with those that move
        engine(check_devices(*devices))
        engine(_until_it_begins(job()))
        engine(_until_it_begins(checks()))
    catalog = open_catalog(args.catalog, wait=False, on_wait=say)
    say(f"{rig.driver.name} and {rig.sensor.name} answer. Nothing has moved.")
    say(_reach(rig, frequencies))
    if not (args.yes or is_simulated(rig.driver) or _agreed()):
        say("Nothing has moved.")
        return 1

    try:
        engine(checks(), [catalog])
        engine(job(), [LiveTrials(), catalog])
    except KeyboardInterrupt:
        say("Interrupted. The stage has stopped, and the finished trials are stored.")
        return 130
    except (ValueError, OSError, RuntimeError):
        if runs := engine.runs():
            with suppress(OSError):  # the run's failure is the one to tell
                _report(runs, args.output)
        raise
    runs = engine.runs()
    _report(runs, args.output)
    catalog.flush()
    print(printable(f"The runs of stage {stage!r} are in {catalog.location}. To get the learned tables:"))
    print(next_command(f"export {runs['learn'].uid[:8]}", catalog.location))
    return 0


def _until_it_begins(plan: Generator[Any, Any, Any]) -> Generator[Any, Any, None]:
    """Let a plan check its arguments against the devices, and drop it at its first message that acts."""
    reply = None
    with closing(plan):
        while (message := plan.send(reply)).command in ("read", "wait_for", "null", "sleep"):
            reply = yield message


def _reach(rig: Rig, frequencies: list[float]) -> str:
    from ..plans import CHECK_STEPS, commission_reach

    if rig.travel:
        low, high = rig.travel
        return f"The stage will stay between the sensor positions {low * 1e6:.1f} and {high * 1e6:.1f} µm."
    checks = CHECK_STEPS * rig.actuator.step_length
    back, forward = (math.ceil((checks + way) * 1e6) for way in commission_reach(rig.actuator, frequencies))
    return (
        f"The stage will walk up to {back} µm backward and {forward} µm forward, if h0 is about right. "
        "To set bounds, give --travel."
    )


def _agreed() -> bool:
    """Ask on a terminal. A script has nobody to ask."""
    if sys.stdin is None or not sys.stdin.isatty():
        return True
    print(
        "This is real hardware. Is the way clear? Type yes to move it: ", end="", file=sys.stderr, flush=True
    )
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _report(runs: dict[str, "Run"], output: str | None) -> None:
    """Print the last run's verdict, and write the page with that run first."""
    from ..report import judge, write_report

    newest, *earlier = reversed(runs.values())
    print(f"\n{printable(str(judge(newest)))}", flush=True)
    path = write_report([newest, *earlier], output or f"alpha-ilc-{newest.uid[:8]}.html")
    print(printable(f"The report is {path}"), flush=True)
