"""A spelling with two meanings is settled by the rest of the file, or refused. Never guessed."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from rdr_stream.errors import InputError
from rdr_stream.formats.files.options import DecimalMark, QualityCodes, TimeFormat
from rdr_stream.plant.load import compile_plant
from tests.support.data_files import one_node, read, text

PLANT = one_node(["A", "B", "C"])
BERLIN = ZoneInfo("Europe/Berlin")


def utc(*fields):
    return datetime(*fields, tzinfo=UTC).timestamp()


def times(folder, cells, **options):
    readings, _ = read(
        folder, text([["time", "A"], *([cell, 1] for cell in cells)]), PLANT, **options
    )
    return [time for time, *_ in readings]


def values(folder, cells, delimiter, **options):
    content = text([["time", "A"], *enumerate(cells)], delimiter)
    return [value for _, _, value, _ in read(folder, content, PLANT, **options)[0]]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["01/03/2026 08:00"] * 500 + ["13/03/2026 08:00"], (2026, 3, 1, 8)),
        (["01/03/2026 08:00"] * 500 + ["01/13/2026 08:00"], (2026, 1, 3, 8)),
        (["01/03/26 23:00", "02/03/26 00:00"], (2026, 3, 1, 23)),
        (["01/03/26 23:00", "01/04/26 00:00"], (2026, 1, 3, 23)),
        (["26/03/01 23:00", "26/03/02 00:00"], (2026, 3, 1, 23)),
        (["03/03/2026 08:00"], (2026, 3, 3, 8)),
        (["01.03.2026 08:00"], (2026, 3, 1, 8)),
        (["3/14/2026 12:00 AM"], (2026, 3, 14, 0)),
        (["13/03/2026 24:00"], (2026, 3, 14, 0)),
    ],
)
def test_the_rest_of_the_file_settles_a_date(tmp_path, cells, first):
    assert times(tmp_path, cells)[0] == utc(*first)


def test_a_date_that_stays_ambiguous_is_refused_with_its_option(tmp_path):
    cells = ["01/03/2026 08:00", "02/03/2026 08:00"]
    with pytest.raises(InputError, match=r'line 2: .*"01/03/2026 08:00".*--time-format day-first'):
        times(tmp_path, cells)
    assert times(tmp_path, cells, time_format=TimeFormat.DAY_FIRST)[1] == utc(2026, 3, 2, 8)
    assert times(tmp_path, cells, time_format=TimeFormat.MONTH_FIRST)[1] == utc(2026, 2, 3, 8)


def test_a_short_year_that_may_be_first_is_not_taken_for_a_day(tmp_path):
    with pytest.raises(InputError, match="year-first"):
        times(tmp_path, ["26/03/01 08:00", "26/03/02 08:00"])


def test_dates_in_both_orders_are_refused(tmp_path):
    # As Excel leaves a day-first file: it turns round only the dates that it can.
    with pytest.raises(InputError, match="--time-format"):
        times(tmp_path, ["13/03/2026 08:00", "03/14/2026 08:00"])


def test_seconds_since_the_start_are_not_spreadsheet_days(tmp_path):
    seconds = list(range(70_000, -1, -100))
    assert times(tmp_path, seconds) == seconds[::-1]
    assert times(tmp_path, [46_000, 46_001], time_format=TimeFormat.UNIX) == [46_000, 46_001]


@pytest.mark.parametrize(
    ("cells", "delimiter", "first"),
    [
        (["1,234"] * 3000 + ["1,5"], "\t", 1.234),
        (["1,234"] * 3000 + ["1.5"], "\t", 1234),
        (["1.234", "1.234,5"], ";", 1234),
        (["1.234", "0.234"], ";", 1.234),
        (["1,234", "2,345"], ";", 1.234),
        (["1.234", "987"], ",", 1.234),
    ],
)
def test_the_rest_of_the_file_settles_a_decimal_mark(tmp_path, cells, delimiter, first):
    assert values(tmp_path, cells, delimiter)[0] == first


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [
        (["1,234", "2,345"], "\t"),
        (['"1,234"', "987"], ","),
        (["1.234", "987"], ";"),
        (["1.234", "1,5", "2,5", "1.5"], ";"),
    ],
)
def test_a_number_that_stays_ambiguous_is_refused_with_its_option(tmp_path, cells, delimiter):
    with pytest.raises(InputError, match=r"line 2: .* may mean 1.234 or 1234.*--decimal"):
        values(tmp_path, cells, delimiter)
    read_as = {values(tmp_path, cells, delimiter, decimal=mark)[0] for mark in DecimalMark}
    assert read_as == {1.234, 1234}


def autumn(minutes=20, first=-120, last=180):
    """Instants around 2025-10-26 00:00 UTC, from when Berlin shows 02:00 to 03:00 twice."""
    start = datetime(2025, 10, 26, tzinfo=UTC)
    return [start + timedelta(minutes=n) for n in range(first, last, minutes)]


def local(instant):
    return instant.astimezone(BERLIN).strftime("%Y-%m-%d %H:%M:%S")


@pytest.mark.parametrize("order", ["oldest", "newest", "grouped", "grouped, newest", "local"])
@pytest.mark.parametrize("minutes", [20, 60])
@pytest.mark.parametrize("form", ["table", "messages"])
def test_the_repeated_hour_is_told_apart_by_the_order_of_the_rows(tmp_path, order, minutes, form):
    rows = [[local(t), tag, t.timestamp()] for t in autumn(minutes) for tag in "ABC"]
    rows = rows[::-1] if "newest" in order else rows
    rows.sort(key=lambda row: row[1] if "grouped" in order else row[0] if order == "local" else 0)
    header = ["time", "tag", "value"]
    messages = "\n".join(json.dumps(dict(zip(header, row, strict=True))) for row in rows)
    content = text([header, *rows]) if form == "table" else messages
    readings, _ = read(tmp_path, content, PLANT, timezone="Europe/Berlin")
    assert len(readings) == len(rows)
    assert all(time == value for time, _, value, _ in readings)


def test_a_slow_tag_takes_its_place_in_the_repeated_hour_from_the_others(tmp_path):
    rows = [[local(t), "A", t.timestamp()] for t in autumn(10)]
    rows += [[local(t), "B", t.timestamp()] for t in autumn(100, first=-110, last=300)]
    content = text([["time", "tag", "value"], *sorted(rows, key=lambda row: row[2])])
    readings, _ = read(tmp_path, content, PLANT, timezone="Europe/Berlin")
    assert all(time == value for time, _, value, _ in readings)


@pytest.mark.parametrize(("first", "last"), [(-120, 180), (-60, 50), (20, 100), (70, 180)])
def test_a_wide_file_may_begin_or_end_in_the_repeated_hour(tmp_path, first, last):
    instants = autumn(10, first, last)
    found = times(tmp_path, map(local, instants), timezone="Europe/Berlin")
    assert found == [instant.timestamp() for instant in instants]


def test_a_file_within_one_pass_of_the_repeated_hour_needs_an_offset(tmp_path):
    cells = [local(instant) for instant in autumn(10, 70, 110)]
    with pytest.raises(InputError, match=r"--timezone=\+02:00 for the first"):
        times(tmp_path, cells, timezone="Europe/Berlin")
    assert times(tmp_path, cells, timezone="+01:00")[0] == utc(2025, 10, 26, 1, 10)


def test_a_zones_letters_tell_the_two_hours_apart(tmp_path):
    cells = ["26.10.2025 02:30 CET", "26.10.2025 02:30 CEST"]
    found = times(tmp_path, cells, timezone="Europe/Berlin")
    assert found == [utc(2025, 10, 26, 0, 30), utc(2025, 10, 26, 1, 30)]
    with pytest.raises(InputError, match="--timezone"):
        times(tmp_path, cells)


def test_a_time_that_spring_skips_is_reported(tmp_path):
    content = "time,A\n2026-03-29 01:30,1\n2026-03-29 02:30,2\n2026-03-29T03:00Z,3\n"
    readings, tally = read(tmp_path, content, PLANT, timezone="Europe/Berlin")
    assert [time for time, *_ in readings] == [utc(2026, 3, 29, 0, 30), utc(2026, 3, 29, 3)]
    assert "skips in spring" in tally.skip_lines()[0]


def qualities(folder, cells, **options):
    rows = ([n, "A", 1, cell] for n, cell in enumerate(cells))
    readings, _ = read(folder, text([["time", "tag", "value", "Quality"], *rows]), PLANT, **options)
    return [quality for *_, quality in readings]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["Good", "BAD", "Uncertain", "", "FALSE"], ["good", "bad", "uncertain", "good", "bad"]),
        ([0, 64, 192], ["bad", "uncertain", "good"]),
        ([0, "0x40000000", 2150694912], ["good", "uncertain", "bad"]),
    ],
)
def test_the_rest_of_the_file_settles_quality_codes(tmp_path, cells, expected):
    assert qualities(tmp_path, cells) == expected


def test_quality_codes_that_stay_ambiguous_are_refused_with_their_option(tmp_path):
    with pytest.raises(InputError, match="--quality opc-ua"):
        qualities(tmp_path, [0, 1])
    assert qualities(tmp_path, [0, 1], quality=QualityCodes.BOOLEAN) == ["bad", "good"]
    assert qualities(tmp_path, [0, 1], quality=QualityCodes.IGNORE) == ["good", "good"]


@pytest.mark.parametrize("plant", [PLANT, None])
@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("time,A,A Quality,B,B.status", ["bad", "good"]),
        ("time,A,Quality,B,Quality", ["bad", "good"]),
        ("time,A [t/h],B_q,B,A_q", ["good", "bad"]),
        ("time,A,quality,B,remark", ["bad", "bad"]),
    ],
)
def test_a_wide_table_has_quality_columns_too(tmp_path, plant, header, expected):
    readings, _ = read(tmp_path, f"{header}\n0,1,Bad,2,Good\n", plant)
    assert [quality for _, tag, _, quality in readings if tag in "AB"] == expected


def test_a_stated_unit_is_converted_to_the_sensors(tmp_path):
    plant = compile_plant(
        {
            "name": "pair",
            "variables": {"T": {"unit": "K"}},
            "sensors": {
                "A": {"variable": "T", "sigma": 1, "unit": "degC"},
                "B": {"sigma": 1, "unit": "K"},
            },
            "equations": {"same": "T = B"},
        }
    )
    content = "time,tag,value,unit\n0,A,100,°C\n1,A,212,degF\n2,A,373.15,K\n3,B,100,deg C\n"
    readings, tally = read(tmp_path, content, plant)
    assert [value for _, _, value, _ in readings] == pytest.approx([100, 100, 100, 373.15])
    assert any('"A from degF"' in note for note in tally.notes)


def test_a_unit_of_another_dimension_is_refused(tmp_path):
    with pytest.raises(InputError, match=r'"B" is given in "m3/h" here but in "t/h" in the plant'):
        read(tmp_path, "time,A,B\n,t/h,m3/h\n0,1,2\n", one_node(["A", "B"], "t/h"))


def test_different_units_in_one_node_are_refused_if_the_plant_has_none(tmp_path):
    with pytest.raises(InputError, match=r'"B" is in "kg/h" and "A" in "t/h".*node "tee"'):
        read(tmp_path, "time,A,B\n,t/h,kg/h\n0,1,2000\n", PLANT)


def test_an_unknown_unit_is_mentioned(tmp_path):
    _, tally = read(tmp_path, "time,A [sacks],B\n0,1,2\n", one_node(["A", "B"], "t/h"))
    assert any('"A in sacks"' in note for note in tally.notes)
