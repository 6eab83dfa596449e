"""Write one self-contained HTML page: about a run, several runs, a learner file, or a stage's history."""

import argparse
import sys
from pathlib import Path

from .source import RUN_HELP, add_catalog_option, file_stem, read_catalog, read_runs
from .terminal import say, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"{RUN_HELP}; several are overlaid")
    parser.add_argument("--stage", metavar="NAME", help="show this stage's history, in place of a run")
    parser.add_argument("--since", metavar="TIME", help="begin the history here, such as 2025-03-01")
    add_catalog_option(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="a .html file (default: named after the runs)")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not a report")


def run(args: argparse.Namespace) -> int:
    """Write the page and print its name. The verdict goes to standard error."""
    show(str(_report(args) if args.stage is None else _history(args)))
    return 0


def _report(args: argparse.Namespace) -> Path:
    from ..report import MOST_RUNS, check_page, judge, write_report

    if args.since is not None:
        raise ValueError("--since limits a stage's history, so it needs --stage")
    if len(args.runs) > MOST_RUNS:
        raise ValueError(f"{len(args.runs)} runs were given; a report compares at most {MOST_RUNS}")
    if args.output is not None:
        check_page(args.output, args.overwrite)
    runs = {stored.uid: stored for stored in read_runs(args.runs or ["-1"], args.catalog)}
    if sys.stderr.isatty():
        say("Drawing the figures")
    output = args.output or file_stem(*(uid[:8] for uid in list(runs)[:4])) + ".html"
    path = write_report(list(runs.values()), output, overwrite=args.overwrite)
    for uid, stored in runs.items():
        say(f"{uid[:8]}: {judge(stored)}")
    return path


def _history(args: argparse.Namespace) -> Path:
    from ..report import write_history

    if args.runs:
        raise ValueError("give runs or --stage, not both")
    catalog = read_catalog(args.catalog)
    output = args.output or file_stem("history", args.stage[:60]) + ".html"
    return write_history(catalog, args.stage, output, since=args.since, overwrite=args.overwrite)
