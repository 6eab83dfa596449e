"""The command ``alpha-ilc``.

A sub-command is a module with ``add_arguments`` and ``run``, whose docstring is its help. It imports what it
needs only when it runs.
"""

import argparse
import importlib
import re
import sys
from collections.abc import Sequence

from .rig_file import Rig, load_rig

__all__ = ["Rig", "load_rig", "main"]

_COMMANDS = ("demo", "learn", "init", "commission", "verify", "runs", "report", "export", "ioc")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="alpha-ilc", description="Teach a piezo-stepper to walk straight.")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        module = importlib.import_module(f".{command}", __name__)
        text = module.__doc__ or ""
        subparser = subparsers.add_parser(command, help=text.partition("\n")[0], description=text)
        subparser.set_defaults(func=module.run)
        module.add_arguments(subparser)
    # argparse takes -4e-5 for an option, unless it holds a space; float ignores the space.
    words = sys.argv[1:] if argv is None else argv
    args = parser.parse_args(
        [f" {word}" if re.fullmatch(r"-[\d.]+[eE][-+]?\d+", word) else word for word in words]
    )
    try:
        return args.func(args)
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, RuntimeError) as error:
        print("alpha-ilc:", " ".join(str(error).split()), file=sys.stderr)
        return 1
