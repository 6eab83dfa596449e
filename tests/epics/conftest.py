import time

import numpy as np
import pytest
from ophyd import EpicsSignal

import epics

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


@pytest.fixture
def changed(pv):
    """Change a PV for the length of a test."""
    originals = []

    def change(name, value):
        field = pv(name)
        originals.append((field, field.get()))
        field.set(value).wait(20)

    yield change
    for field, value in reversed(originals):
        field.set(value).wait(20)


@pytest.fixture
def gateway(monkeypatch):
    """Answer the devices' reads as a CA gateway does by default: with the last monitor, padded with zeros.

    Call it with the seconds by which monitors are late, for each ending of a PV's name; "" ends them all.
    """
    ca, caches, subscriptions, lags = epics.ca, {}, [], {}
    plain_request, plain_answer = ca.get_with_metadata, ca.get_complete_with_metadata

    def cached(options):  # pyepics itself asks with as_string or as_numpy
        return "ftype" in options and not {"as_string", "as_numpy"} & set(options)

    def request(chid, **options):
        if options.get("wait", True) or not cached(options):
            return plain_request(chid, **options)
        if (name := ca.name(chid)) not in caches:
            events = caches[name] = []
            lag = next((lag for ending, lag in lags.items() if name.endswith(ending)), 0.0)

            def heard(**event):
                events.append((time.monotonic() + lag if events else 0.0, event))

            subscriptions.append(ca.create_subscription(chid, use_time=True, callback=heard))
            while not events:
                time.sleep(0.001)
        return None

    def answer(chid, **options):
        if not cached(options):
            return plain_answer(chid, **options)
        event = next(event for due, event in caches[ca.name(chid)][::-1] if due <= time.monotonic())
        if (size := ca.element_count(chid)) == 1:
            return event
        value = np.atleast_1d(event["value"])
        count = min(options["count"] or size, size)
        return event | {"value": np.pad(value[:count], (0, max(count - len(value), 0)))}

    def start(late):
        lags.update(late)
        monkeypatch.setattr(ca, "get_with_metadata", request)
        monkeypatch.setattr(ca, "get_complete_with_metadata", answer)

    yield start
    for *_, subscription in subscriptions:
        ca.clear_subscription(subscription)
