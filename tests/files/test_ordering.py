"""Readings come out in time order, and memory does not grow with the file."""

import tracemalloc
from contextlib import ExitStack

import numpy as np
import pytest

from rdr_stream.formats.files import ordering
from rdr_stream.formats.files.ordering import FileReadings, Spool, joined
from rdr_stream.formats.files.reader import read_file
from tests.support.data_files import one_node, text


@pytest.mark.parametrize("order", ["oldest", "newest", "grouped", "shuffled"])
def test_the_sort_is_stable_through_several_rounds_of_merging(monkeypatch, order):
    monkeypatch.setattr(ordering, "BLOCK", 37)
    monkeypatch.setattr(ordering, "FAN_IN", 3)
    places = np.arange(3000)
    if order == "newest":
        places = places[::-1]
    elif order == "grouped":
        places = np.argsort(places % 7, kind="stable")
    elif order == "shuffled":
        places = np.random.default_rng(1).permutation(places)
    times = (places // 7).astype(float)
    readings = FileReadings(places % 7, times, places / 2, (places % 4).astype(np.int8), places)
    with ExitStack() as cleanup:
        parts = (readings.take(slice(n, n + 11)) for n in range(0, 3000, 11))
        spool = Spool(parts, cleanup, lambda count: None)
        found = joined(list(spool))
    np.testing.assert_array_equal(found, readings.take(np.argsort(times, kind="stable")))
    assert (spool.first_step_back is None) == (order == "oldest")


@pytest.mark.parametrize("step", [1, -1])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, step):
    monkeypatch.setattr(ordering, "BLOCK", 1000)
    monkeypatch.setattr(ordering, "FAN_IN", 2)
    monkeypatch.setattr(ordering, "IN_MEMORY", 100)
    monkeypatch.setattr("rdr_stream.formats.files.sheets.text.STRETCH", 8000)
    plant = one_node(["A", "B", "C"])

    def peak(scans):
        # Long rows, so that the shorter file too fills the buffers of fixed size.
        rows = [[1_770_000_000 + n, n + 0.5, n / 4, n / 2, "x" * 50] for n in range(scans)][::step]
        (path := tmp_path / "long.csv").write_text(text([["time", "A", "B", "C", "remark"], *rows]))
        with read_file(path, plant):
            tracemalloc.start()  # Now that the caches of names are full.
        try:
            with read_file(path, plant) as data:
                assert sum(block.size for block in data.readings) == 3 * scans
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10_000) <= 1.2 * peak(1_000)
