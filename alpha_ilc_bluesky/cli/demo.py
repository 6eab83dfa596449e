"""Run the paper's experiment on the simulator.

It learns for 24 steps at six frequencies, and stores the run. A stage with mass (resonant or mirror) is
identified first, and with --learner adaptive it gets the whole job: identify, learn both ways, verify.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..files import check_target
from .engine import Engine, next_command
from .runs import add_catalog_option, printable, say

if TYPE_CHECKING:
    from ..runs import Run

#: The paper's drive frequencies in Hz, for four iterations each.
SCHEDULE = [frequency for frequency in (30, 35, 25, 28, 22, 20) for _ in range(4)]

_MASSLESS, _WITH_MASS = ("ideal", "paper", "harsh"), ("resonant", "mirror")

# Qt aborts the process when it cannot reach the display, so a child tries first.
_QT_PROBE = "from matplotlib.backends.qt_compat import QtWidgets; QtWidgets.QApplication([])"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--learner", choices=["paper", "adaptive"], default="paper", help="the law (default: paper)")
    add("--rig", choices=_MASSLESS + _WITH_MASS, default="paper", help="the simulator (default: paper)")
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
        catalog = open_catalog(args.catalog, wait=False, on_wait=say)
        driver, sensor = stack.enter_context(_rig(args))
        window = _choose_backend(not args.no_window)
        from ..callbacks import LiveDashboard, LiveTrials

        dashboard, engine = LiveDashboard(), Engine(window)
        try:
            engine(_plan(args, driver, sensor), [LiveTrials(), _learning_only(dashboard), catalog])
        except KeyboardInterrupt:
            say("Interrupted. The finished trials are stored." if engine.runs() else "Interrupted.")
            return 130

    dashboard.figure.savefig(figure, dpi=110)
    runs = engine.runs()
    result = _result(args, runs, catalog.location, figure)
    print(json.dumps(result) if args.json else _epilogue(args, result, runs), flush=True)
    if window and not args.json and sys.stdin is not None and sys.stdin.isatty():
        say("Close the window to finish.")
        dashboard.show()
    catalog.flush()  # a run that could not be stored fails the command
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


def _plan(args: argparse.Namespace, driver: Any, sensor: Any) -> Any:
    from ..core import Actuator, AdaptiveILC, AlphaILC
    from ..plans import commission, identify_actuator, learn_waveforms

    actuator, law = Actuator(h0=1e-8, slope=3e-7), AlphaILC if args.learner == "paper" else AdaptiveILC
    md = {"purpose": "demo", "simulated": True, "rig": args.rig, "seed": args.seed, "law": args.learner}
    if args.rig in _WITH_MASS and law is AdaptiveILC:
        return (yield from commission(driver, sensor, actuator, md=md))
    if args.rig in _WITH_MASS:
        actuator = (yield from identify_actuator(driver, sensor, actuator, md=md)).actuator
    return (yield from learn_waveforms(driver, sensor, SCHEDULE, law(actuator), md=md))


def _learning_only(callback: Callable[[str, Any], None]) -> Callable[[str, Any], None]:
    """Keep other runs from a live plot, which would otherwise end on the verification."""

    def forward(name: str, doc: Any) -> None:
        if name != "start" or doc.get("ilc_kind") == "learn":
            callback(name, doc)

    return forward


def _result(args: argparse.Namespace, runs: dict[str, "Run"], location: str, figure: Path) -> dict[str, Any]:
    trials, ripples = runs["learn"].accepted, runs["verify"].ripples if "verify" in runs else []
    return {
        "uid": runs["learn"].uid,
        "rms": [trial.rms for trial in trials],
        "rms_samples": [trial.rms_samples for trial in trials],
        "noise": [trial.noise for trial in trials],
        "frequencies": [trial.ramp[0] for trial in trials],
        "runs": {kind: run.uid for kind, run in runs.items()},
        "verified": [{"frequency": r.frequency, "learned": r.learned, "ripple": r.ripple} for r in ripples],
        "simulated": True,
        **{name: getattr(args, name) for name in ("learner", "rig", "seed", "epics")},
        "catalog": location,
        "figure": str(figure.resolve()),
    }


def _epilogue(args: argparse.Namespace, result: dict[str, Any], runs: dict[str, "Run"]) -> str:
    from ..report import judge
    from ..runs import nanometres

    def change(values: list[float]) -> str:
        first, last = values[0], values[-1]
        return f"{nanometres(first)} nm to {nanometres(last)} nm ({first / last:.0f} times)"

    learned = [
        f"Simulated ripple, raw samples: {change(result['rms_samples'])}; "
        f"the sensor's noise is {nanometres(result['noise'][-1])} nm.",
        f"Fitted RMS, the paper's figure: {change(result['rms'])}.",
    ]
    uid, where = result["uid"][:8], result["catalog"]
    every = " ".join(run.uid[:8] for run in reversed(runs.values()))
    lines = [
        "",
        *([str(judge(runs["verify"]))] if "verify" in runs else learned),
        f"Run {uid} is in {where}, and its picture is {args.figure}.",
        "",
        "Next:",
        next_command(f"report {every}", where) + "    # a page with the verdict and every figure",
        next_command(f"export {uid}", where) + "    # the learned tables",
        "  alpha-ilc init site    # rig files, to commission a stage of your own"
        if "verify" in runs
        else next_command("demo --rig mirror --learner adaptive", where) + "    # a stage with mass",
    ]
    return "\n".join(map(printable, lines))
