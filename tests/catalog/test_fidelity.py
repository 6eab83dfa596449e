"""Any run gets in, and comes back as it went in."""

import datetime
import string
import warnings

import numpy as np
import pytest
from catalog.recording import composed, events, feed, identical, learn_lightly
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from ophyd import Signal

from alpha_ilc_bluesky.catalog import latest_learner, load_run
from alpha_ilc_bluesky.catalog.journal import Journal
from alpha_ilc_bluesky.catalog.reader import copy_of

AWKWARD = [
    "time",
    "Time",
    "seq_num",
    "internal",
    "internal_0",
    "x",
    "X",
    "ts_x",
    "time_",
    "_x",
    "2theta",
    "RowID",
    "é" * 40,
]
KEYS = st.text(st.characters(exclude_characters="./"), min_size=1, max_size=8)
NAMES = (
    st.sampled_from(AWKWARD) | KEYS | st.text(string.printable.replace(".", "").replace("/", ""), min_size=1)
)
SCALARS = [st.none(), st.booleans(), st.integers(), st.floats(), st.text(st.characters(), max_size=5)]
DTYPES = hnp.scalar_dtypes() | hnp.unicode_string_dtypes(max_len=3) | hnp.byte_string_dtypes(max_len=3)
SHAPES = hnp.array_shapes(max_dims=3, min_side=0, max_side=3)
JSON = st.recursive(
    st.one_of(SCALARS), lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=4
)


@st.composite
def channel(draw, rows):
    dtype, shape = draw(DTYPES | hnp.array_dtypes(max_size=2)), draw(SHAPES)
    ragged = hnp.array_shapes(min_dims=len(shape), max_dims=len(shape), min_side=0, max_side=3)
    kinds = [*SCALARS, hnp.arrays(dtype, shape), hnp.arrays(dtype, ragged), st.lists(st.floats(), max_size=3)]
    values = draw(st.sampled_from([*kinds, st.one_of(SCALARS), hnp.arrays(DTYPES, shape), JSON]))
    return draw(st.lists(values, min_size=rows, max_size=rows))


@st.composite
def runs(draw, least=1):
    stream = st.integers(1, 3).flatmap(
        lambda n: st.dictionaries(NAMES, channel(n), min_size=least, max_size=8)
    )
    streams = draw(st.dictionaries(st.just("primary") | st.text(max_size=4), stream, min_size=1, max_size=2))
    return composed(streams, notes=draw(st.dictionaries(KEYS, JSON, max_size=3)))


def equal(a, b):
    """Whether two values are equal as a user of a table would say, whatever their types."""
    if isinstance(a, list | np.ndarray) or isinstance(b, np.ndarray):
        return isinstance(a, list | np.ndarray) and len(a) == len(b) and all(map(equal, a, b))
    a, b = (value.item() if isinstance(value, np.generic) else value for value in (a, b))
    return a == b or ((a is None or a != a) and (b is None or b != b))


