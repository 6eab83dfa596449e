import pytest
from ophyd import EpicsSignal

_KEPT = []


@pytest.fixture
def kept():
    """Keep a device for good: ophyd can crash if a signal is dropped while it is connecting."""
    return lambda device: _KEPT.append(device) or device


@pytest.fixture
def pv(kept):
    """Give a plain signal for a PV, as another client would use."""

    def connect(name):
        signal = kept(EpicsSignal(name, put_complete=True, timeout=20, connection_timeout=20))
        signal.wait_for_connection()
        return signal

    return connect


@pytest.fixture
def play():
    """Prepare the devices for a walk, trigger them, and wait for both."""

    def run(walk, *devices):
        for status in [device.prepare(walk) for device in devices]:
            status.wait(60)
        for status in [device.trigger() for device in devices]:
            status.wait(60)

    return run


@pytest.fixture
def documents(RE):
    """Collect the RunEngine's documents as (name, document) pairs."""
    collected = []
    RE.subscribe(lambda *pair: collected.append(pair))
    return collected
