"""Write one self-contained HTML page about a run, or compare several."""

import argparse
import re
import sys

from .runs import add_catalog_option, printable, say
from .source import HELP, is_learner_file, read_catalog, read_learner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    which = f"{HELP}; several are overlaid"
    parser.add_argument("runs", nargs="*", default=["-1"], metavar="RUN", help=which)
    add_catalog_option(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="a .html file (default: named after the runs)")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not a report")


def run(args: argparse.Namespace) -> int:
    """Write the page and print its name. The verdict goes to standard error."""
    catalog = None if all(map(is_learner_file, args.runs)) else read_catalog(args.catalog)
    from ..catalog import load_run
    from ..report import MOST_RUNS, check_page, judge, run_of, write_report

    if len(args.runs) > MOST_RUNS:
        raise ValueError(f"{len(args.runs)} runs were given; a report compares at most {MOST_RUNS}")
    if args.output is not None:
        check_page(args.output, args.overwrite)
    loaded = (
        run_of(read_learner(name)) if is_learner_file(name) else load_run(catalog, name) for name in args.runs
    )
    runs = {stored.uid: stored for stored in loaded}
    name = "-".join(re.sub(r"\W", "_", uid[:8]) for uid in list(runs)[:4])
    if sys.stderr.isatty():
        say("Drawing the figures")
    path = write_report(
        list(runs.values()), args.output or f"alpha-ilc-{name}.html", overwrite=args.overwrite
    )
    for uid, stored in runs.items():
        say(f"{uid[:8]}: {judge(stored)}")
    print(printable(str(path)))
    return 0
