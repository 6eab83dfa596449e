"""Check a driver and a sensor against the device contract."""

from collections.abc import Callable, Mapping
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Stageable
from bluesky.utils import FailedStatus, Msg, MsgGenerator

from ..core import Actuator
from ..core.learn import as_actuator
from ..motion import PiezoDriver, PositionSensor, require_pair
from ..runs import Record, start_metadata
from ..values import positive
from .conformance_checks import FURTHEST, Checks


class ConformanceError(RuntimeError):
    """A device broke the contract. The message names the check and says what was seen."""


def check_devices(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator | Mapping[str, Any],
    *,
    move: bool = False,
    frequency: float = 10.0,
    timeout: float = 10.0,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Check a driver and a sensor against the contract. With ``move=True`` this moves the stage.

    Without ``move`` it makes only the checks that need no motion, and says how far the rest would go.
    Each check is printed and stored as an event. The first that fails raises `ConformanceError`.
    A pause ends the plan.

    Parameters
    ----------
    driver
        The waveform generator.
    sensor
        The position sensor.
    actuator
        The actuator, or a mapping of its fields. Its standard tables are played.
    move
        True confirms that the stage may walk up to six steps either way.
    frequency
        Drive frequency in Hz. The checks also use a fifth of it and up to one and a half times it.
    timeout
        Seconds to wait for a device, beyond a walk's own duration.
    md
        Metadata for the run.

    Returns
    -------
    uid
        The run's.
    """
    require_pair(driver, sensor)
    if not isinstance(move, bool):
        raise TypeError(f"move is {move!r}; give True to let the stage move, or False")
    actuator = as_actuator(actuator)
    checks = Checks(driver, sensor, actuator, positive("frequency", frequency), positive("timeout", timeout))
    microns = FURTHEST * actuator.step_length * 1e6
    reach = f"move the stage by up to {FURTHEST} steps ({microns:.3g} µm) either way"
    plan_args = {"driver": driver.name, "sensor": sensor.name, "move": move, "frequency": frequency}
    start = start_metadata(
        {
            "plan_name": "check_devices",
            "plan_args": plan_args | {"timeout": timeout},
            "detectors": [],
            "num_points": len(checks.at_rest) + move * len(checks.moving),
            "hints": {},
        },
        md,
    )
    record = Record()

    def take(check: Callable[[], MsgGenerator[str]]) -> MsgGenerator[None]:
        name, fault = check.__name__.replace("_", " "), None
        try:
            seen = yield from check()
        except (RuntimeError, ValueError, TypeError, OSError, FailedStatus) as error:
            seen, fault = str(error.__cause__ if isinstance(error, FailedStatus) else error), error
            if check in checks.moving:
                yield from checks.walker.stop()
        print(f"{'FAILED' if fault else 'ok':<7}{name:<16}{seen}")
        record.values = {"check": name, "passed": fault is None, "seen": seen}
        yield from bps.trigger_and_read([record], name="checks")
        if fault:
            raise ConformanceError(f"the check '{name}' failed: {seen}") from fault

    def body() -> MsgGenerator[None]:
        yield Msg("clear_checkpoint")
        yield from checks.walker.enlist_brake()
        for check in checks.at_rest:
            yield from take(check)
        if not move:
            print(f"Nothing has moved. The other checks will {reach}; pass move=True to run them.")
            return
        print(f"The next checks {reach}.")
        for check in checks.moving:
            yield from take(check)
        print(f"{driver.name} and {sensor.name} meet the contract.")

    stageable = [device for device in (driver, sensor) if isinstance(device, Stageable)]
    return (yield from bpp.stage_wrapper(bpp.run_wrapper(body(), md=start), stageable))
