"""How well the walker's elements match a measured piezo stack."""

import numpy as np
from common import measured_loops
from scipy.signal import lfilter

from alpha_ilc_bluesky.sim import PRESETS
from alpha_ilc_bluesky.sim.elements import ElementMemory, element_length

WALKER = PRESETS["walker"]


def misfit(record: dict[str, np.ndarray], *shape: float) -> float:
    """Return what an element leaves of a record, as a fraction of its span. Scale and offset are fitted."""
    u = record["voltage"] / 3.6 - 0.5  # the major loop swings from 0 to 3.6 V before its amplifier
    length, _ = element_length(u, np.diff(record["t"]), ElementMemory.relaxed(u[0]), *shape)
    decay = np.exp(-1 / 2.5)  # the recording has one sample of delay, and a lag of 2.5 samples
    length, position = lfilter([0, 1 - decay], [1, -decay], length)[200:], record["position"][200:]
    return np.std(position - np.polyval(np.polyfit(length, position, 1), length)) / np.ptp(position)


if __name__ == "__main__":
    print("\n## The walker against a measured stack\n")
    if (loops := measured_loops()) is None:
        print("The measured loops were not found, so this was not checked.")
        raise SystemExit
    shape = WALKER.loop_width, WALKER.loop_bend, WALKER.creep_per_decade
    major, nested = (misfit(loops[name], *shape) for name in ("major", "nested"))
    print(
        "One simulated element, with only its scale and offset fitted, was given the voltages of two records "
        "of a PICMA stack ([Yan Naing Aye](https://github.com/yan9a/DiscreteBacklashOperator), MIT). "
        f"It leaves {major:.2%} RMS of the major loop's span and {nested:.2%} of the nested loops'. "
        f"A straight line leaves {misfit(loops['major'], 0, 0, 0):.1%} "
        f"and {misfit(loops['nested'], 0, 0, 0):.1%}."
    )
