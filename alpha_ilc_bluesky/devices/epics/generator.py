"""What the drivers share: amplifier gains, limits, and outputs that never jump."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ophyd import Component, Signal

from ...core import DriveLimits, Walk
from ...core.drive import CHANNELS
from ...motion import require_playable
from ...values import Array
from ..render import check_start, extremes, ramp_to_start
from ..signals import LiveSignal, MeasuredSignal
from .base import EpicsDevice
from .settings import Setting
from .signals import EpicsError, WritablePv, ask, await_connection, write

RATE_TOLERANCE = 0.01  # a reported rate further than this from the one asked for was not merely rounded


class Generator(EpicsDevice):
    """Four waveform outputs, each behind an amplifier.

    Gains and PVs are named for clamps and shears. On a four-phase rig they are simply outputs 1 to 4.
    """

    gain_clamp1, gain_clamp2, gain_shear1, gain_shear2 = (
        Component(Setting, test=lambda gain: gain != 0, must="finite and not zero", kind="config")
        for _ in range(4)
    )
    frequency = Component(MeasuredSignal, value=math.nan, units="Hz", precision=4)  # as reported
    outputs = Component(LiveSignal, value=np.zeros(4), units="V", precision=3, kind="omitted")

    plays_samples = False

    angle: Signal
    _resting: Sequence[WritablePv]

    def __init__(
        self,
        prefix: str,
        *,
        gain: float | Sequence[float],
        drive_limits: DriveLimits,
        settings: dict[str, float],
        **kwargs: Any,
    ) -> None:
        if np.shape(gain) not in ((), (4,)):
            raise ValueError(f"gain must be one number, or four for {', '.join(CHANNELS)}; not {gain!r}")
        if not isinstance(drive_limits, DriveLimits):
            raise TypeError(f"drive_limits must be a DriveLimits, not {drive_limits!r}")
        gains = zip(CHANNELS, np.broadcast_to(gain, 4).tolist(), strict=True)
        super().__init__(prefix, settings={f"gain_{key}": value for key, value in gains} | settings, **kwargs)
        self.outputs.source = self._read_outputs
        self.drive_limits = drive_limits
        self.played: Walk | None = None
        self.started: float | None = None

    def _prepare(self, walk: Walk) -> None:
        self.played = self.started = None
        require_playable(self, walk)
        self._connect()
        check_start(walk, self._require_idle(), self.name)
        self._check_range(walk)
        self._load(walk)
        self._ramp_to_start(walk)

    def _require_idle(self) -> float:
        """Raise unless the generator is at rest, and give its angle."""
        raise NotImplementedError

    def _load(self, walk: Walk) -> None:
        raise NotImplementedError

    def _gains(self) -> Array:
        return np.array([getattr(self, f"gain_{channel}").get() for channel in CHANNELS])

    def _at_generator(self, volts: Array) -> Array:
        """Turn clamps and shears at the actuator, along the first axis, into the generator's outputs."""
        return (self.drive_limits.to_terminals(volts).T / self._gains()).T

    def _read_outputs(self) -> Array:
        await_connection(*self._resting)
        replies = ask(*self._resting)
        # An output that nobody has written yet is undefined to EPICS, and at 0 V.
        return np.array([r.value if r.alarm == "UDF" else r.valid() for r in replies]) * self._gains()

    def _output_range(self, pv: WritablePv) -> tuple[float, float]:
        low, high = pv.limits
        return (low, high) if low < high else (-math.inf, math.inf)

    def _check_range(self, walk: Walk) -> None:
        limits = self.drive_limits
        for channel, ends, gain, pv in zip(
            limits.terminals, extremes(walk, limits), self._gains(), self._resting, strict=True
        ):
            low, high = self._output_range(pv)
            for volts in sorted(ends / gain):
                if not low - 1e-9 <= volts <= high + 1e-9:
                    raise EpicsError(
                        f"{channel} needs {volts:.6g} V from the generator at a gain of {gain:g}, but "
                        f"{pv.pvname} gives {low:g} to {high:g} V; check the gain, or lower the voltages"
                    )

    def _ramp_to_start(self, walk: Walk) -> None:
        for volts in ramp_to_start(self._read_outputs(), walk, self.drive_limits):
            self._raise_if_stopped()
            write(dict(zip(self._resting, volts / self._gains(), strict=True)))

    def _report(self, played: Walk) -> None:
        self.played = played
        self.frequency.put(sum(played.ramp) / 2)


def check_rounding(pvname: str, reported: float, asked: float) -> None:
    """Raise unless the hardware's rate is the one asked for, give or take rounding."""
    if not abs(reported - asked) <= RATE_TOLERANCE * abs(asked):
        raise EpicsError(
            f"{pvname} reports {reported:.6g} Hz where {asked:.6g} Hz was asked for, more than "
            f"{RATE_TOLERANCE:.0%} off; choose a rate that the hardware can make"
        )
