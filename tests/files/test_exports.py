"""Exports as historians, loggers and spreadsheets lay them out, and their near misses."""

import io
import math
from datetime import UTC, datetime

import openpyxl
import pytest

from rdr_stream.errors import InputError
from rdr_stream.formats.files.options import QualityCodes, TimeFormat
from tests.support.data_files import one_node, read, text
from tests.support.exports import EXPORTS, GOOD, START

PLANT = one_node(["FT101", "FT102"], "t/h")
NEED_THE_PLANT = {
    *("PI Vision", "Ignition, data set", "Campbell logger", "French Excel, long"),
    "Excel, descriptions above the tags",
    "DeltaV, a controller's parameters",
}
"""Only the plant tells their tags from a prefix, a counter or a description, or converts them."""


def good(folder, content, plant=PLANT, **options):
    readings, _ = read(folder, content, plant, **options)
    return sorted(r[:3] for r in readings if r[3] == "good" and not math.isnan(r[2]))


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_good_readings_and_no_others(tmp_path, name):
    assert good(tmp_path, EXPORTS[name]) == GOOD
    assert good(tmp_path, EXPORTS[name].replace("\n", "\r\n").encode("utf-16")) == GOOD
    if name not in NEED_THE_PLANT:
        assert good(tmp_path, EXPORTS[name], None) == GOOD


@pytest.mark.parametrize(
    "name", ["PI DataLink, sampled", "LabVIEW, measurement file", "Campbell logger", "German Excel"]
)
def test_the_units_row_is_found_among_the_others(tmp_path, name):
    found = good(tmp_path, EXPORTS[name], one_node(["FT101", "FT102"], "kg/h"))
    assert [value for *_, value in found] == [value * 1000 for *_, value in GOOD]


@pytest.mark.parametrize(
    "cell",
    [
        *("14 de marzo de 2026 13:05", "sam. 14 mars 2026 à 13:05", "14-mrt-2026 13:05"),
        *("March 14th, 2026 at 1:05 PM", "Mar 14, 2026 @ 13:05:00.000", "14/Mar/2026:13:05:00"),
        *("Sat, 14 Mar 2026 14:05:00 +0100", "Sat Mar 14 2026 14:05:00 GMT+0100 (CET)"),
        *("14/03/2026 1:05:00 p. m.", "13:05 14.03.2026", "2026-03-14-13:05:00", "20260314 130500"),
        *("2026/3/14 下午 1:05:00", "2026. 3. 14. 오후 1:05:00", "14.03.2026 13:05:00:000"),
    ],
)
def test_a_date_is_read_as_people_write_it(tmp_path, cell):
    assert good(tmp_path, f"time;FT101\n{cell};1\n") == [(START + 300, "FT101", 1)]


def test_an_option_overrules_another_epoch(tmp_path):
    found = good(tmp_path, "time,FT101\n3856338000,1\n", time_format=TimeFormat.UNIX)
    assert found[0][0] == 3_856_338_000


def test_times_of_day_need_no_date_within_one_day(tmp_path):
    readings, tally = read(tmp_path, "time,FT101\n08:00:00,1\n1:00:30 PM,2\n", PLANT)
    start = datetime(2000, 1, 1, 8, tzinfo=UTC).timestamp()
    assert [time - start for time, *_ in readings] == [0, 5 * 3600 + 30]
    assert any("no date" in note for note in tally.notes)


def test_a_lone_time_of_day_among_dates_is_skipped(tmp_path):
    readings, tally = read(tmp_path, "time,FT101\n2026-03-14 13:00,1\n13:01,2\n", PLANT)
    assert len(readings) == len(tally.skipped) == 1


@pytest.mark.parametrize("content", ["t,T,q\n0,1,2\n", "t,tag,value\n0,T,1\n0,q,2\n"])
def test_a_tag_may_be_spelled_like_a_heading(tmp_path, content):
    assert good(tmp_path, content, one_node(["T", "q"])) == [(0, "T", 1), (0, "q", 2)]


def test_a_quantity_with_time_in_its_name_is_not_the_time(tmp_path):
    content = "time,FT101,Residence time,FT102\n0,1,300,2\n"
    assert good(tmp_path, content) == [(0, "FT101", 1), (0, "FT102", 2)]


def test_a_gap_between_spaces_shifts_no_value(tmp_path):
    readings, tally = read(tmp_path, "time FT101 FT102\n0 1 2\n1   2\n2 1 2\n", PLANT)
    assert {time for time, *_ in readings} == {0, 2}
    assert tally.skip_lines() == ['rows that lack a cell (1): line 3, "1 2"']


def test_a_letter_after_a_number_is_not_taken_for_its_unit(tmp_path):
    readings, tally = read(
        tmp_path, "time,FT101\n0,1.2 K\n1,900\n2,3 sacks\n", one_node(["FT101", "B"])
    )
    assert [value for _, _, value, _ in readings] == [900]
    assert tally.skipped["values that are not numbers"].count == 2


def test_a_historian_that_counts_from_zero_for_good_needs_the_option(tmp_path):
    content = text([["time", "tag", "value", "status"], *([n, "FT101", 1, n] for n in range(3))])
    with pytest.raises(InputError, match="--quality opc-ua"):
        good(tmp_path, content)
    assert good(tmp_path, content, quality=QualityCodes.OPC_UA) == [(0, "FT101", 1)]


