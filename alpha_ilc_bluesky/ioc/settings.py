"""What the simulated IOC serves, and where."""

import importlib.util
import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..sim import SimulatedStepper
from ..values import MAX_SAMPLES, MAX_TABLE_SIZE, finite, positive, whole

DATABASE = Path(__file__).with_name("piezo_stepper.db")
LOOPBACK = "127.0.0.1"

_AMPLIFIER_SWING = 150.0


@dataclass(frozen=True, kw_only=True)
class IocSettings:
    """The simulated hardware behind the reference database.

    Parameters
    ----------
    prefix : str
        Put before every record name.
    preset, seed : str, int
        The simulated actuator, as for ``SimulatedStepper``.
    effects : dict
        Fields of ``StepperModel`` to change from the preset.
    four_phase : bool
        Wire the four outputs to a bimorph walker's phases, each a clamp plus or minus a shear.
    gain : float
        Volts at the actuator per volt at the generator. The amplifier swings ±150 V.
    scale : float
        Metres per raw unit of the sensor; negative for a sensor mounted backward.
    sample_rate : float
        The digitiser's rate at start-up, in Hz.
    table_size, capture_size : int
        NELM of the tables and of the capture.
    float32 : bool
        Hold the tables in single precision, as many generators do.
    clock : float
        In Hz. The sample period and the duration of a step are rounded to whole ticks of it.
    latency : float
        Seconds from a capture's last sample until it is posted.
    """

    prefix: str = "ALPHA:"
    preset: str = "paper"
    seed: int = 0
    effects: dict[str, Any] = field(default_factory=dict)
    four_phase: bool = False
    gain: float = 1.0
    scale: float = 1.0
    sample_rate: float = 10e3
    table_size: int = 4096
    capture_size: int = 200_000
    float32: bool = False
    clock: float = 10e6
    latency: float = 0.0

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_:;+<>\[\]-]{1,32}", self.prefix):
            raise ValueError(
                f"prefix {self.prefix!r} must be 1 to 32 letters, digits or characters of _:;+-<>[]"
            )
        whole("table_size", self.table_size, 2, MAX_TABLE_SIZE)
        whole("capture_size", self.capture_size, 2, 2 * MAX_SAMPLES)
        for name in ("gain", "sample_rate", "clock"):
            positive(name, getattr(self, name))
        positive("latency", self.latency, or_zero=True)
        if not finite("scale", self.scale):
            raise ValueError("scale is 0; give the metres per raw unit")
        self.stepper()

    def stepper(self) -> SimulatedStepper:
        """Make the simulated actuator."""
        return SimulatedStepper(self.preset, self.seed, real_time=True, **self.effects)

    def macros(self) -> dict[str, object]:
        """Give the macros of the reference database."""
        return {
            "P": self.prefix,
            "VMIN": -_AMPLIFIER_SWING / self.gain,
            "VMAX": _AMPLIFIER_SWING / self.gain,
            "POINTS": self.table_size,
            "FTVL": "FLOAT" if self.float32 else "DOUBLE",
            "SAMPLES": self.capture_size,
            "RATE": self.sample_rate,
            "EGU": "m" if self.scale == 1 else "counts",
        }


def server_environment(interface: str, port: int) -> dict[str, str]:
    """Give the EPICS variables that bind a server to one address.

    On a loopback address its beacons and searches stay there too. Elsewhere they follow the
    site's own variables.
    """
    try:
        address = ipaddress.IPv4Address(interface)
    except ValueError:
        raise ValueError(f"interface must be an IPv4 address of this machine, not {interface!r}") from None
    if not 5000 < port < 65536:
        raise ValueError(f"Channel Access needs a port from 5001 to 65535, not {port}")
    environment = {"EPICS_CAS_INTF_ADDR_LIST": interface, "EPICS_CAS_SERVER_PORT": str(port)}
    if address.is_loopback:
        environment |= {
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
            "EPICS_CAS_BEACON_ADDR_LIST": interface,
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CA_ADDR_LIST": f"{interface}:{port}",
            "EPICS_CA_NAME_SERVERS": "",
        }
    return environment


def require_softioc() -> None:
    """Raise, saying what to install, unless an IOC can be served."""
    if importlib.util.find_spec("softioc") is None:
        raise RuntimeError('the IOC needs softioc: run pip install "alpha-ilc-bluesky[ioc]"')
