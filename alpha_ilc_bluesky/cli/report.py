"""Write one self-contained HTML page: about a run, several runs, a learner file, or a stage's history."""

import argparse
import re
import sys

from .runs import add_catalog_option, printable, say
from .source import HELP, is_learner_file, read_catalog, read_learner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"{HELP}; several are overlaid")
    parser.add_argument("--stage", metavar="NAME", help="show this stage's history, in place of a run")
    parser.add_argument("--since", metavar="TIME", help="begin the history here, such as 2025-03-01")
    add_catalog_option(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="a .html file (default: named after the runs)")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not a report")


def run(args: argparse.Namespace) -> int:
    """Write the page and print its name. The verdict goes to standard error."""
    if args.stage is not None:
        return _history(args)
    if args.since is not None:
        raise ValueError("--since limits a stage's history, so it needs --stage")
    names = args.runs or ["-1"]
    catalog = None if all(map(is_learner_file, names)) else read_catalog(args.catalog)
    from ..catalog import load_run
    from ..report import MOST_RUNS, check_page, judge, run_of, write_report

    if len(names) > MOST_RUNS:
        raise ValueError(f"{len(names)} runs were given; a report compares at most {MOST_RUNS}")
    if args.output is not None:
        check_page(args.output, args.overwrite)
    loaded = (run_of(read_learner(n)) if is_learner_file(n) else load_run(catalog, n) for n in names)
    runs = {stored.uid: stored for stored in loaded}
    if sys.stderr.isatty():
        say("Drawing the figures")
    output = args.output or _file_name(*(uid[:8] for uid in list(runs)[:4]))
    path = write_report(list(runs.values()), output, overwrite=args.overwrite)
    for uid, stored in runs.items():
        say(f"{uid[:8]}: {judge(stored)}")
    print(printable(str(path)))
    return 0


def _history(args: argparse.Namespace) -> int:
    if args.runs:
        raise ValueError("give runs or --stage, not both")
    catalog = read_catalog(args.catalog)
    from ..report import write_history

    output = args.output or _file_name("history", args.stage[:60])
    path = write_history(catalog, args.stage, output, since=args.since, overwrite=args.overwrite)
    print(printable(str(path)))
    return 0


def _file_name(*parts: str) -> str:
    return "-".join(["alpha-ilc", *(re.sub(r"\W", "_", part) for part in parts)]) + ".html"