def test_a_broken_json_record_is_reported_once(tmp_path):
    content = EXPORTS["pandas, JSON records"] + '{"time":17734'
    assert read(tmp_path, content, PLANT)[1].skipped["messages that cannot be read"].count == 1


def test_what_is_passed_over_or_respelled_is_mentioned(tmp_path):
    _, tally = read(tmp_path, "time,ft101,FT102\nMaximum,9,9\n0,1,2\n", PLANT)
    assert 'rows above the readings not used: "Maximum"' in tally.notes
    assert '''taken as the plant's tags: "ft101 as FT101"''' in tally.notes


@pytest.mark.parametrize(
    ("content", "step"),
    [
        (",FT101\n0,5\n1,7\n", 1),
        ("Sample,FT101\n1,5\n2,7\n", 1),
        (",FT101\n0 days 23:59:00,5\n1 days 00:01:00,7\n", 120),
        ("   FT101\n2026-03-14 13:00:00  5\n2026-03-14 13:01:00  7\n", 60),
    ],
)
def test_an_index_serves_as_the_time(tmp_path, content, step):
    first, second = good(tmp_path, content)
    assert (second[0] - first[0], first[2], second[2]) == (step, 5, 7)


@pytest.mark.parametrize(
    "content",
    [
        ",kg/h,t/h\ntime,FT101,FT102\n0,2000,3\n",
        "time,FT101,Unit,Quality,FT102,Unit,Quality\n0,2000,kg/h,Good,3,t/h,Good\n",
        ",FT101,,FT102,\ntime,Value,Unit,Value,Unit\n0,2000,kg/h,3,t/h\n",
        'time,"Main steam\nFT101\nkg/h","FT102\nTurbine\n(t/h)"\n0,2000,3\n',
        "time,tag,value,Engineering Units\n0,FT101,2000,kg/h\n0,FT102,3,t/h\n",
        ",PM1,PM2\ntime,FT101,FT102,Unit 2\n0,2,3,4\n",
    ],
)
def test_a_unit_is_found_wherever_it_stands_and_a_label_is_none(tmp_path, content):
    assert good(tmp_path, content) == [(0, "FT101", 2), (0, "FT102", 3)]


def test_a_drafted_tag_has_no_line_break_and_keeps_its_quality(tmp_path):
    content = 'time,"Flow\nin",Pump A/B,F_VALUE,F_QUALITY\n0,1,2,3,Bad\n'
    for plant in (None, one_node(["Flow in", "Pump A/B", "F_VALUE"])):
        assert good(tmp_path, content, plant) == [(0, "Flow in", 1), (0, "Pump A/B", 2)]


def test_repeated_titles_remarks_and_totals_are_no_readings(tmp_path):
    part = "Flows,,\ntime,FT101,FT102\n,t/h,t/h\n2026-03-14 13:0{},1,2\n,pump tripped,\n"
    found = good(tmp_path, part.format(0) + part.format(1) + "2,2,4\n,Checked,Signed\n")
    assert [time - START for time, *_ in found] == [0, 0, 60, 60]


@pytest.mark.parametrize(
    "content",
    [
        "Date,Hour,FT101\n14.03.2026,13,1\n,24,1\n",
        "time,Offset,FT101\n2026-03-14 14:00,+01:00,1\n2026-03-15 02:00,+02:00,1\n",
    ],
)
def test_an_hour_or_an_offset_may_have_its_own_column(tmp_path, content):
    assert [time - START for time, *_ in good(tmp_path, content)] == [0, 11 * 3600]


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["time", "FT101"], [datetime(2026, 12, 3, 13), 1], ["14/03/2026 13:00", 2]):
        book.active.append(row)
    book.save(saved)
    with pytest.raises(InputError, match=r"row 3: .*swapped their days and months"):
        good(tmp_path, saved.getvalue())
    assert good(tmp_path, saved.getvalue(), time_format=TimeFormat.DAY_FIRST)[0][0] == START


def test_the_first_step_back_in_time_is_placed(tmp_path):
    _, tally = read(tmp_path, "time,FT101\n11:00,1\n12:00,1\n01:00,1\n", PLANT)
    assert any("not in time order (first on line 4)" in note for note in tally.notes)


@pytest.mark.parametrize("title", ["", "Unit 1,,\n"])
@pytest.mark.parametrize(
    "tags", [("1JT66801S", "FB"), ("10FT001", "10FT002"), ("1FT", "2FT"), ("1001", "1002")]
)
def test_tags_may_start_with_a_digit_beside_a_blank_first_cell(tmp_path, title, tags):
    content = f"{title},{','.join(tags)}\n2026-03-14 13:00,1.5,2\n"
    for plant in (None, one_node(tags)):
        assert good(tmp_path, content, plant) == [(START, tags[0], 1.5), (START, tags[1], 2)]


def test_a_row_of_counts_is_not_taken_for_tags(tmp_path):
    content = ",A,B\nCount,10,20\n2026-03-14 13:00,1,2\n"
    assert good(tmp_path, content, None) == [(START, "A", 1), (START, "B", 2)]
