"""Serve the reference EPICS database, with the simulator behind it, until Ctrl-C."""

import argparse
import ast
from dataclasses import fields
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.ArgumentDefaultsHelpFormatter
    add = parser.add_argument
    add("--prefix", default="ALPHA:", help="put before every PV name")
    add(
        "--interface", default="127.0.0.1", help="address to listen on; whoever reaches it can write every PV"
    )
    add("--port", type=int, default=5064, help="Channel Access port")
    add("--rig", default="paper", help="simulator preset: ideal, paper, harsh, walker, resonant or mirror")
    add(
        "--effect",
        type=_effect,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change an effect, such as vibration=2e-8 or 'modes=[(400, 0.02, 1)]'; may be repeated",
    )
    add("--four-phase", action="store_true", help="wire the outputs to a bimorph walker's four phases")
    add("--seed", type=int, default=0, help="chooses the ripple and the noise")
    add("--gain", type=float, default=1.0, help="volts at the actuator per volt at the generator")
    add("--scale", type=float, default=1.0, help="metres per raw unit of the sensor")
    add("--sample-rate", type=float, default=10e3, help="of the digitiser, in Hz")
    add("--table-size", type=int, default=4096, help="NELM of the tables")
    add("--capture-size", type=int, default=200_000, help="NELM of the capture")
    add("--float32", action="store_true", help="hold the tables in single precision")
    add("--print-database", action="store_true", help="print the reference database, and serve nothing")


def _effect(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (SyntaxError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME=VALUE with a number or a list of numbers"
        ) from None


def run(args: argparse.Namespace) -> int:
    """Serve until interrupted."""
    from ..ioc import DATABASE, IocSettings, serve

    if args.print_database:
        print(DATABASE.read_text(), end="")
        return 0
    settings = {field.name: getattr(args, field.name) for field in fields(IocSettings) if field.name in args}
    settings |= {"preset": args.rig, "effects": dict(args.effect)}
    serve(IocSettings(**settings), interface=args.interface, port=args.port)
    return 0
