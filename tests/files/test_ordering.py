"""Readings come out in time order, and memory does not grow with the file."""

import random
import tracemalloc
from contextlib import ExitStack

import pytest

from rdr_stream.formats.files import ordering
from rdr_stream.formats.files.ordering import FileReading, Spool
from rdr_stream.formats.files.reader import read_file
from tests.support.data_files import one_node, text


@pytest.mark.parametrize("order", ["oldest", "newest", "grouped", "shuffled"])
def test_the_sort_is_stable_through_several_rounds_of_merging(monkeypatch, order):
    monkeypatch.setattr(ordering, "BLOCK", 37)
    monkeypatch.setattr(ordering, "FAN_IN", 3)
    readings = [FileReading(f"F{n % 7}", float(n // 7), float(n)) for n in range(3000)]
    if order == "newest":
        readings.reverse()
    elif order == "grouped":
        readings.sort(key=lambda reading: reading.tag)
    elif order == "shuffled":
        random.Random(1).shuffle(readings)
    with ExitStack() as cleanup:
        spool = Spool(readings, cleanup, lambda count: None)
        assert list(spool) == sorted(readings, key=lambda reading: reading.time)
    assert (spool.first_step_back is None) == (order == "oldest")


@pytest.mark.parametrize("step", [1, -1])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, step):
    monkeypatch.setattr(ordering, "BLOCK", 300)
    monkeypatch.setattr(ordering, "FAN_IN", 2)
    plant = one_node(["A", "B", "C"])

    def peak(scans):
        # Long rows, so that the shorter file too fills the buffers of fixed size.
        rows = [[1_770_000_000 + n, n + 0.5, n / 4, n / 2, "x" * 50] for n in range(scans)][::step]
        (path := tmp_path / "long.csv").write_text(text([["time", "A", "B", "C", "remark"], *rows]))
        tracemalloc.start()
        try:
            with read_file(path, plant) as data:
                assert sum(1 for _ in data.readings) == 3 * scans
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(300)  # Fills the caches.
    assert peak(10_000) <= 1.2 * peak(1_000)
