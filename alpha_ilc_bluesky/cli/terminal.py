"""Print for a terminal, which must not act on characters that come from a run or a file."""

import sys


def show(*lines: str) -> None:
    """Print results on standard output."""
    print(*map(printable, lines), sep="\n", flush=True)


def say(text: str) -> None:
    """Tell the user something on standard error, which leaves standard output to results."""
    print(printable(text), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Spell out the characters that a terminal would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
