"""The simulator's adjustable effects, and its presets."""

from dataclasses import dataclass, fields, replace
from typing import Any

from ..values import finite, interval, positive, set_fields

MAX_MODES = 32

_SIGNED = {"imbalance", "drift", "position", "sensor_scale", "gain_slope", "stage_drift"}
_SIGNED |= {"loop_bend", "tilt", "height_offset", "load"}
_NOT_ZERO = {"h0", "contact_width", "mains", "swing", "overlap", "wavelength", "friction", "compliance"}
_WALKER_ONLY = {"loop_width", "loop_bend", "swing", "creep_per_decade", "gain_spread", "clamp_stroke", "tilt"}
_WALKER_ONLY |= {"overlap", "height_offset", "waviness", "wavelength", "roughness"}
_WALKER_ONLY |= {"friction", "compliance", "load"}
_MASS = "modes", "lags", "amplifier", "sensor_filter", "delay"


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
    first_principles
        Whether the motion comes from elements, contacts and friction, as in the preset ``"walker"``. Only
        that model has the effects from here to ``load``, and it has no ``hysteresis`` or ``creep``.
    loop_width, loop_bend, swing
        An element's hysteresis: the loop's width and its bend, as fractions of the motion over the working
        swing. That is ``swing`` volts for a shear, and ``touch + grip`` for a clamp.
    creep_per_decade
        The fraction of each move that an element adds in each decade of time, from 1 ms to 100 s.
    gain_spread
        Each element's gain is off by up to this fraction.
    clamp_stroke, tilt
        A clamp's stroke in m, and the typical fraction of it that goes along the travel.
    overlap
        The difference of the clamps' lengths, in m, at which the longer one bears all of the preload.
    height_offset, waviness, wavelength, roughness
        What else makes one group higher than the other, in m: a typical constant, the amplitude and period
        of a wave along the travel, and the RMS of a height that is new at each landing.
    friction, compliance, load
        The coefficient of friction; a contact's stretch in m under a force as large as the preload; and the
        force that pulls the mover backward, as a fraction of the force at which it slips.
    stage_drift
        The speed in m/s at which the stage itself drifts, also at rest.
    gain_slope
        The shears' gain changes by this fraction for each metre from where the mover starts.
    end_stops
        ``(low, high)``: the positions in m that the mover cannot pass. The shears slip there.
    modes
        Resonances, each ``(Hz, damping ratio, share of the motion)``.
    lags
        First-order lags beside the modes, each ``(Hz, share)``. The share that is left goes straight through.
    amplifier, sensor_filter
        Bandwidths in Hz of a first-order lag before the stage, and of one in the sensor. 0 is no lag.
    vibration
        RMS in m of four narrow peaks between 10 and 140 Hz, by which the floor moves the stage.
    pause
        The time in s between two walks, and between two readings at rest, unless the rig runs in real time.
    hum, mains
        RMS in m of the sensor's pick-up at 1, 3 and 5 times the frequency ``mains``.
    cyclic
        Amplitude in m of the sensor's error that repeats with each fringe of position.
    noise, quantum, delay, drift
        The sensor's white noise (m RMS), resolution (m), lag (s) and drift (m per second walked).
    readback_rate
        How many times a second the readback updates; it holds its value between. 0 is at every reading.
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
    first_principles: bool = False
    loop_width: float = 0.14
    loop_bend: float = -0.04
    swing: float = 160.0
    creep_per_decade: float = 0.01
    gain_spread: float = 0.03
    clamp_stroke: float = 1.5e-6
    tilt: float = 0.03
    overlap: float = 0.3e-6
    height_offset: float = 30e-9
    waviness: float = 60e-9
    wavelength: float = 170e-6
    roughness: float = 10e-9
    friction: float = 0.25
    compliance: float = 0.3e-6
    load: float = 0.1
    stage_drift: float = 0.0
    gain_slope: float = 0.0
    end_stops: tuple[float, float] | None = None
    modes: tuple[tuple[float, float, float], ...] = ()
    lags: tuple[tuple[float, float], ...] = ()
    amplifier: float = 0.0
    sensor_filter: float = 0.0
    vibration: float = 0.0
    pause: float = 0.025
    hum: float = 0.0
    mains: float = 50.0
    cyclic: float = 0.0
    noise: float = 1e-9
    quantum: float = 0.0
    delay: float = 0.0
    drift: float = 0.0
    readback_rate: float = 0.0
    sensor_scale: float = 1.0
    position: float = 2.5e-3

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _SIGNED:
                finite(field.name, value)
            elif field.type is float:
                positive(field.name, value, or_zero=field.name not in _NOT_ZERO)
        set_fields(
            self,
            modes=_terms("modes", self.modes, "frequency", "damping"),
            lags=_terms("lags", self.lags, "frequency"),
            end_stops=None if self.end_stops is None else interval("end_stops", self.end_stops),
        )
        if self.backward > 1:
            raise ValueError(f"backward is {self.backward:g}; give a share from 0 to 1")
        if abs(self.load) >= 1:
            raise ValueError(f"load is {self.load:g}, so the mover would slide; give a size under 1")
        if self.loop_width > 0.3:
            raise ValueError(f"loop_width is {self.loop_width:g}; give a fraction from 0 to 0.3")
        if self.first_principles and (self.hysteresis or self.creep):
            raise ValueError("the walker has no hysteresis or creep; give loop_width or creep_per_decade")
        if self.grip <= self.touch:
            raise ValueError(f"grip is {self.grip:g} V; it must be above touch, {self.touch:g} V")

    def check_inside(self, position: float) -> None:
        """Raise ValueError unless the mover can be at this position."""
        if self.end_stops and not self.end_stops[0] <= position <= self.end_stops[1]:
            raise ValueError(f"the mover is at {position:g} m, outside end_stops {self.end_stops}")


