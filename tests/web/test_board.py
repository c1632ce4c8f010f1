"""The board and the API's answers."""

import time
import tracemalloc
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import pytest

from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream.engine.reading import Readings
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.result import Fault, GlobalTest, Outlier
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import format_time
from rdr_stream.web import api
from rdr_stream.web.board import MOST_SCANS, PAST_FAULTS, Board
from tests.support.made_results import (
    START,
    as_block,
    board_of,
    header,
    made_result,
    pipeline,
    record,
)


def ask(board: Board, path: str, **query: str) -> Any:
    return msgspec.json.decode(msgspec.json.encode(api.answer(board, path.split("/"), query)))


def test_a_trend_has_samples_interval_outliers_and_nulls():
    plant = header()
    board = board_of(plant)
    outliers = [Outlier("FI-1", "", value, value - 100) for value in (109.0, 80.0, 105.0)]
    record(board, made_result(plant, 0, [101.0, 60.0, 40.0], [100.0, 60.0, 40.0]))
    record(board, made_result(plant, 1, [105.0, 60.0, 40.0], [99.0, 59.0, 40.0], outliers=outliers))
    record(board, made_result(plant, 2, [None, None, 40.0], [None, None, 40.0]))

    trend = ask(board, "plants/header/trend", variable="F1")

    assert trend["time"] == [f"2026-03-01T08:00:0{n}Z" for n in range(3)]
    assert trend["value"] == [100.0, 99.0, None]
    assert trend["low"] == pytest.approx([99.02, 98.02, None], abs=1e-4)
    assert trend["high"] == pytest.approx([100.98, 99.98, None], abs=1e-4)
    assert trend["sensors"] == [
        {"tag": "FI-1", "measured": [101.0, 105.0, None], "outlier": [None, 80.0, None]}
    ]
    assert ask(board, "plants/header/history")["outliers"] == {"FI-1": 1}


def test_history_keeps_the_newest_scans():
    plant = header()
    board = board_of(plant)
    for seq in range(MOST_SCANS + 50):
        record(board, made_result(plant, seq, values=[seq, 0.0, 0.0]))
    values = ask(board, "plants/header/trend", variable="F1")["value"]
    assert values == list(range(50, MOST_SCANS + 50))


@pytest.mark.parametrize(("plants", "nodes"), [(40, 2), (1, 250)])
def test_history_stays_within_its_budget_for_many_plants_or_a_large_one(plants, nodes):
    budget = 500_000
    board = Board(budget)
    results = []
    for number in range(plants):
        plant = pipeline(nodes, f"plant{number}")
        board.add(plant)
        results.append(as_block(plant, [made_result(plant, 0)]))
    tracemalloc.start()
    for seq in range(100):
        for result in results:
            board.record_block(replace(result, time=result.time + seq))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert budget / 2 < held < budget


def test_an_idle_plant_gives_up_history_for_a_new_one_and_regains_the_room():
    board, plant = Board(20_000), header()
    board.add(plant)

    def depth_after(scans: range) -> int:
        for seq in scans:
            record(board, made_result(plant, seq))
        return ask(board, "plants/header/history")["scans"]

    alone = depth_after(range(200))
    board.add(header("twin"))
    assert depth_after(range(0)) == alone // 2
    board.remove("twin")
    board.record_block(as_block(header("twin"), [made_result(header("twin"), 0)]))
    assert depth_after(range(200, 400)) == alone
    assert [entry["name"] for entry in ask(board, "plants")["plants"]] == ["header"]


def test_a_reload_keeps_history_only_if_the_columns_are_the_same():
    board = board_of(header())
    record(board, made_result(header(), 0))
    board.add(header())
    assert ask(board, "plants/header/history")["scans"] == 1
    board.add(header(tags=["FI-1", "FI-2"]))
    assert ask(board, "plants/header/history")["scans"] == 0
    assert ask(board, "plants/header/latest") is None


def test_a_trend_never_runs_backwards():
    plant = header()
    board = board_of(plant)
    for seq in (5, 6, 7, 6, 7):
        record(board, made_result(plant, seq))
    times = ask(board, "plants/header/trend", variable="F1")["time"]
    assert times == [format_time(START + 6), format_time(START + 7)]


def test_a_fault_that_is_better_understood_has_not_ended():
    plant = header()
    board = board_of(plant)
    since = format_time(START)
    vague, clear = Fault("bias", ["FI-2", "FI-1"], 3.0, since), Fault("drift", ["FI-1"], 5.0, since)
    for seq, faults in enumerate([[vague], [clear], []]):
        record(board, made_result(plant, seq, faults=faults))
    assert ask(board, "plants/header/history")["faults"] == [
        msgspec.to_builtins(clear) | {"until": "2026-03-01T08:00:02Z"}
    ]


@pytest.mark.parametrize(
    ("kind", "sizes", "told"),
    [("bias", [30.0] + [16.0] * 500 + [-7.0] * 90, 16.0), ("drift", [-1.0, -2.0, -9.0, 0.5], -9.0)],
)
def test_a_fault_that_fades_is_remembered_by_its_start_and_its_real_size(kind, sizes, told):
    plant = header()
    board = board_of(plant)
    for seq, size in enumerate(sizes):
        fault = Fault(kind, ["FI-1"], size, format_time(START + seq))
        record(board, made_result(plant, seq, faults=[fault]))
    record(board, made_result(plant, len(sizes)))
    (episode,) = ask(board, "plants/header/history")["faults"]
    assert (episode["size"], episode["since"]) == (told, format_time(START))


