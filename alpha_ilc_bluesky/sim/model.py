"""The simulator's adjustable effects, and its presets."""

from dataclasses import dataclass, fields, replace
from typing import Any

from ..values import finite, positive

_SIGNED = {"imbalance", "drift", "position", "sensor_scale"}


@dataclass(frozen=True, kw_only=True)
class StepperModel:
    """The physics of a simulated stepper and its sensor. Shapes and signs are drawn from the seed.

    Attributes
    ----------
    h0, gain
        The nominal shear gain in m/V, and the true one as a multiple of it.
    imbalance
        Shear 1's gain is higher, and shear 2's lower, by this fraction.
    touch, grip
        Clamp voltages at which a group first touches the mover and holds it fully.
    ripple
        RMS of the misalignment ripple in m: six harmonics of the angle.
    backward
        How much of the ripple's RMS is unrelated to the forward one when walking backward, from 0 to 1.
    contact, contact_width
        Typical height in m, and 1/e half-width in rad, of a bump at each landing and lift-off of a clamp.
    hysteresis
        The shears' loss of gain just after they reverse. It recovers over 30 V.
    creep
        The shears' gain goes as (f / 30 Hz) to the power −creep.
    rate_ripple
        A second ripple of this share of the first is added in proportion to f / 30 Hz − 1.
    wander
        RMS of slow motion in m that does not repeat from walk to walk.
    noise, quantum, delay, drift
        The sensor's white noise (m RMS), resolution (m), lag (s) and drift (m per second walked).
    sensor_scale
        What the sensor multiplies by: −1 reverses it, 1e6 makes it give µm.
    position
        Where the mover starts, in m.
    """

    h0: float = 1e-8
    gain: float = 1.0
    imbalance: float = 0.0
    touch: float = 15.0
    grip: float = 135.0
    ripple: float = 75e-9
    backward: float = 0.6
    contact: float = 0.0
    contact_width: float = 0.25
    hysteresis: float = 0.0
    creep: float = 0.0
    rate_ripple: float = 0.0
    wander: float = 0.0
    noise: float = 1e-9
    quantum: float = 0.0
    delay: float = 0.0
    drift: float = 0.0
    sensor_scale: float = 1.0
    position: float = 2.5e-3

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _SIGNED:
                finite(field.name, value)
            else:
                positive(field.name, value, or_zero=field.name not in ("h0", "contact_width"))
        if self.backward > 1:
            raise ValueError(f"backward is {self.backward:g}; give a share from 0 to 1")
        if self.grip <= self.touch:
            raise ValueError(f"grip is {self.grip:g} V; it must be above touch, {self.touch:g} V")


PRESETS = {
    "ideal": StepperModel(),
    "paper": StepperModel(
        imbalance=0.02, contact=8e-9, hysteresis=0.03, creep=0.01, rate_ripple=0.1, quantum=1e-10, drift=1e-9
    ),
    "harsh": StepperModel(
        gain=0.85,
        imbalance=0.05,
        contact=15e-9,
        contact_width=0.06,
        hysteresis=0.08,
        creep=0.04,
        rate_ripple=0.4,
        quantum=5e-10,
        delay=20e-6,
        drift=3e-9,
    ),
}


def adjusted(model: StepperModel, **effects: Any) -> StepperModel:
    known = [field.name for field in fields(model)]
    if unknown := sorted(set(effects) - set(known)):
        raise ValueError(f"the simulator has no effect {unknown[0]!r}; choose from {', '.join(known)}")
    return replace(model, **effects)


def preset_model(name: str) -> StepperModel:
    if name not in PRESETS:
        raise ValueError(f"there is no preset {name!r}; choose from {', '.join(PRESETS)}")
    return PRESETS[name]
