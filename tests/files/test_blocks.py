"""Arrow and `csv` read a table alike, and the readings do not depend on how its blocks fall."""

import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdr_stream.errors import InputError
from rdr_stream.formats.files.options import DecimalMark, TimeFormat
from rdr_stream.formats.files.times.clock import Clock
from rdr_stream.plant.load import compile_plant
from tests.files.test_forms import FORMS, workbook
from tests.support.data_files import READINGS, one_node, read, text
from tests.support.exports import EXPORTS

PLANT = one_node(["A", "B", "C"])


def account(folder, content, plant, **options):
    try:
        readings, tally = read(folder, content, plant, **options)
    except InputError:
        return "refused"
    return repr(readings), sorted(tally.skip_lines()), sorted(tally.notes)


@pytest.mark.parametrize("size", [120, 10_000])
def test_every_form_is_read_in_blocks(tmp_path, small_blocks, size):
    small_blocks(size)
    plant = one_node(unit="t/h")
    for name, content in FORMS.items():
        assert sorted(read(tmp_path, content, plant)[0]) == sorted(READINGS), name


def test_every_export_is_read_alike_in_blocks(tmp_path, small_blocks):
    plant = one_node(["FT101", "FT102"], "t/h")
    whole = [account(tmp_path, content, plant) for content in EXPORTS.values()]
    small_blocks(100)
    assert [account(tmp_path, content, plant) for content in EXPORTS.values()] == whole
    assert "refused" not in whole


CELLS = st.sampled_from(
    [
        *(
            "1.5",
            "2,5",
            "-3",
            "1.234",
            "1,234",
            "1e3",
            "1e999",
            "nan",
            "nan(1)",
            "+3",
            " 4 ",
            "1_0",
        ),
        *("", "Bad Input", "NULL", "about 5", '"7"', '"8;9"', ' "8;9"', '"a\nb"', "6;6", "٣", "."),
    ]
)


@settings(max_examples=100)
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=12), st.sampled_from(DecimalMark))
def test_odd_cells_are_read_alike_in_blocks(tmp_path, small_blocks, monkeypatch, cells, mark):
    rows = [[f"2026-03-01 08:00:{n:02}", *pair] for n, pair in enumerate([(1, 2), *cells])]
    content = text([["time", "A", "B"], *rows], ";")
    monkeypatch.undo()
    whole = account(tmp_path, content, PLANT, decimal=mark)
    small_blocks(60)
    assert account(tmp_path, content, PLANT, decimal=mark) == whole


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S.%f%z", "%d.%m.%Y %H:%M:%S,%f", "%d-%b-%y %I:%M:%S.%f %p"),
        *("%d/%m/%Y;%H:%M:%S.%f", "%d/%b/%Y:%H:%M"),
    ],
)
@pytest.mark.parametrize(
    ("zone", "start"),
    [("Europe/Berlin", (2025, 10, 25, 23)), ("Australia/Lord_Howe", (2026, 10, 3, 14))],
)
def test_times_are_exact_where_the_clocks_change(tmp_path, small_blocks, spelling, zone, start):
    step = timedelta(seconds=241.125 if "%f" in spelling else 240)
    instants = [datetime(*start, tzinfo=UTC) + n * step for n in range(60)]
    rows = ([t.astimezone(ZoneInfo(zone)).strftime(spelling), 1] for t in instants)
    content = text([["date;time" if ";" in spelling else "time", "A"], *rows], ";")
    small_blocks(1000)
    readings, _ = read(tmp_path, content, PLANT, timezone=zone, time_format=TimeFormat.DAY_FIRST)
    assert [time for time, *_ in readings] == [t.timestamp() for t in instants]


