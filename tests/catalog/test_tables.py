"""Streams that Tiled holds in part, or in part twice, and the order of their events."""

import math
from types import SimpleNamespace

import pandas as pd
import pytest
from catalog.recording import events

from alpha_ilc_bluesky.catalog import CatalogError
from alpha_ilc_bluesky.catalog.reader import copy_of
from alpha_ilc_bluesky.runs import single_events

# The third row repeats a point after a pause.
FIRST = [
    {"time": time, "seq_num": n, "a": time, "ts_a": time, "ts_c": time}
    for time, n in ((1, 1), (2, 2), (3, 2))
]
SECOND = [{"b": math.nan, "ts_b": time} for time in (1, 2, 3)]


def stream(parts, keys, **descriptors):
    """Return what `copy_of` uses of a stream's node, given its parts and the time of each descriptor."""
    base = {name: SimpleNamespace(read=lambda part=part: part) for name, part in parts.items()}
    keys = {key: {} for key in keys}
    described = [{"uid": uid, "time": time, "data_keys": keys} for uid, time in descriptors.items()]
    return SimpleNamespace(base=base, descriptors=described)


def copy(streams, **counts):
    metadata = {"start": {"uid": "run"}, "stop": {"exit_status": "success", "num_events": counts}}
    return copy_of(SimpleNamespace(metadata=metadata, base=streams))


def read(tables, array=(7, 8, 9), count=2):
    parts = {f"internal_{number}": pd.DataFrame(table) for number, table in enumerate(tables or ())}
    streams = {} if tables is None else {"primary": stream({**parts, "c": array}, "abc", d=0)}
    return events(copy(streams, primary=count))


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


def test_events_keep_their_descriptors_and_their_order_even_if_the_clock_was_set_back():
    def timed(times, **descriptors):
        table = pd.DataFrame({"time": times, "seq_num": range(1, len(times) + 1)})
        return stream({"internal": table}, "", **descriptors)

    documents = single_events(copy({"one": timed([1, 2, 6, 5, 9], a=0, b=8), "two": timed([3, 7], c=0)}))
    order = [f"{doc['descriptor']}{doc['time']}" for name, doc in documents if name == "event"]
    assert order == ["a1", "a2", "c3", "a6", "a5", "c7", "b9"]