def test_only_the_newest_past_faults_are_kept():
    plant = header()
    board = board_of(plant)
    for seq in range(200):
        fault = Fault("bias", ["FI-1"], float(seq), format_time(START + seq))
        record(board, made_result(plant, seq, faults=[] if seq % 2 else [fault]))
    sizes = [fault["size"] for fault in ask(board, "plants/header/history")["faults"]]
    assert sizes == list(range(200 - 2 * PAST_FAULTS, 200, 2))


@pytest.mark.parametrize(
    ("behind", "silence", "status", "old"),
    [(0, 0, "ok", False), (3600, 0, "ok", True), (0, 600, "ok", True), (0, 0, "stale", True)],
)
def test_data_are_old_when_overdue_behind_or_stale(behind, silence, status, old):
    plant = header()
    board = board_of(plant)
    record(board, made_result(plant, 0, start=time.time() - behind, status=status))
    board.find("header").recorded -= silence
    assert ask(board, "plants")["plants"][0]["old"] is old


@pytest.mark.parametrize(
    ("statistic", "dof", "limit", "disagrees"),
    [(15.0, 1, 3.84, False), (15.3, 1, 3.84, True), (1250, 1000, 1075, False)],
)
def test_only_a_global_test_far_beyond_chance_calls_for_attention(statistic, dof, limit, disagrees):
    """With one degree of freedom, chance exceeds 3.891 ** 2 = 15.14 once in 10,000."""
    plant = header()
    board = board_of(plant)
    record(board, made_result(plant, 0, global_test=GlobalTest(statistic, dof, limit, False)))
    assert ask(board, "plants")["plants"][0]["disagrees"] is disagrees


def test_a_plant_without_a_period_is_judged_by_its_own_pace():
    table = {"sensors": {"a": {"sigma": 1}, "b": {"sigma": 1}}, "equations": {"same": "a = b"}}
    plant = compile_plant({"name": "hourly"} | table)
    board = board_of(plant)
    for seq in range(4):
        record(board, made_result(plant, seq, time=format_time(time.time() - 3600 * (4 - seq))))
    board.find("hourly").recorded -= 3600
    assert not ask(board, "plants")["plants"][0]["old"]
    board.find("hourly").recorded -= 3 * 3600
    assert ask(board, "plants")["plants"][0]["old"]


def test_the_outline_names_the_variables_of_every_kind_of_balance():
    plant = compile_plant(
        {
            "name": "tank",
            "sensors": {name: {"sigma": 1} for name in ("V", "a", "b", "c")},
            "nodes": {"pipe": {"in": ["b"], "out": ["c"]}},
            "equations": {"level": "der(V) = a - b", "cap": "a <= 9"},
        }
    )
    outline = ask(board_of(plant), "plants/tank")
    assert outline["nodes"] == [{"name": "pipe", "unit": None, "in": ["b"], "out": ["c"]}]
    equations = {each["name"]: set(each["variables"]) for each in outline["equations"]}
    assert equations == {"level": {"V", "a", "b"}, "cap": {"a"}}


@pytest.mark.parametrize(
    ("path", "query", "remedy"),
    [
        ("plants/boiler", {}, "/api/v1/plants lists"),
        ("plants/header/trend", {}, "variable=F1"),
        ("plants/header/trend", {"variable": "f1"}, 'did you mean "F1"'),
        ("sensors", {}, "/plants/NAME/latest"),
    ],
)
def test_a_wrong_request_is_told_what_there_is(path, query, remedy):
    with pytest.raises(api.NotFound, match=remedy):
        ask(board_of(header()), path, **query)


def test_the_page_is_the_same_however_the_blocks_fall():
    plant = find_plant("smn")
    faults = [{"kind": "bias", "sensor": "F8", "sigmas": 6, "start": 40, "end": 150}]
    scenario = {"scans": 220, "noise": {"k": 10}, "faults": faults}
    readings = [each for scan in simulate(plant, scenario) for each in scan.readings]
    tags = Reconciler(plant).tags
    columns = np.array([(tags[each.tag], each.time, each.value, 0) for each in readings]).T
    columns = [column.astype(kind) for column, kind in zip(columns, "qddb", strict=True)]

    def shown(size):
        reconciler, board = Reconciler(plant), Board(200_000)
        board.add(plant)
        for start in range(0, len(readings), size):
            block = Readings._make(column[start : start + size] for column in columns)
            board.record_block(reconciler.push_block(block))
        return [ask(board, f"plants/smn/{part}", variable="F8") for part in ("history", "trend")]

    history, trend = shown(10)
    assert 100 < history["scans"] < 200 and any(trend["sensors"][0]["outlier"])
    assert any(fault["suspects"] == ["F8"] and fault["until"] for fault in history["faults"])
    assert shown(1000) == shown(10_000) == [history, trend]
