"""Check that a stage walks as it did when it was commissioned.

It fetches the stage's learner from the catalog, and measures the step length, the ripple and the response.
The exit status is 0 if the stage passes, 3 if it fails, and 1 if it could not be checked.
"""

import argparse
from functools import partial

from .stage import LoadedStage, add_limit_options, add_stage_options, read_limits
from .terminal import say

_FAILS = 3  # argparse has 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_stage_options(parser, "also write a report, to this .html file")
    where = "negative is backward (default: the highest that the commissioning verified, both ways)"
    parser.add_argument("--frequencies", nargs="+", type=float, metavar="HZ", help=where)
    add_limit_options(parser)


def run(args: argparse.Namespace) -> int:
    """Verify, print pass or fail with the figures and their limits, and store the run."""
    limits, stage = read_limits(args), LoadedStage(args)

    from ..plans import commission_reach, verify_stage
    from ..report import check_page

    if args.output:
        check_page(args.output, overwrite=False)
    catalog, rig = stage.open_catalog(create=False), stage.rig
    if not (learner := stage.learner(catalog)):
        raise ValueError(
            f"{catalog.location} has no learner for the stage {stage.name!r} on this rig; check --stage and "
            "--catalog, or run alpha-ilc commission"
        )
    options = {"frequencies": args.frequencies, "travel": rig.travel, "md": stage.md, **limits}
    job = partial(verify_stage, rig.driver, rig.sensor, learner, **options)
    stage.check_plans(job())
    reach = commission_reach(learner.actuator)[1]
    if not stage.may_move(2 * reach, 2 * reach):
        return 1
    try:
        health = stage.engine(job(), [catalog])
    except KeyboardInterrupt:
        say("Interrupted. The stage has stopped.")
        return 130
    if args.output:
        stage.report(verdict=False)
    catalog.flush()
    return 0 if health.passed else _FAILS
