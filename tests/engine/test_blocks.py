"""Blocks, snapshots and single readings are three ways to the same results."""

import math
import random
import warnings
from itertools import pairwise

import numpy as np
import pytest

from rdr_stream import Reading, Reconciler, UnusedReadingsWarning
from rdr_stream.engine.reading import QUALITIES, Readings
from tests.support.streams import T0, TRUE, push, push_all, scan, scans, splitter

SENSORS = {
    "A2": {"variable": "A", "sigma": 1, "stale_after": "6s"},
    "E": {"sigma": 1, "by_exception": True, "stale_after": "20s"},
    "L": {"sigma": 1, "lab": True},
}


def untidy(seed):
    """Every habit of a bus at once, in spells: skews, stuck stamps, gaps, repeats and marks."""
    chance, readings = random.Random(seed), []
    skew, stuck, now = {}, {}, 0
    for _ in range(150):
        now += chance.choice([1] * 40 + [30, 900])
        if chance.random() < 0.06:
            tags = chance.choice([[*TRUE, "A2", "E", "S"], *([tag] for tag in [*TRUE, "E", "S"])])
            skew = dict.fromkeys(tags, chance.choice([0, 0, 0, 3, 20, -20, 3600, -3600]))
        if chance.random() < 0.05:
            stuck = {chance.choice([*TRUE, "E", "nobody", "nobody"]): now}
        for tag, level in (TRUE | {"A2": 100, "E": 5, "L": 2, "S": 0, "Z": 0}).items():
            if chance.random() > {"E": 0.3, "L": 0.1, "S": 0.2, "Z": 0.02}.get(tag, 0.95):
                continue
            time = stuck.get(tag, now + skew.get(tag, 0)) - (tag == "L") * chance.randrange(50)
            value = chance.randrange(2) if tag == "S" else level + round(chance.gauss(0, 1), 1)
            value = chance.choice([value] * 60 + [math.nan, 65535, value + 30])
            quality = chance.choice(["good"] * 60 + list(QUALITIES))
            reading = Reading(tag, T0 + time, float(value), quality)
            readings.insert(len(readings) - chance.choice([0] * 20 + [2, 30]), reading)
        if chance.random() < 0.05:
            readings += readings[-chance.randrange(1, 40) :]
    return readings


def block(reconciler, readings):
    return Readings(
        np.array([reconciler.tags.get(reading.tag, -1) for reading in readings], np.int64),
        np.array([reading.time for reading in readings]),
        np.array([reading.value for reading in readings]),
        np.array([QUALITIES.index(reading.quality) for reading in readings], np.int8),
    )


def lines(results):
    return [result.to_json() for result in results]


@pytest.mark.parametrize("timing", [{}, {"period": "2s"}])
@pytest.mark.parametrize("seed", range(8))
def test_results_depend_neither_on_blocks_nor_on_snapshots(timing, seed):
    sensors = SENSORS | {"B": {"sigma": 1, "out_when": "s"}}
    plant = splitter(scan=timing, sensors=sensors, signals={"s": {"tag": "S"}})
    readings, one_by_one, in_blocks = untidy(seed), Reconciler(plant), Reconciler(plant)
    expected = lines(push_all(one_by_one, readings))
    assert len(expected) > 20
    assert sum(one_by_one.counts.values()) >= len(readings)

    cuts = sorted(random.Random(seed).choices(range(len(readings)), k=12))
    found, restored, resumed = b"", Reconciler(plant), []
    for start, end in pairwise([0, *cuts, len(readings)]):
        part = block(in_blocks, readings[start:end])
        found += in_blocks.push_block(part).json_lines()
        resumed += restored.push_block(part)
        restored.restore(restored.snapshot())
    assert (found + in_blocks.flush_block().json_lines()).splitlines() == expected
    assert lines(resumed + restored.flush()) == expected
    assert in_blocks.counts == one_by_one.counts


def test_a_melted_table_in_its_natural_order_warns_of_what_it_lost_without_a_flood():
    readings = [Reading(tag, T0 + k, level) for tag, level in TRUE.items() for k in range(1000)]
    reconciler = Reconciler(splitter(diagnosis={"enabled": False}))
    with pytest.warns(UnusedReadingsWarning) as caught:
        push_all(reconciler, readings)
    late = reconciler.counts["late"]
    assert late > 1000
    assert f"{late:,} of 3,000 readings were not used: {late:,} late" in str(caught[-1].message)
    assert len(caught) <= 6


def test_a_warning_names_the_callers_line_and_a_listener_or_clean_data_get_none():
    with pytest.warns(UnusedReadingsWarning, match="1 unknown_tag") as caught:
        Reconciler(splitter()).push(Reading("Z", T0, 1.0))
    assert caught[0].filename == __file__
    heard = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        push_all(Reconciler(splitter()), scans(range(5)))
        push_all(Reconciler(splitter(), lambda *refusal: heard.append(refusal)), scan(0, Z=1.0))
    assert (caught, heard) == ([], [(Reading("Z", T0, 1.0), "unknown_tag")])


def test_a_program_that_makes_warnings_errors_loses_no_result():
    with warnings.catch_warnings(record=True, action="error") as caught:
        results = push(Reconciler(splitter()), scan(0) + scan(1, C=math.nan))
    assert (len(results), len(caught)) == (2, 1)
