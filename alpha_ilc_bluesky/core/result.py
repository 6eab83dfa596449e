"""What one capture showed."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..values import TWO_PI, Array, frozen

#: Where results tabulate the fitted error and the input.
RESULT_ANGLES = frozen(np.linspace(0, TWO_PI, 257))


@dataclass(frozen=True, eq=False)
class Update:
    """The result of learning from one capture.

    Attributes
    ----------
    rms
        RMS of the fitted error about its mean, over the samples, in m. It is the part of ``rms_samples``
        that the basis can hold.
    rms_samples
        RMS of the raw error about its mean, in m.
    noise
        Sensor noise in m RMS, from the scatter between neighbouring samples.
    step_length
        Fitted length of one step, in m.
    n_used
        Samples that entered the fit.
    noise_gain
        RMS of the fit per unit of white noise in the samples.
    error, input
        The fitted error (m) and the correction that produced it (V), at ``angles``.
    constrained
        A voltage or slew limit shaped the new correction.
    uncertainty
        RMS uncertainty of the new correction in m; NaN if the law has none.
    extrapolated
        The law had seen nothing around this frequency before.
    """

    rms: float
    rms_samples: float
    noise: float
    step_length: float
    n_used: int
    noise_gain: float
    error: Array = field(repr=False)
    input: Array = field(repr=False)
    constrained: bool = False
    uncertainty: float = math.nan
    extrapolated: bool = False

    @property
    def angles(self) -> Array:
        """257 equally spaced angles from 0 to 2π, both included."""
        return RESULT_ANGLES
