"""The manual's table of tuning constants, against the code."""

import re
from pathlib import Path

from alpha_ilc_bluesky.core.learn import adaptive, changes, estimator, gains, guard, tuning

PAGE = Path(__file__).parents[2] / "docs" / "tuning.md"


def test_the_table_lists_every_constant_with_its_value():
    table = dict(re.findall(r"^\| `([A-Z_]+)` \| (.*?) \|", PAGE.read_text(), re.MULTILINE))
    constants = {
        name: getattr(module, name)
        for module in (adaptive, changes, estimator, gains, guard, tuning)
        for name in re.findall(r"^([A-Z][A-Z_]*) =", Path(module.__file__).read_text(), re.MULTILINE)
    }
    assert table.keys() == constants.keys()
    numbers = {name: value for name, value in constants.items() if not isinstance(value, tuple)}
    assert {name: float(table[name]) for name in numbers} == numbers
