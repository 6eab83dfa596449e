"""The device contract. Any ophyd or ophyd-async objects with these members will do, without subclassing."""

import math
from typing import Any, Protocol, runtime_checkable

from bluesky.protocols import Readable, Status

from ..core import DriveLimits, Walk
from ..values import MAX_SAMPLES


@runtime_checkable
class PiezoDriver(Readable, Protocol):
    """Plays four voltage tables. ``read``, ``describe`` and the configuration hold scalars only.

    It may also have a signal ``outputs``: the four voltages now, at the terminals and in their order. With
    it, a process that finds the driver away from angle 0 can take over without a jump.
    """

    @property
    def angle(self) -> Readable:
        """Signal: where the outputs rest, in [0, 2π)."""

    @property
    def drive_limits(self) -> DriveLimits:
        """What the hardware can take. Plans check every table against it."""

    def prepare(self, value: Walk, /) -> Status:
        """Load a walk's tables and timing."""

    def trigger(self) -> Status:
        """Walk; done when the walk has ended."""

    def stop(self) -> Any:
        """Stop with the mover held. Best finish a pending status without an error, as ophyd's motors do."""


@runtime_checkable
class PositionSensor(Readable, Protocol):
    """Captures the position during a walk. ``read``, ``describe`` and the configuration hold scalars only.

    It may also have a signal ``angles``, which is then used in place of ``walk.angle(times)``.
    """

    @property
    def positions(self) -> Readable:
        """Signal: the last capture, in m."""

    @property
    def times(self) -> Readable:
        """Signal: each sample's time since the walk began, in s."""

    @property
    def sample_rate(self) -> Readable:
        """Signal: samples per second."""

    @property
    def readback(self) -> Readable:
        """Signal: the position now, in m."""

    def prepare(self, value: Walk, /) -> Status:
        """Arm for a walk; done when armed."""

    def trigger(self) -> Status:
        """Done when this walk's capture is in."""

    def stop(self) -> Any:
        """Disarm."""


# These read an optional member, or give its default. docs/hardware.md lists all the optional members.


def plays_samples(driver: PiezoDriver) -> bool:
    return getattr(driver, "plays_samples", False)


def makes_pulses(driver: PiezoDriver) -> bool:
    return getattr(driver, "makes_pulses", False)


def longest_walk(driver: PiezoDriver) -> float:
    return getattr(driver, "longest_walk", math.inf)


def longest_capture(sensor: PositionSensor, sample_rate: float) -> float:
    return getattr(sensor, "longest_capture", MAX_SAMPLES / sample_rate)


def require_playable(driver: PiezoDriver, walk: Walk) -> None:
    """Raise ValueError unless the driver can play this kind of walk, and within its limits."""
    if walk.needs_samples and not plays_samples(driver):
        raise ValueError(f"{driver.name} plays only tables, and this walk needs plays_samples")
    if len(walk.pulses) and not makes_pulses(driver):
        raise ValueError(f"{driver.name} makes no pulses, and this walk needs makes_pulses")
    driver.drive_limits.check_walk(walk)


def require_pair(driver: Any, sensor: Any) -> None:
    """Raise TypeError, naming what is missing, unless the two devices have the contract's members."""
    for role, device, protocol in (("driver", driver, PiezoDriver), ("sensor", sensor, PositionSensor)):
        members = ["name", "read", "describe", *(name for name in vars(protocol) if name[0] != "_")]
        if missing := [member for member in members if not hasattr(device, member)]:
            raise TypeError(
                f"{getattr(device, 'name', device)!r} cannot be the {role}: it has no {', '.join(missing)} "
                "(the driver comes first, then the sensor)"
            )
    if not isinstance(driver.drive_limits, DriveLimits):
        raise TypeError(f"{driver.name}.drive_limits is {driver.drive_limits!r}; it must be a DriveLimits")
