"""Teach a simulated stage to walk straight, or take an image with two.

By default this is the paper's experiment: 24 steps at six frequencies. A stage with mass (walker, resonant or
mirror) is identified first, and with --learner adaptive it is commissioned: identified, taught both ways and
verified. --image commissions two walkers and flies a grid over a test pattern. Every run is stored.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

from ..files import check_target
from . import demo_image
from .engine import Engine
from .source import add_catalog_option, next_command
from .terminal import say, show
from .window import choose_backend

if TYPE_CHECKING:
    from ..runs import Run

#: The paper's drive frequencies in Hz, for four iterations each.
SCHEDULE = [frequency for frequency in (30, 35, 25, 28, 22, 20) for _ in range(4)]

_MASSLESS, _WITH_MASS = ("ideal", "paper", "harsh"), ("walker", "resonant", "mirror")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--learner", choices=["paper", "adaptive"], help="the learning law (default: paper)")
    add("--rig", choices=_MASSLESS + _WITH_MASS, help="the stage (default: paper, or walker with --image)")
    add("--image", action="store_true", help="commission two axes and take an image; a minute or two")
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
    _settle_options(args)
    figure = check_target(args.figure, (".png", ".svg", ".pdf"), overwrite=True)
    say("Loading Bluesky and the simulator")
    from ..catalog import open_catalog

    md = {"purpose": "demo", "simulated": True, "rig": args.rig, "seed": args.seed, "law": args.learner}
    with ExitStack() as stack:
        if args.json:
            stack.enter_context(redirect_stdout(sys.stderr))
        catalog = open_catalog(args.catalog, wait=False, on_wait=say)
        rig = None if args.image else stack.enter_context(_rig(args))
        window = choose_backend(not args.no_window)
        from ..callbacks import LiveDashboard, LiveTrials

        dashboard, engine = LiveDashboard(), Engine(window, progress=args.image and sys.stdout.isatty())
        subscribers: list[Any] = [_without_checks(dashboard), catalog]
        try:
            if rig is None:
                engine(demo_image.plan(args.rig, args.seed, md), subscribers)
            else:
                engine(_plan(args, *rig, md), [LiveTrials(), *subscribers])
        except KeyboardInterrupt:
            say("Interrupted. What was finished is stored." if engine.runs() else "Interrupted.")
            return 130

    dashboard.figure.savefig(figure, dpi=110)
    runs = engine.runs()
    result = {
        **(demo_image.figures(runs["fly"]) if args.image else _figures(runs)),
        "runs": {kind: run.uid for kind, run in runs.items()},
        "simulated": True,
        **{name: getattr(args, name) for name in ("learner", "rig", "seed", "epics")},
        "catalog": catalog.location,
        "figure": str(figure.resolve()),
    }
    show(*([json.dumps(result)] if args.json else _epilogue(args, result, runs)))
    if window and not args.json and sys.stdin is not None and sys.stdin.isatty():
        say("Close the window to finish.")
        dashboard.show()
    catalog.flush()  # a run that could not be stored fails the command
    return 0


def _settle_options(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise ValueError(f"--seed is {args.seed}; give a whole number, 0 or more")
    if args.image and args.epics:
        raise ValueError("--image needs a trigger for each pixel, and the IOC makes none; leave out --epics")
    if args.image and args.learner == "paper":
        raise ValueError("--image commissions its axes, which takes the adaptive law; leave out --learner")
    args.rig = args.rig or ("walker" if args.image else "paper")
    args.learner = args.learner or ("adaptive" if args.image else "paper")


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


def _plan(args: argparse.Namespace, driver: Any, sensor: Any, md: dict[str, Any]) -> Any:
    from ..core import Actuator, AdaptiveILC, AlphaILC
    from ..plans import commission, identify_actuator, learn_waveforms

    actuator, law = Actuator(h0=1e-8, slope=3e-7), AlphaILC if args.learner == "paper" else AdaptiveILC
    if args.rig in _WITH_MASS and law is AdaptiveILC:
        return (yield from commission(driver, sensor, actuator, md=md))
    if args.rig in _WITH_MASS:
        actuator = (yield from identify_actuator(driver, sensor, actuator, md=md)).actuator
    return (yield from learn_waveforms(driver, sensor, SCHEDULE, law(actuator), md=md))


def _without_checks(callback: Callable[[str, Any], None]) -> Callable[[str, Any], None]:
    """Keep identifications and verifications from a live plot, which would otherwise end on one."""

    def forward(name: str, doc: Any) -> None:
        if name != "start" or doc.get("ilc_kind") in ("learn", "fly"):
            callback(name, doc)

    return forward


def _figures(runs: dict[str, "Run"]) -> dict[str, Any]:
    trials, ripples = runs["learn"].accepted, runs["verify"].ripples if "verify" in runs else []
    return {
        "uid": runs["learn"].uid,
        "rms": [trial.rms for trial in trials],
        "rms_samples": [trial.rms_samples for trial in trials],
        "noise": [trial.noise for trial in trials],
        "frequencies": [trial.ramp[0] for trial in trials],
        "verified": [{"frequency": r.frequency, "learned": r.learned, "ripple": r.ripple} for r in ripples],
    }


def _epilogue(args: argparse.Namespace, result: dict[str, Any], runs: dict[str, "Run"]) -> list[str]:
    from ..report import judge
    from ..runs import nanometres

    def change(values: list[float]) -> str:
        first, last = values[0], values[-1]
        return f"{nanometres(first)} nm to {nanometres(last)} nm ({first / last:.0f} times)"

    uid, where = result["uid"][:8], result["catalog"]
    every = " ".join(run.uid[:8] for run in reversed(runs.values()))
    report = f"report {every}"
    export = f"export {uid}"
    exported = "the learned tables"
    if args.image:
        outcome, report = [str(judge(runs["fly"]))], f"report {uid}"
        export, exported = f"export {uid} -o image.nxs", "the image and its positions, as NeXus"
        further = "  alpha-ilc init site    # rig files, to commission a stage of your own"
    elif "verify" in runs:
        outcome = [str(judge(runs["verify"]))]
        further = next_command("demo --image", where) + "    # two axes, and an image"
    else:
        outcome = [
            f"Simulated ripple, raw samples: {change(result['rms_samples'])}; "
            f"the sensor's noise is {nanometres(result['noise'][-1])} nm.",
            f"Fitted RMS, the paper's figure: {change(result['rms'])}.",
        ]
        further = next_command("demo --rig walker --learner adaptive", where) + "    # a realistic stage"
    return [
        "",
        *outcome,
        f"Run {uid} is in {where}, and its picture is {args.figure}.",
        "",
        "Next:",
        next_command(report, where) + "    # a page with the verdict and every figure",
        next_command(export, where) + f"    # {exported}",
        further,
    ]
