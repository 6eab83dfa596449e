"""What the commands that move a stage share: the rig, the catalog, the question beforehand, the report."""

import argparse
import io
import math
import sys
from collections.abc import Generator
from contextlib import closing, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .engine import Engine
from .rig_file import load_rig
from .source import add_catalog_option, file_stem
from .terminal import say, show

if TYPE_CHECKING:
    from ..catalog import Catalog
    from ..core import Learner

Plan = Generator[Any, Any, Any]


def add_stage_options(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add("rig", metavar="RIG_FILE", help="Python that defines driver, sensor and actuator; see alpha-ilc init")
    add("--stage", metavar="NAME", help="the name that its runs are stored under (default: the rig file's)")
    add(
        "--travel",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="sensor positions in m that the stage must stay between (default: the rig file's travel)",
    )
    add_catalog_option(parser)
    add("-o", "--output", metavar="FILE", help=output)
    add("-y", "--yes", action="store_true", help="move real hardware without asking")


def add_limit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the limits that a stage must keep to pass").add_argument
    step = "by which the step length may differ from the commissioning's (default: 0.01)"
    add("--max-step-error", type=float, metavar="SHARE", help=step)
    add("--max-ripple", type=float, metavar="M", help="in m RMS (default: twice the commissioning's)")


def read_limits(args: argparse.Namespace) -> dict[str, float]:
    from ..values import positive

    given = {name: getattr(args, name) for name in ("max_step_error", "max_ripple")}
    limits = {name: positive(f"--{name.replace('_', '-')}", v) for name, v in given.items() if v is not None}
    if limits.get("max_step_error", 0) >= 0.5 or limits.get("max_ripple", 0) > 1e-4:
        raise ValueError(
            "no stage could fail these limits; give a share such as 0.01, and metres such as 5e-9"
        )
    return limits


class LoadedStage:
    """A rig file that has been run, and the engine for its plans. Nothing has moved."""

    def __init__(self, args: argparse.Namespace) -> None:
        from ..values import interval

        travel = args.travel and interval("--travel", args.travel)
        self._args, self.name = args, Path(args.rig).stem if args.stage is None else args.stage
        if not self.name.strip():
            raise ValueError("--stage is empty; give the stage a name, by which its runs are found")
        say(f"Loading {args.rig}")
        self.engine = Engine()  # first: ophyd-async devices connect on its loop
        rig = load_rig(args.rig)
        self.rig, self.md = replace(rig, travel=travel or rig.travel), {"stage": self.name}

    def check_plans(self, *plans: Plan) -> None:
        """Let each plan check its arguments against the devices, and drop it before it acts."""
        with redirect_stdout(io.StringIO()):
            for plan in plans:
                self.engine(_until_it_begins(plan))

    def open_catalog(self, *, create: bool = True) -> "Catalog":
        from ..catalog import open_catalog

        return open_catalog(self._args.catalog, wait=False, create=create, on_wait=say)

    def learner(self, catalog: "Catalog") -> "Learner | None":
        """Return the stage's stored learner, if it has one. A simulator's never serves real hardware."""
        from ..catalog import NoLearnerError, latest_learner
        from ..motion import is_simulated

        with suppress(NoLearnerError):
            return latest_learner(catalog, stage=self.name, simulated=is_simulated(self.rig.driver))
        return None

    def may_move(self, behind: float, ahead: float) -> bool:
        """Say how far the stage will go, given in m for when it has no travel, and ask if it is real."""
        from ..motion import is_simulated

        rig = self.rig
        say(f"{rig.driver.name} and {rig.sensor.name} answer. Nothing has moved.")
        if rig.travel:
            low, high = rig.travel
            say(f"The stage will stay between the sensor positions {low * 1e6:.1f} and {high * 1e6:.1f} µm.")
        else:
            say(
                f"The stage will walk up to {math.ceil(behind * 1e6)} µm backward and "
                f"{math.ceil(ahead * 1e6)} µm forward, if h0 is about right. To set bounds, give --travel."
            )
        if not (agreed := self._args.yes or is_simulated(rig.driver) or _agreed()):
            say("Nothing has moved.")
        return agreed

    def report(self, *, verdict: bool) -> None:
        """Write the page with the last run first, and perhaps print that run's verdict."""
        from ..report import judge, write_report

        newest, *earlier = reversed(self.engine.runs().values())
        if verdict:
            show("", str(judge(newest)))
        path = write_report([newest, *earlier], self._args.output or f"{file_stem(newest.uid[:8])}.html")
        show(f"The report is {path}")

    def report_failure(self) -> None:
        if self.engine.runs():
            with suppress(OSError):  # the run's failure is the one to tell
                self.report(verdict=True)


def _until_it_begins(plan: Plan) -> Plan:
    reply = None
    with closing(plan):
        while (message := plan.send(reply)).command in ("read", "wait_for", "null", "sleep"):
            reply = yield message


def _agreed() -> bool:
    """Ask on a terminal. A script has nobody to ask."""
    if sys.stdin is None or not sys.stdin.isatty():
        return True
    question = "This is real hardware. Is the way clear? Type yes to move it: "
    print(question, end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
