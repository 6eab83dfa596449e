"""An analogue input of the EPICS measComp module, read in true volts."""

import math
import re
import time

import numpy as np
from numpy.typing import ArrayLike
from ophyd import Component, Device

from .meascomp_records import Module
from .signals import CACHE_LAG, EpicsError, ReadOnlyPv, WritablePv, ask, command

_RAIL = 5e-4  # of the range, at each end
_STILL_POLLS = 12


class AnalogInput(Device):
    """One of ``Ai1`` to ``Ai8``."""

    mean = Component(ReadOnlyPv, "")
    refresh = Component(WritablePv, ".PROC")
    bottom = Component(ReadOnlyPv, ".EGUL")
    top = Component(ReadOnlyPv, ".EGUF")
    span = Component(ReadOnlyPv, "Range")

    def ends(self) -> tuple[float, float]:
        """Read the ends of the range, in V. Its states have names like "+= 10V" and "0-5V"."""
        name = self.span.enum_strs[self.span.get()]
        if not (found := re.fullmatch(r"(\+=|0-) ?([\d.]+)V", name)):
            raise EpicsError(f"{self.span.pvname} is {name!r}, which is not a range of voltages")
        return (0.0 if found[1] == "0-" else -float(found[2])), float(found[2])

    def check_rails(self, volts: ArrayLike, pvname: str) -> None:
        """Raise if the voltages, which came from ``pvname``, reach either end of the range."""
        low, high = self.ends()
        margin = _RAIL * (high - low)
        if not low + margin < np.min(volts) <= np.max(volts) < high - margin:
            raise EpicsError(
                f"{pvname} reached an end of its range of {low:g} to {high:g} V; "
                f"set {self.span.pvname} to a range that holds the signal, or re-zero the sensor"
            )

    def next_poll(self, module: Module) -> float:
        """Wait for the module's next poll of the input, and give it in volts; NaN if it never changes."""
        # The record averages the polls since it last processed. Drop those, and wait for another.
        (stale,) = ask(self.mean)
        command({self.refresh: 1})
        (dropped,) = ask(self.mean)
        # A cache shows itself by the old timestamp. The dropped mean is then still to come.
        seen, wanted = {dropped.timestamp}, 4 if dropped.timestamp == stale.timestamp else 2
        deadline, beats = time.monotonic() + self.mean.reply_timeout, set[float]()
        pause, silent = float(np.clip(module.poll / 2, 0.001, 0.01)), 0.0
        while True:
            time.sleep(pause)
            command({self.refresh: 1})
            mean, beat = ask(self.mean, module.heartbeat)
            if mean.alarm != "UDF" and mean.timestamp not in seen:
                seen.add(mean.timestamp)
                beats.clear()
            if len(seen) == wanted:
                return self._volts(mean.valid())
            # Counted, not timed, so that a busy IOC is not taken for a stalled one.
            silent = silent + pause if beat.timestamp in beats else 0.0
            if silent > CACHE_LAG + 3 * module.poll:
                raise EpicsError(
                    f"{module.prefix} has stopped reading its inputs, as it does after an output underrun "
                    "until the driver's reset(); see its IOC's log"
                )
            beats.add(beat.timestamp)
            if len(beats) > _STILL_POLLS:  # R4-3 reports only changes, and only at a rail is there no noise
                return math.nan
            if time.monotonic() > deadline:
                raise EpicsError(
                    f"{mean.pvname} gave no new reading within {self.mean.reply_timeout:g} s; see the IOC log"
                )

    def _volts(self, value: float) -> float:
        """Undo the record's scaling, which spreads the counts from EGUL to EGUF whatever the range is."""
        bottom, top = (field.value for field in ask(self.bottom, self.top))
        if bottom == top:
            raise EpicsError(f"{self.bottom.pvname} and {self.top.pvname} are equal; set them to the range")
        return float(np.interp((value - bottom) / (top - bottom), (0, 1), self.ends()))