def _terms(name: str, terms: Any, *parts: str) -> tuple[tuple[float, ...], ...]:
    """Check a list of terms, each of which is its positive ``parts`` and then a share."""
    try:
        rows = [dict(zip((*parts, "share"), term, strict=True)) for term in terms]
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {terms!r}; give a list of ({', '.join(parts)}, share)") from None
    if len(rows) > MAX_MODES:
        raise ValueError(f"there are {len(rows)} {name}; the simulator takes {MAX_MODES}")
    return tuple(
        (
            *(positive(f"a {part} in {name}", row[part]) for part in parts),
            finite(f"a share in {name}", row["share"]),
        )
        for row in rows
    )


_PAPER = StepperModel(
    imbalance=0.02, contact=8e-9, hysteresis=0.03, creep=0.01, rate_ripple=0.1, quantum=1e-10, drift=1e-9
)
_SHARP = replace(_PAPER, ripple=70e-9, contact=15e-9, contact_width=0.06)
_MODES = (450.0, 0.02, 0.7), (1300.0, 0.015, 0.2)

PRESETS = {
    "ideal": StepperModel(),
    "paper": _PAPER,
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
    "resonant": replace(
        _SHARP,
        modes=_MODES,
        amplifier=5e3,
        vibration=5e-9,
        hum=5e-10,
        cyclic=3e-10,
    ),
    # Our fit to a piezo mirror's measured response: input 1, output 3 of the fine steering mirror benchmark,
    # github.com/merijnfloren/fsm-benchmark-data (CC BY 4.0).
    "mirror": replace(
        _SHARP,
        modes=(
            (636.4, 0.0105, 0.107),
            (806.7, 0.0122, 0.217),
            (930.6, 0.0125, 0.034),
            (988.4, 0.0212, 0.354),
        ),
        lags=((67.8, 0.057),),
        delay=138e-6,
    ),
    "walker": StepperModel(
        first_principles=True, ripple=0.0, stage_drift=1e-10, quantum=1e-10, modes=_MODES, amplifier=5e3
    ),
}


def adjusted(model: StepperModel, **effects: Any) -> StepperModel:
    """Return the model with some effects changed. The effect ``mass`` names a preset whose mass to take."""
    if "mass" in effects:
        other = preset_model(effects.pop("mass") or "ideal")
        effects = {name: getattr(other, name) for name in _MASS} | effects
    known = [field.name for field in fields(model) if field.name != "first_principles"]
    if unknown := sorted(set(effects) - set(known)):
        raise ValueError(f"the simulator has no effect {unknown[0]!r}; choose from {', '.join(known)}")
    if not model.first_principles and (foreign := sorted(_WALKER_ONLY & set(effects))):
        raise ValueError(f"only the preset 'walker' has the effect {foreign[0]!r}")
    return replace(model, **effects)


def preset_model(name: str) -> StepperModel:
    if name not in PRESETS:
        raise ValueError(f"there is no preset {name!r}; choose from {', '.join(PRESETS)}")
    return PRESETS[name]
