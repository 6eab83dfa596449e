import json

import numpy as np
import pytest
from rigs import ACTUATOR, LIMITS, capture, train

from alpha_ilc_bluesky.core import Actuator, AdaptiveILC, AlphaILC, BSplineBasis, Weights, load_learner
from alpha_ilc_bluesky.sim import SimulatedStepper

FRESH = {"kind": "AlphaILC", "actuator": {"h0": 1e-8, "slope": 3e-7}}


@pytest.mark.parametrize(
    "make",
    [
        lambda: AlphaILC(ACTUATOR),
        lambda: AlphaILC(ACTUATOR, BSplineBasis(24), Weights(lambda a: 1 + a, np.zeros(3), [4e-17, 9e-17])),
        lambda: AlphaILC(ACTUATOR, lambda a: np.polynomial.legendre.legvander(a / np.pi - 1, 12)),
        lambda: AdaptiveILC(
            Actuator(np.float64(1e-8), 3e-7, delay=2e-5, table_size=np.int64(512)), limits=LIMITS
        ),
    ],
)
def test_a_loaded_learner_continues_bit_for_bit(make):
    stepper, learner = SimulatedStepper("harsh"), make()
    train(stepper, learner, [30, 30, 25, -30])
    learner.source = "a run"
    twin = load_learner(json.dumps(learner.to_dict(), allow_nan=False))
    assert twin.to_dict() == learner.to_dict()
    for frequency in (35, 35):
        samples = capture(stepper, learner, frequency)
        assert twin.update(*samples, frequency).rms == learner.update(*samples, frequency).rms
    assert twin.waveforms(30) == learner.waveforms(30)
    assert (twin.updates, twin.source) == (6, "a run")


def test_the_short_form_is_the_papers_learner():
    assert load_learner(FRESH).to_dict() == AlphaILC(ACTUATOR).to_dict()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_loads(encoding):
    assert load_learner(json.dumps(FRESH).encode(encoding)).actuator == ACTUATOR


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("{", "not JSON"),
        (None, "is a NoneType"),
        (FRESH | {"format": 4}, "format 4.*upgrade"),
        (FRESH | {"kind": "PID"}, "kind is 'PID'"),
        (FRESH | {"wieghts": {}}, "unknown keys.*wieghts"),
        (FRESH | {"actuator": {"h0": 1e-8}}, "actuator is malformed.*slope"),
        (FRESH | {"basis": {"kind": "Wavelet"}}, "basis kind is 'Wavelet'"),
        (FRESH | {"state": "abcd"}, "damaged"),
        (FRESH | {"state": AdaptiveILC(ACTUATOR).to_dict()["state"]}, "another learner"),
        ({"kind": "AlphaILC"}, "no actuator"),
    ],
)
def test_bad_json_names_the_cause(data, message):
    with pytest.raises(ValueError, match=message):
        load_learner(data)
