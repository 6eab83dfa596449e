"""Check a rig, learn its waveforms, and write the report.

It says how far the stage will walk, then identifies, learns both ways and verifies. On a terminal it asks
before it moves real hardware. With --if-needed it first verifies the stage's stored learner, and does only
what the result calls for.
"""

import argparse
import io
from contextlib import redirect_stdout
from functools import partial
from typing import Any

from .source import next_command
from .stage import LoadedStage, add_limit_options, add_stage_options, read_limits
from .terminal import say, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_stage_options(parser, "the report, a .html file (default: named after the run)")
    add(
        "--frequencies",
        nargs="+",
        type=float,
        metavar="HZ",
        help="steps a second to learn at; span those that you will use (default: 20 28 40, or the learner's)",
    )
    add("--if-needed", action="store_true", help="verify first, and redo only what fails")
    add_limit_options(parser)


def run(args: argparse.Namespace) -> int:
    """Do all that can fail without motion, ask, commission, and report however that ends."""
    from ..values import positive

    frequencies = [positive("--frequencies", frequency) for frequency in args.frequencies or (20, 28, 40)]
    if (limits := read_limits(args)) and not args.if_needed:
        raise ValueError("--max-step-error and --max-ripple are the limits for --if-needed; give that too")
    stage = LoadedStage(args)

    from ..callbacks import LiveTrials
    from ..plans import CHECK_STEPS, check_devices, commission, commission_if_needed, commission_reach
    from ..report import check_page

    check_page(args.output or "alpha-ilc-report.html", overwrite=not args.output)
    rig, engine = stage.rig, stage.engine
    devices: tuple[Any, ...] = rig.driver, rig.sensor, rig.actuator
    options: dict[str, Any] = {"travel": rig.travel, "md": stage.md}
    checks = partial(check_devices, *devices, move=True, identified=False, **options)
    job: Any = partial(commission, *devices, frequencies=frequencies, **options)
    with redirect_stdout(io.StringIO()):  # the same checks are printed, and stored, with those that move
        engine(check_devices(*devices))
    stage.check_plans(job(), checks())
    catalog = stage.open_catalog()
    learner = stage.learner(catalog) if args.if_needed else None
    behind, ahead = commission_reach(rig.actuator, frequencies)
    if learner:  # a verification and a second learning may come before the commissioning
        options |= limits | {"frequencies": args.frequencies}
        job = partial(commission_if_needed, rig.driver, rig.sensor, rig.actuator, learner, **options)
        behind, ahead = behind + ahead, 4 * ahead
    elif args.if_needed:
        say(f"The stage {stage.name!r} has no stored learner, so it needs a whole commissioning.")
    margin = CHECK_STEPS * rig.actuator.step_length
    if not stage.may_move(behind + margin, ahead + margin):
        return 1

    try:
        if not learner:
            engine(checks(), [catalog])
        engine(job(), [LiveTrials(), catalog])
    except KeyboardInterrupt:
        say("Interrupted. The stage has stopped, and the finished trials are stored.")
        return 130
    except (ValueError, OSError, RuntimeError):
        stage.report_failure()
        raise
    runs = engine.runs()
    stage.report(verdict="learn" in runs)
    catalog.flush()
    show(f"The runs of stage {stage.name!r} are in {catalog.location}. To get the learned tables:")
    show(next_command(f"export {(runs.get('learn') or runs['verify']).uid[:8]}", catalog.location))
    return 0