def check(catalog, documents):
    """The documents come back, and whatever differs in Tiled's copy is on record."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In the catalog's copy")
        warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3 specification")
        feed(catalog, documents)
    start = documents[0][1]
    assert identical(list(load_run(catalog, start["uid"], any_plan=True).documents()), documents)

    node = catalog.client[start["uid"]]
    changes, copy = "\n".join(node.metadata.get("alpha_ilc_changes", ())), list(copy_of(node))
    assert "is left out, since Tiled refused it" not in changes
    assert "start." in changes or identical(dict(sorted(copy[0][1].items())), dict(sorted(start.items())))
    for name, descriptor in documents:
        if name == "descriptor":
            sent, stored = (
                events(r for r in run if r[1].get("descriptor") == descriptor["uid"])
                for run in (documents, copy)
            )
            assert len(stored) == len(sent)
            for key in descriptor["data_keys"]:
                assert repr(key) in changes or all(
                    equal(a[key], b[key]) for a, b in zip(sent, stored, strict=True)
                )


@settings(max_examples=4, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
@given(documents=runs(least=6))
def test_any_run_enters_and_comes_back(catalog, documents):
    check(catalog, documents)


@settings(suppress_health_check=list(HealthCheck), phases=[Phase.generate])
@given(documents=runs())
def test_the_journal_holds_any_run(tmp_path, documents):
    journal = Journal(tmp_path / f"{documents[0][1]['uid']}.msgpack")
    feed(journal.append, documents)
    journal.release()
    assert identical(list(journal), documents)


def test_values_that_json_or_sql_cannot_hold(catalog):
    primary = {
        "huge": [2**70, 1],
        "rowid": [2, 1],
        "stamp": [np.datetime64("2025-03-01"), 1j],
        "bad text": ["\udc80", "a"],
        "a[0]: #?": [0.5, True],
        "table": [np.zeros(2, "i2,f4")] * 2,
        "times": [np.arange(2).astype("M8[s]")] * 2,
        "frames": [np.ones((2, 1), "u2"), np.ones((1, 3), "u2")],
        "twice": [np.array([0.5])] * 2,
    }
    documents = composed({"primary": primary, "a/b": {"twice": [np.array([7], "i1")]}, "streams": {"s": [1]}})
    documents[0][1].update(big=-(10**400), scan_id=2**70)
    documents[0][1]["pairs"] = {(1, 2): b"\xff"}
    check(catalog, documents)
    header = catalog.db[documents[0][1]["uid"]]
    assert list(header.table("stream_streams")["s"]) == [1]
    stored = header.table()
    np.testing.assert_array_equal(stored["frames"].iloc[1], [[1, 1, 1], [np.nan] * 3])
    assert (list(stored["a[0]: #?"]), stored["twice"].iloc[0]) == ([0.5, 1.0], [0.5])


def test_awkward_names_and_large_numbers_in_a_learning_run_and_the_user_is_told_once(catalog):
    names = ["2theta_motor", "I0 (counts)", "Fe+Ni", "TIME", "I0", "i0", "signal_strength_" * 4]
    detectors = [Signal(name=name, value=float(index)) for index, name in enumerate(names)]
    md = {"flux": 3e17, "stamp_ns": 1_766_317_063_123_456_789, "stage": "names"}
    # The warning lists only a few changes, and the RunEngine describes devices in no fixed order.
    with pytest.warns(RuntimeWarning, match="'.*' is named '.*'.*load_run gives the original") as told:
        documents = learn_lightly(catalog, schedule=[30], detectors=detectors, **md)
    assert len(told) == 1
    header = catalog.db[documents[0][1]["uid"]]
    assert identical(list(load_run(header).documents()), documents)
    assert header.table()[["x_2theta_motor", "Fe_Ni", "TIME_"]].to_numpy().tolist() == [[0, 2, 3]]
    assert load_run(catalog).metadata == md == {key: header.start[key] for key in md}
    assert latest_learner(catalog, **md).updates == 1
    feed(catalog, composed({"primary": {"Fe+Ni": [1.0]}}))  # a second warning would be an error


def test_an_object_that_no_document_can_hold_is_not_made_text_silently(catalog):
    with pytest.warns(RuntimeWarning, match="each date is text"):
        feed(catalog, composed(day=datetime.date(2025, 3, 1)))


class Wide:
    name, parent = "wide", None

    def read(self):
        return {f"w{index}": {"value": float(index), "timestamp": 1.0} for index in range(500)}

    def describe(self):
        return {key: {"source": "test", "dtype": "number", "shape": []} for key in self.read()}


def test_a_run_of_500_channels_is_whole_with_its_original_and_without(catalog, folder):
    documents = learn_lightly(catalog, detectors=[Wide()], stage="wide")
    uid = documents[0][1]["uid"]
    assert latest_learner(catalog, stage="wide").updates == 2
    (folder / "documents" / f"{uid}.msgpack").unlink()  # as in a folder of format 1
    assert "internal_1" in catalog.client[uid]["primary"].base
    run = load_run(catalog, uid)
    assert (run.learner.updates, list(run.history["w499"])) == (2, [499, 499])


def test_a_damaged_original_is_not_passed_off_as_whole(catalog, folder):
    documents = composed({"primary": {"damaged+": [1.0, 2.0]}})
    with pytest.warns(RuntimeWarning, match="is named"):
        feed(catalog, documents)
    path = folder / "documents" / f"{documents[0][1]['uid']}.msgpack"
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.warns(RuntimeWarning, match="missing or damaged.*is named 'damaged_'"):
        assert list(load_run(catalog, path.stem, any_plan=True).history["damaged_"]) == [1, 2]
