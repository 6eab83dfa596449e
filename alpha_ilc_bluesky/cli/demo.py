"""``alpha-ilc demo``: the paper's experiment on the simulator."""

import argparse
import json
import logging
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from ..files import check_target
from .runs import add_catalog_option, printable, say

#: The paper's drive frequencies in Hz, for four iterations each.
SCHEDULE = [frequency for frequency in (30, 35, 25, 28, 22, 20) for _ in range(4)]

# Qt aborts the process when it cannot reach the display, so a child tries first.
_QT_PROBE = "from matplotlib.backends.qt_compat import QtWidgets; QtWidgets.QApplication([])"


def add_parser(subparsers: Any) -> None:
    """Register the sub-command."""
    parser = subparsers.add_parser(
        "demo",
        help="run the paper's experiment on the simulator",
        description="Learn for 24 steps at six frequencies on a simulated piezo-stepper, and store the run.",
    )
    add = parser.add_argument
    add("--learner", choices=["paper", "adaptive"], default="paper", help="the law (default: paper)")
    add("--rig", choices=["ideal", "paper", "harsh"], default="paper", help="the simulator (default: paper)")
    add("--seed", type=int, default=0, metavar="N", help="chooses the ripple and the noise (default: 0)")
    add("--epics", action="store_true", help="walk over Channel Access, on an IOC started on loopback")
    add_catalog_option(parser)
    add("--figure", default="alpha-ilc-demo.png", metavar="FILE", help="the picture (default: %(default)s)")
    add("--no-window", action="store_true", help="open no live window, even where there is a display")
    add(
        "--json",
        action="store_true",
        help="print one JSON object, with lengths in m; the table goes to stderr",
    )
    parser.set_defaults(func=run)


def run(args: argparse.Namespace) -> int:
    """Run the experiment, store it, and save its figure."""
    if args.seed < 0:
        raise ValueError(f"--seed is {args.seed}; give a whole number, 0 or more")
    figure = check_target(args.figure, (".png", ".svg", ".pdf"), overwrite=True)
    say("Loading Bluesky and the simulator")
    from ..catalog import open_catalog

    with ExitStack() as stack:
        if args.json:
            stack.enter_context(redirect_stdout(sys.stderr))
        catalog = open_catalog(args.catalog, on_wait=say)
        driver, sensor = stack.enter_context(_rig(args))
        window = _choose_backend(not args.no_window)
        from ..callbacks import LiveDashboard, LiveTrials
        from ..runs import Follower

        dashboard, follower = LiveDashboard(), Follower()
        # The catalog comes last, so that the table and the plot are complete while it stores the run.
        finished = _learn(args, driver, sensor, [LiveTrials(), dashboard, follower, catalog])
    if follower.run is None or not finished:
        say("Interrupted." if follower.run is None else "Interrupted. The finished trials are stored.")
        return 130

    dashboard.figure.savefig(figure, dpi=110)
    result = _result(args, follower.run, catalog.location, figure)
    print(json.dumps(result) if args.json else _epilogue(args, result), flush=True)
    if window and not args.json and sys.stdin is not None and sys.stdin.isatty():
        say("Close the window to finish.")
        dashboard.show()
    return 0


@contextmanager
def _rig(args: argparse.Namespace) -> Iterator[tuple[Any, Any]]:
    """Enter this before Bluesky or ophyd loads: Channel Access reads its address list only once."""
    if args.epics:
        from .epics_rig import epics_rig

        say("Starting a simulated IOC on 127.0.0.1")
        with epics_rig(args.rig, args.seed) as rig:
            yield rig
    else:
        from ..devices import simulated_rig

        yield simulated_rig(args.rig, seed=args.seed, real_time=True)


def _choose_backend(wanted: bool) -> bool:
    """Draw with Qt if a window is wanted and can open, and otherwise off screen. Tell which."""
    import matplotlib

    names = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    display = sys.platform in ("darwin", "win32") or any(map(os.environ.get, names))
    window = wanted and display and os.environ.get("MPLBACKEND", "qt").lower().startswith("qt")
    if window:
        say("Opening the window")
        if problem := _qt_problem():
            say(f"No live window: {problem}.")
            window = False
    matplotlib.use("qtagg" if window else "agg")
    return window


def _qt_problem() -> str | None:
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _QT_PROBE],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=30,
        )
    except subprocess.TimeoutExpired:
        return "the display does not answer"
    if "Failed to import any of the following Qt" in probe.stderr:
        return "Qt is missing or cannot load (pip install PySide6-Essentials)"
    if probe.returncode:
        return f"Qt cannot start ({probe.stderr.strip().partition(chr(10))[0][:160] or 'it crashed'})"
    return None


def _learn(args: argparse.Namespace, driver: Any, sensor: Any, subscribers: list[Any]) -> bool:
    """Run the plan, and tell whether it finished. Ctrl-C aborts it."""
    from bluesky import RunEngine
    from bluesky.utils import FailedStatus, RunEngineInterrupted

    from ..core import Actuator, AdaptiveILC, AlphaILC
    from ..plans import learn_waveforms

    learner = (AlphaILC if args.learner == "paper" else AdaptiveILC)(Actuator(h0=1e-8, slope=3e-7))
    md = {"purpose": "demo", "simulated": True, "rig": args.rig, "seed": args.seed, "law": args.learner}
    engine = RunEngine()
    logging.getLogger("bluesky").addHandler(logging.NullHandler())  # or it prints a traceback beside our line
    for subscriber in subscribers:
        engine.subscribe(subscriber)
    try:
        engine(learn_waveforms(driver, sensor, SCHEDULE, learner, md=md))
    except RunEngineInterrupted:
        if engine.state == "paused":
            engine.abort("interrupted by the user")
        return False
    except FailedStatus as error:
        raise RuntimeError(f"a device failed: {error.__cause__ or error}") from error
    return True


def _result(args: argparse.Namespace, run: Any, location: str, figure: Path) -> dict[str, Any]:
    rows = run.accepted
    return {
        "uid": run.uid,
        "rms": [row.rms for row in rows],
        "rms_samples": [row.rms_samples for row in rows],
        "noise": [row.noise for row in rows],
        "frequencies": [row.ramp[0] for row in rows],
        "simulated": True,
        **{name: getattr(args, name) for name in ("learner", "rig", "seed", "epics")},
        "catalog": location,
        "figure": str(figure.resolve()),
    }


def _epilogue(args: argparse.Namespace, result: dict[str, Any]) -> str:
    from ..runs import nanometres

    def change(values: list[float]) -> str:
        first, last = values[0], values[-1]
        return f"{nanometres(first)} nm to {nanometres(last)} nm ({first / last:.0f} times)"

    uid = result["uid"][:8]
    default = Path("alpha-ilc-runs").resolve() == Path(result["catalog"])
    where = "" if default else f" --catalog {shlex.quote(result['catalog'])}"
    other = "--epics" if args.learner == "adaptive" else "--learner adaptive --rig harsh"
    lines = [
        "",
        f"Simulated ripple, raw samples: {change(result['rms_samples'])}; "
        f"the sensor's noise is {nanometres(result['noise'][-1])} nm.",
        f"Fitted RMS, the paper's figure: {change(result['rms'])}.",
        f"Run {uid} is in {result['catalog']}, and its picture is {args.figure}.",
        "",
        "Next:",
        f"  alpha-ilc report {uid}{where}    # a page with the verdict and every figure",
        f"  alpha-ilc export {uid}{where}    # the learned tables",
        f"  alpha-ilc demo {other}{where}",
    ]
    return "\n".join(map(printable, lines))
