"""Writers of SPEC files. apstools' own are tried in tests/environments."""

import math
import pickle

import numpy as np
import pytest
from catalog.recording import events, feed, identical, learn
from ophyd import Signal

from alpha_ilc_bluesky.catalog import for_spec
from alpha_ilc_bluesky.devices import simulated_rig


@pytest.fixture(scope="module")
def documents():
    """A run whose second trial of three is rejected."""
    driver, sensor = simulated_rig()
    driver.stepper.inject("empty", after=1)
    return learn(rig=(driver, sensor), detectors=[Signal(name="trace", value=np.arange(3))])


def test_the_writer_gets_numbers_that_print_as_numbers(documents):
    before, sent = pickle.loads(pickle.dumps(documents)), []
    feed(for_spec(lambda *record: sent.append(record)), documents)
    assert identical(documents, before)
    assert "ilc_learner_json" not in sent[0][1]
    for row, data in zip(events(sent), events(documents), strict=True):
        assert (
            set(row) == set(sent[1][1]["data_keys"]) == {k for k in data if not np.ndim(data[k])} | {"trace"}
        )
        for key in (key for key in row if key.startswith("ilc_") and not isinstance(row[key], str)):
            assert isinstance(row[key], int) or (isinstance(row[key], float) and math.isfinite(row[key]))
            np.testing.assert_equal(float(str(row[key])), float(data[key]))
    assert [str(row["ilc_accepted"]) for row in events(sent)] == ["1", "0", "1"]
