import nidaqmx.utils
import pytest
from ni.board import Board
from sampled import SampledStage

from alpha_ilc_bluesky.core import DriveLimits
from alpha_ilc_bluesky.devices import NIAnalogSensor, NIDriver, NIEncoderSensor

LIMITS = DriveLimits(shear=(-150, 150), clamp=(0, 150), slew=5e5)


@pytest.fixture
def make_board(monkeypatch):
    """Put a board beneath nidaqmx, in the one place where the package chooses its interpreter."""

    def make(stage=None, **options):
        board = Board(stage or SampledStage("ideal", ripple=0, noise=0, position=0), **options)
        monkeypatch.setattr(nidaqmx.utils, "_select_interpreter", lambda *_: board)
        return board

    return make


@pytest.fixture
def connect():
    """Make a driver and a sensor on a board, and check afterwards that they leave no task behind."""
    made = []

    def make(board, kind="encoder", sensor=(), **options):
        driver = NIDriver("Dev1", name="driver", **{"drive_limits": LIMITS, "gain": 16.0, **options})
        prepare = driver.prepare

        def noting(walk):
            status = prepare(walk)
            board.walk = walk
            return status

        driver.prepare = noting
        made.append((board, driver))
        if kind == "encoder":
            found = NIEncoderSensor(driver, name="sensor", resolution=board.resolution, **dict(sensor))
        else:
            found = NIAnalogSensor(driver, name="sensor", scale=board.scale, **dict(sensor))
        made.append((board, found))
        return driver, found

    yield make
    for _, device in made:
        device.destroy()
    assert not any(board.tasks for board, _ in made)
