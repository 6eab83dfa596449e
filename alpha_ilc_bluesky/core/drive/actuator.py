"""What the learner is told about the actuator."""

import math
from dataclasses import KW_ONLY, dataclass, field

from ...values import MAX_TABLE_SIZE, TWO_PI, Frequency, finite, interval, positive, ramp, set_fields, whole
from .response import Response, as_response

_SLACK = 1e-9


@dataclass(frozen=True)
class Actuator:
    """A piezo-stepper with two groups of elements, each a clamp and its shears.

    Parameters
    ----------
    h0
        Shear gain in m/V.
    slope
        Wanted travel per commutation angle in m/rad. One step is 2π·slope long.
    clamp_on, clamp_off
        Clamp voltages that grip and release the mover.
    contact1, contact2
        The angles ``(from, to)`` between which each group may touch the mover, with from < 0 < to.
        A group's shear resets outside its window.
    transition
        The angle that a clamp takes to engage or release, inside its window.
    table_size
        Points in each table.
    delay
        Known lag of the sensor behind the drive, in s. Learners make up for it.
    sensor_sign
        −1 if the sensor counts down while the mover walks forward.
    max_jump
        The largest real jump between two samples, in m. Set it if the mover's own stick-slip is
        rejected as a fringe jump. By default it follows from the noise and the speed.
    response
        How the stage's mass and its amplifier respond to the drive, as `identify_actuator` measures it.
        Learners make up for it, and trials and moves wait for its ringing to die.
    base
        Your own four tables (clamp 1, clamp 2, shear 1, shear 2) of ``table_size`` points each, in V, to
        correct in place of the standard ones. The contact windows must describe their clamps.
    """

    h0: float
    slope: float
    _: KW_ONLY
    clamp_on: float = 150.0
    clamp_off: float = 0.0
    contact1: tuple[float, float] = (-math.pi / 3, 4 * math.pi / 3)
    contact2: tuple[float, float] = (-4 * math.pi / 3, math.pi / 3)
    transition: float = math.pi / 3
    table_size: int = 1024
    delay: float = 0.0
    sensor_sign: int = 1
    max_jump: float | None = None
    response: Response | None = None
    base: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.sensor_sign not in (1, -1):
            raise ValueError(f"sensor_sign is {self.sensor_sign!r}; give 1 or -1")
        set_fields(
            self,
            h0=positive("h0", self.h0),
            slope=positive("slope", self.slope),
            clamp_on=finite("clamp_on", self.clamp_on),
            clamp_off=finite("clamp_off", self.clamp_off),
            contact1=interval("contact1", self.contact1),
            contact2=interval("contact2", self.contact2),
            transition=positive("transition", self.transition),
            table_size=whole("table_size", self.table_size, 64, MAX_TABLE_SIZE),
            delay=positive("delay", self.delay, or_zero=True),
            sensor_sign=int(self.sensor_sign),
            max_jump=None if self.max_jump is None else positive("max_jump", self.max_jump),
            response=as_response(self.response),
        )
        if self.clamp_on == self.clamp_off:
            raise ValueError(f"clamp_on and clamp_off are both {self.clamp_on:g} V; they must differ")
        self._check_geometry()
        if self.base is not None:
            if [len(table) for table in self.base] != [self.table_size] * 4:
                raise ValueError(f"base must be four tables of table_size = {self.table_size} points")
            set_fields(
                self, base=tuple(tuple(finite("base", volts) for volts in table) for table in self.base)
            )

    @property
    def step_length(self) -> float:
        """Wanted length of one step, in m."""
        return TWO_PI * self.slope

    @property
    def dynamics(self) -> Response | None:
        """The response, if it is known and is more than a gain and a delay."""
        return self.response if self.response and self.response.terms else None

    @property
    def settling_time(self) -> float:
        """Seconds that the stage rings after a walk at 30 steps a second; 0 if no ringing is known."""
        return self.dynamics.settling_time(30.0) if self.dynamics else 0.0

    @property
    def fewest_steps(self) -> int:
        """Steps that a trial must fit. With mass it takes four to tell ripple from ringing and vibration."""
        return 4 if self.dynamics else 1

    def run_up(self, frequency: Frequency) -> int:
        """Return the whole steps to walk before a trial, so that the ringing of the start has died."""
        if not self.dynamics:
            return 0
        fastest = max(map(abs, ramp(frequency)))
        return max(math.ceil(fastest * self.dynamics.settling_time(fastest)), 1)

    def _check_geometry(self) -> None:
        grip = self.transition - _SLACK
        shortest = 4 * TWO_PI / self.table_size
        if self.transition < shortest:
            raise ValueError(f"transition is {self.transition:g} rad, under four table points; lengthen it")
        for name, (start, end) in (("contact1", self.contact1), ("contact2", self.contact2)):
            if start + grip > 0 or end - grip < 0:
                raise ValueError(
                    f"{name} is ({start:g}, {end:g}); both clamps must hold at angle 0, so the window "
                    f"must reach at least transition = {self.transition:g} rad either side of it"
                )
            if end - start > TWO_PI - shortest:
                raise ValueError(f"{name} is ({start:g}, {end:g}), which leaves its shear no time to reset")
        early, late = sorted((self.contact1, self.contact2), key=lambda window: window[1])
        if early[0] + TWO_PI + grip > late[1] - grip:
            raise ValueError(
                f"contact1 {self.contact1} and contact2 {self.contact2} leave angles at which neither clamp "
                "is fully on; one group must have gripped again before the other starts to release"
            )
