"""Tell from a column's heading what it holds, and in which unit."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

from ..core.drive import CHANNELS
from ..values import TWO_PI

MAX_ROWS = 20_000_000

PHASES = ("phase1a", "phase1b", "phase2a", "phase2b")

# The first unit of each is the one that is taken if none is given.
_UNITS = {
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0},
    "position": {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12},
    "angle": {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "cycles": TWO_PI},
    **{role: {"v": 1.0, "mv": 1e-3} for role in (*CHANNELS, *PHASES)},
}
ROLES = tuple(_UNITS)

_SPELLINGS = {
    "s": "sec|secs|seconds?",
    "ms": "msec|milliseconds?",
    "us": "usec|microseconds?",
    "m": "met(er|re)s?",
    "mm": "millimet(er|re)s?",
    "um": "microns?|micromet(er|re)s?",
    "nm": "nanomet(er|re)s?",
    "rad": "radians?",
    "deg": "°|degrees?",
    "cycles": "cycle|turns?|steps?",
    "v": "volts?",
}
_NAMES = {
    "time": "t|times?|timestamps?|elapsed",
    "position": "[xyz]|pos|positions?|displacement|encoder",
    "angle": "angles?|alpha|α|theta|phase",
    **{role: f"{role}|{role[0]}{role[-1]}" for role in CHANNELS},
    **{role: f"{role}|d{role[-2]}{1 + role.endswith('b')}" for role in PHASES},
}


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"it has more than the limit of {MAX_ROWS:,} rows; split it, and give the parts")


def is_unit(text: str) -> bool:
    return any(_unit(text) in units for units in _UNITS.values())


def split_heading(heading: str) -> tuple[str, str]:
    """Return the name and the unit in a heading such as ``Position (um)``, ``t [ms]`` or ``angle_rad``."""
    heading = unicodedata.normalize("NFKC", heading).strip()
    if match := re.fullmatch(r"(.*?)[(\[]([^\d)\]][^)\]]*)[)\]]", heading):
        return match[1].strip(), match[2].strip()
    match = re.fullmatch(r"(.+?)(?: in |[ _/,]+)([^ _/,]+)", heading, re.IGNORECASE)
    return (match[1], match[2]) if match and is_unit(match[2]) else (heading, "")


def find_columns(headings: Sequence[str], named: Mapping[str, str | int]) -> dict[str, int]:
    """Return the index of each role's column: the one that is ``named``, or else the one with its name."""
    listing = _listing(headings)
    names = [_plain(split_heading(heading)[0]) for heading in headings]
    found: dict[str, int] = {}
    for role in sorted(ROLES, key=lambda role: role not in named):
        if role in named:
            wanted = _plain(str(named[role]))
            matches = [n for n, name in enumerate(names) if wanted in (name, _plain(headings[n]))]
            matches = matches or [n for n, name in enumerate(names) if wanted == name.rpartition("/")[2]]
            matches = matches or [n for n in range(len(names)) if wanted == str(n + 1)]
            if not matches:
                raise ValueError(f"it has no column {named[role]!r}. {listing}")
        else:
            free = {n: name.rpartition("/")[2] for n, name in enumerate(names) if n not in found.values()}
            matches = [n for n in free if re.fullmatch(_NAMES[role], re.sub(r"[\W_]", "", free[n]))]
            matches = matches or [n for n in free if role in re.split(r"[\W_]", free[n])]
        if len(matches) > 1:
            raise ValueError(
                f"columns {' and '.join(str(n + 1) for n in matches)} could each be the {role}; choose one, "
                f"as in --column {role}={matches[0] + 1}. {listing}"
            )
        if matches and matches[0] in found.values():
            raise ValueError(f"column {matches[0] + 1} is named twice, the second time as the {role}")
        if matches:
            found[role] = matches[0]
    return found


def missing(role: str, headings: Sequence[str]) -> ValueError:
    return ValueError(
        f"no column is named {role}; give its name or number, as in --column {role}=2. {_listing(headings)}"
    )


def scale(role: str, unit: str | float) -> float:
    """Return what to multiply a column by for SI units. A number as the unit is that factor."""
    try:
        factor = float(unit)
    except ValueError:
        factor = _UNITS[role].get(_unit(str(unit)), 0.0) if unit else 1.0
    if not factor or not math.isfinite(factor):
        raise ValueError(
            f"the {role} has the unit {unit!r}; give one of {', '.join(_UNITS[role])}, or the size of one "
            f"count in {si_unit(role)}, as in --unit {role}={si_unit(role)}"
        )
    return factor


def si_unit(role: str) -> str:
    return next(iter(_UNITS[role])).replace("v", "V")


def _listing(headings: Sequence[str]) -> str:
    if not any(headings):
        return f"It has {len(headings)} columns and no header"
    return "Its columns are " + ", ".join(f"{n} {text[:40]!r}" for n, text in enumerate(headings[:30], 1))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def _unit(text: str) -> str:
    text = _plain(text).replace("μ", "u")
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, text)), text)
