"""The command ``alpha-ilc``. Sub-commands import what they need only when they run."""

import argparse
import importlib
import sys
from collections.abc import Sequence

__all__ = ["main"]

_COMMANDS = ("demo", "init", "runs", "report", "export", "ioc")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="alpha-ilc", description="Teach a piezo-stepper to walk straight.")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        importlib.import_module(f".{command}", __name__).add_parser(subparsers)
    args = parser.parse_args(argv)
    try:
        return args.func(args)
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, RuntimeError) as error:
        print("alpha-ilc:", " ".join(str(error).split()), file=sys.stderr)
        return 1
