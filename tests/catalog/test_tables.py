"""Streams that Tiled holds in part, or in part twice."""

import math

import pytest
from catalog.recording import events

from alpha_ilc_bluesky.catalog import CatalogError
from alpha_ilc_bluesky.catalog.tables import Stream, rebuild

# The third row repeats a point after a pause.
FIRST = [
    {"time": time, "seq_num": n, "a": time, "ts_a": time, "ts_c": time}
    for time, n in ((1, 1), (2, 2), (3, 2))
]
SECOND = [{"b": math.nan, "ts_b": time} for time in (1, 2, 3)]


def read(tables, array=(7, 8, 9), count=2):
    descriptor = {"uid": "d", "time": 0, "data_keys": {key: {} for key in "abc"}}
    stop = {"exit_status": "success", "num_events": {"primary": count}}
    streams = {"primary": Stream([descriptor], tables, {"c": lambda: array})} if tables is not None else {}
    return events(rebuild({"start": {"uid": "run"}, "stop": stop}, streams))


@pytest.mark.parametrize(
    "tables",
    [[FIRST, SECOND], [FIRST[:2] + FIRST, SECOND], [SECOND + SECOND[2:], FIRST], [FIRST * 2, SECOND * 3]],
)
def test_rows_that_were_written_twice_count_once(tables):
    assert [(row["a"], row["c"]) for row in read(tables)] == [(1, 7), (2, 8), (3, 9)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([None], "it is missing"),
        ([[]], "0 of its 2 events"),
        ([[FIRST, SECOND], (7, 8, 9), 4], "3 of its 4 events"),
        ([[FIRST]], "'b' is missing"),
        ([[SECOND]], "table of times"),
        ([[FIRST, SECOND[:2]]], "differ in length"),
        ([[FIRST, SECOND], (7, 8)], "'c' has 2 rows"),
    ],
)
def test_a_stream_that_is_not_whole_is_an_error(arguments, message):
    with pytest.raises(CatalogError, match=f"'primary' of run run is not whole: .*{message}"):
        read(*arguments)
