"""Numbers and stored text, written for a person."""

import numpy as np

NM = 1e9


def hertz(ramp: tuple[float, float], arrow: str = "→") -> str:
    """Write a frequency, or the two ends of a ramp, without the unit."""
    first, last = ramp
    return f"{first:.4g}" if first == last else f"{first:.4g}{arrow}{last:.4g}"


def nanometres(metres: float) -> str:
    """Write a length in nm to three figures or as a whole number, without the unit."""
    value = metres * NM
    if not np.isfinite(value):
        return "-"
    return f"{value:.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def one_line(text: object) -> str:
    """Make text from a document safe for a terminal or a label."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
