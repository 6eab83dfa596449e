"""Programs written against a release find its names, parameters and flags.

``released.json`` lists them. A release adds to it, and nothing is ever taken out. Each name has its
parameters as they are written in a ``def``, or null if it is not called. A default that is no plain
literal is written ``...``.
"""

import ast
import dataclasses
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

from alpha_ilc_bluesky.cli import main

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text("utf-8"))


def broken_calls(parameters, function):
    """Return the reasons for which a call with the released ``parameters`` would fail or mean another."""
    old = ast.parse(f"def released({parameters}): pass").body[0].args
    unnamed = [argument.arg for argument in old.posonlyargs]
    positional = unnamed + [argument.arg for argument in old.args]
    keywords = [argument.arg for argument in old.kwonlyargs]
    written = [None] * (len(positional) - len(old.defaults)) + old.defaults + old.kw_defaults
    defaults = dict(zip(positional + keywords, written, strict=True))
    signature, named = inspect.signature(function), list(defaults)[len(unnamed) :]
    try:
        signature.bind(*unnamed, **{name: name for name in named if defaults[name] is None})
        signature.bind(*unnamed, **{name: name for name in named})
        by_position = signature.bind_partial(*positional).arguments
    except TypeError as error:
        return [str(error)]
    reasons = [f"{name} has moved" for name in positional if by_position.get(name) != name]
    for name, default in defaults.items():
        if default is not None and name in signature.parameters:
            was, now = ast.literal_eval(default), signature.parameters[name].default
            if was is not ... and was != now:
                reasons.append(f"{name} defaults to {now!r}, not {was!r}")
    return reasons


def find(name):
    """Return what a dotted name stands for. A field of a dataclass need not be an attribute of its class."""
    path, _, last = name.rpartition(".")
    owner = pkgutil.resolve_name(f"alpha_ilc_bluesky.{path}")
    fields = (
        {item.name: item for item in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else {}
    )
    return fields[last] if last in fields else getattr(owner, last)


def test_released_names_take_their_released_parameters():
    broken = {}
    for name, parameters in RELEASED["names"].items():
        found = find(name)
        if parameters is not None and (reasons := broken_calls(parameters, found)):
            broken[name] = reasons
    assert not broken


def test_released_errors_are_caught_as_they_were():
    for name, bases in RELEASED["errors"].items():
        assert set(bases) <= {base.__name__ for base in find(name).__mro__}, name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_are_offered(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(RELEASED["flags"][command]) <= set(re.findall(r"--?\w[\w-]*", capsys.readouterr().out))


@pytest.mark.parametrize(
    ("changed", "is_broken"),
    [
        (lambda a, b=1, more=0, *, c=2, d=3: None, False),
        (lambda a, b=1, **options: None, False),
        (lambda a, b=1: None, True),
        (lambda renamed, b=1, *, c=2: None, True),
        (lambda a, more=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b, *, c=2: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_a_change_is_told_from_an_addition(changed, is_broken):
    assert bool(broken_calls("a, b=1, *, c=2", changed)) == is_broken