def test_a_long_file_needs_only_a_few_looks_at_the_calendar(tmp_path, monkeypatch):
    looks = []
    look = Clock.sure_seconds
    monkeypatch.setattr(Clock, "sure_seconds", lambda *given: looks.append(1) or look(*given))
    monkeypatch.delattr(Clock, "seconds")
    start = datetime(2026, 3, 14, tzinfo=UTC)
    rows = ([f"{start + timedelta(seconds=n):%d.%m.%Y %H:%M:%S}", n] for n in range(14_400))
    readings, _ = read(tmp_path, text([["time", "A"], *rows], ";"), PLANT)
    assert all(time == start.timestamp() + value for time, _, value, _ in readings)
    assert len(looks) == 8


@pytest.mark.parametrize("form", ["workbook", "wide", "long"])
def test_each_tag_keeps_its_own_decimal_mark(tmp_path, form):
    rows = [[0, "1,234", "1.234"], [1, "41,22", "23.84"], [2, "41,5", "1,023.5"]]
    content = {
        "workbook": workbook([["time", "A", "B"], *rows]),
        "wide": text([["time", "A", "B"], *rows], ";"),
        "long": text(
            [["time", "tag", "value"], *([r[0], "AB"[n], r[n + 1]] for n in (0, 1) for r in rows)],
            ";",
        ),
    }[form]
    readings, tally = read(tmp_path, content, PLANT)
    assert [value for _, _, value, _ in readings] == [1.234, 1.234, 41.22, 23.84, 41.5, 1023.5]
    assert not tally.skipped


def test_a_tag_that_shows_its_mark_too_late_is_refused(tmp_path, small_blocks):
    small_blocks(100)
    rows = [[n, "1.5", "1,234"] for n in range(50)] + [[50, "1.5", "1,5"]]
    with pytest.raises(InputError, match=r"line 2: .*uses both marks.*--decimal"):
        read(tmp_path, text([["time", "A", "B"], *rows], ";"), PLANT)


def test_words_are_values_only_for_signals(tmp_path):
    plant = compile_plant(
        {
            "name": "pump",
            "signals": {"pump": {"tag": "P.RUN"}},
            "variables": {"F": {"zero_when": "not pump"}},
            "sensors": {"A": {"variable": "F", "sigma": 1}, "B": {"sigma": 1}},
            "nodes": {"pipe": {"in": ["F"], "out": ["B"]}},
        }
    )
    content = "time,A,P.RUN\n0,5,Running\n1,Stopped,Stopped\n2,5,TRUE\n3,5,I/O Timeout\n4,5,0\n"
    found = {(tag, time): (v, q) for time, tag, v, q in read(tmp_path, content, plant)[0]}
    assert [found["P.RUN", n] for n in (0, 1, 2, 4)] == [(v, "good") for v in (1, 0, 1, 0)]
    assert found["P.RUN", 3][1] == found["A", 1][1] == "bad" and math.isnan(found["A", 1][0])


@pytest.mark.parametrize(("unit", "factor"), [("m3", 1), ("l", 0.001)])
def test_a_totaliser_is_stated_in_the_unit_of_its_counts(tmp_path, unit, factor):
    counter = {"variable": "F", "sigma": "1%", "unit": "m3", "totaliser": True}
    plant = compile_plant(
        {
            "name": "line",
            "variables": {"F": {"unit": "l/min"}},
            "sensors": {"A": counter, "B": {"sigma": 1, "unit": "l/min"}},
            "nodes": {"pipe": {"in": ["F"], "out": ["B"]}},
        }
    )
    readings, _ = read(tmp_path, f"time,A [{unit}]\n0,999999.25\n", plant)
    assert readings[0][2] == pytest.approx(999999.25 * factor, rel=1e-13)


def test_nan_is_a_filler_in_a_wide_table_and_a_reading_in_a_long_one(tmp_path):
    assert read(tmp_path, "time,A,B\n0,NaN,1\n", PLANT)[0] == [(0, "B", 1, "good")]
    ((*_, value, _),) = read(tmp_path, "time,tag,value\n0,A,NaN\n", PLANT)[0]
    assert math.isnan(value)
