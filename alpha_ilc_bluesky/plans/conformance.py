"""Check a driver and a sensor against the device contract."""

from collections.abc import Callable, Mapping
from typing import Any

from bluesky.protocols import Readable
from bluesky.utils import FailedStatus, MsgGenerator

from ..core import Actuator
from ..core.learn import as_actuator
from ..motion import PiezoDriver, PositionSensor, Setup, require_pair
from ..runs import Record, start_metadata
from ..values import flag, positive
from .conformance_checks import CHECK_STEPS, Checks
from .session import Interrupted, Session
from .stubs import as_run, emit, read_position
from .travel import check_inside, microns, read_travel


class ConformanceError(RuntimeError):
    """A device broke the contract. The message names the check and says what was seen."""


def check_devices(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator | Mapping[str, Any],
    *,
    move: bool = False,
    frequency: float = 10.0,
    identified: bool = True,
    timeout: float = 10.0,
    travel: tuple[float, float] | None = None,
    pulse_counter: Readable | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Check a driver and a sensor against the contract. With ``move=True`` this moves the stage.

    Without ``move`` it makes only the checks that need no motion, and says how far the rest would go.
    Each check is printed and stored as an event. The first that fails raises `ConformanceError`.
    A pause during a walk ends the plan.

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
    identified
        False if the sensor's sign and h0 are only guesses. The first step then measures them roughly.
    timeout
        Seconds to wait for a device, beyond a walk's own duration.
    travel
        Sensor positions ``(low, high)`` in m that the mover stays between.
    pulse_counter
        A signal that counts the driver's trigger pulses, if it makes any. Software cannot see them otherwise.
    md
        Metadata for the run.

    Returns
    -------
    uid
        The run's.
    """
    require_pair(driver, sensor)
    actuator = as_actuator(actuator)
    move = flag("move", move)
    limits = read_travel(travel)
    session = Session("check_devices", driver)
    setup = Setup(sensor, actuator, timeout=positive("timeout", timeout))
    if not isinstance(pulse_counter, Readable | None):
        raise TypeError(f"pulse_counter is {pulse_counter!r}; give a readable signal")
    checks = Checks(
        session.axis, setup, positive("frequency", frequency), flag("identified", identified), pulse_counter
    )
    distance = CHECK_STEPS * actuator.step_length
    reach = f"move the stage by up to {CHECK_STEPS} steps ({distance * 1e6:.3g} µm) either way"
    if move and travel is not None:
        check_inside(limits, here := (yield from read_position(sensor)), actuator)
        if (nearest := min(here - limits[0], limits[1] - here)) < distance:
            raise ValueError(
                f"check_devices needs {microns(distance)} of room on each side of the mover, but travel ends "
                f"{nearest * 1e6:.4g} µm from it; widen it, or move away from that end"
            )
    plan_args = {"driver": driver.name, "sensor": sensor.name, "move": move, "frequency": frequency}
    start = start_metadata(
        {
            "plan_name": "check_devices",
            "plan_args": plan_args | {"timeout": timeout, "identified": identified, "travel": travel},
            "detectors": [],
            "num_points": len(checks.at_rest) + move * len(checks.moving),
            "hints": {},
        },
        md,
    )

    def take(check: Callable[[], str]) -> MsgGenerator[None]:
        name, fault = check.__name__.replace("_", " "), None
        try:
            if check in checks.moving:  # one that was cut leaves the outputs where the next cannot start
                yield from session.regain()
                seen = yield from session.attempt(session.perform(setup, lambda _: check()))
            else:
                seen = yield from session.repeat(lambda: session.perform(setup, lambda _: check()))
        except Interrupted:
            raise RuntimeError(f"a pause spoiled the check '{name}'; run check_devices again") from None
        except (RuntimeError, ValueError, TypeError, OSError, FailedStatus) as error:
            seen, fault = str(error.__cause__ if isinstance(error, FailedStatus) else error), error
        print(f"{'FAILED' if fault else 'ok':<7}{name:<16}{seen}")
        yield from emit(Record("checks", {"check": name, "passed": fault is None, "seen": seen}))
        if fault:
            raise ConformanceError(f"the check '{name}' failed: {seen}") from fault

    def body() -> MsgGenerator[None]:
        for check in checks.at_rest:
            yield from take(check)
        if not move:
            print(f"Nothing has moved. The other checks will {reach}; pass move=True to run them.")
            return
        print(f"The next checks {reach}.")
        for check in checks.moving:
            yield from take(check)
        print(f"{driver.name} and {sensor.name} meet the contract.")

    return (yield from session.during(as_run(body(), [driver, sensor], start)))[0]
