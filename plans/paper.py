"""The paper's experiment: ``python plans/paper.py [RIG]``."""

from typing import Any

from bluesky.utils import MsgGenerator

from alpha_ilc_bluesky.core import Actuator, AlphaILC
from alpha_ilc_bluesky.devices import PiezoDriver, PositionSensor
from alpha_ilc_bluesky.plans import learn_waveforms

SCHEDULE = [frequency for frequency in (30, 35, 25, 28, 22, 20) for _ in range(4)]


def paper_experiment(
    driver: PiezoDriver,
    sensor: PositionSensor,
    actuator: Actuator,
    *,
    travel: tuple[float, float] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Walk 24 steps forward at six frequencies, and learn with the paper's law and settings."""
    return (yield from learn_waveforms(driver, sensor, SCHEDULE, AlphaILC(actuator), travel=travel, md=md))


if __name__ == "__main__":
    from launch import launch

    launch(paper_experiment)
