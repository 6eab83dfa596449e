import nidaqmx.utils
import pytest
from ni.board import Board, devices_on
from sampled import SampledStage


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

    def make(board, *args, **options):
        devices = devices_on(board, *args, **options)
        made.extend((board, device) for device in devices)
        return devices

    yield make
    for _, device in made:
        device.destroy()
    assert not any(board.tasks for board, _ in made)
