"""What cannot be used is skipped and accounted for, or refused with its cause."""

import gzip
import io
import lzma
from contextlib import suppress

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdr_stream.errors import InputError
from rdr_stream.formats.files.source import MAX_LINE
from rdr_stream.times import LATEST
from tests.support.data_files import TAGS, long, one_node, read, text, wide
from tests.support.exports import EXPORTS

PLANT = one_node(["A", "B", "C"])


@pytest.mark.parametrize(
    "word",
    [
        "I/O Timeout",
        "Bad Input",
        "Comm Fail",
        "Shutdown",
        "Bad",
        "#DIV/0!",
        "[-11059] No Good Data",
    ],
)
def test_a_state_word_is_a_reading_of_bad_quality(tmp_path, word):
    readings, tally = read(tmp_path, f"time,A,B\n0,{word},{word}\n1,1.5,{word}\n", PLANT)
    assert [quality for *_, quality in readings] == ["bad", "bad", "good", "bad"]
    assert not tally.skipped


def test_each_skip_is_counted_with_its_reason_and_place(tmp_path):
    rows = ["time,A,B", "0,1,", "1,about 2,3", "2,1,5,2,5", "Total,7,8", ",9,9", "3,null,4"]
    readings, tally = read(tmp_path, "\n".join(rows), PLANT)
    assert [(time, tag) for time, tag, *_ in readings] == [(0, "A"), (1, "B"), (3, "B")]
    assert tally.skip_lines() == [
        'values that are not numbers (1): line 3, "about 2"',
        'rows with more cells than the header (1): line 4, "2,1,5,2,5"',
        'times that cannot be read (1): line 5, "Total"',
        'rows with no time (1): line 6, "9"',
        'cells that say there is no value (1): line 7, "null"',
    ]


def test_a_broken_message_costs_only_its_line(tmp_path):
    lines = ['{"tag": "A", "ti', '{"tag":"A","time":1,"value":2}', '{"tag":"Z","time":1,"value":2}']
    readings, tally = read(tmp_path, "\n".join(lines), PLANT)
    assert readings == [(1, "A", 2, "good")]
    assert [list(skips.examples.values()) for skips in tally.skipped.values()] == [[1], [3]]


def test_a_file_of_several_plants_gives_only_this_ones_readings(tmp_path):
    content = "time,plant,tag,value\n0,boiler,A,1\n"
    assert [r[2] for r in read(tmp_path, content + "0,header,A,2\n", PLANT)[0]] == [2]
    readings, tally = read(tmp_path, content, PLANT)
    assert [r[2] for r in readings] == [1]
    assert any('"boiler"' in note for note in tally.notes)


def test_tags_that_differ_only_in_case_are_not_confused(tmp_path):
    readings, _ = read(tmp_path, "time,Ft,FT,ft\n0,1,2,3\n", one_node(["FT", "ft"]))
    assert [(tag, value) for _, tag, value, _ in readings] == [("FT", 2), ("ft", 3)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,A,B\n", "no readings"),
        ("time,AA,X\n0,1,2\n", r'no column matches.*"AA".*did you mean "A"'),
        ("time,tag,value\n0,AA,2\n", r'no tag matches.*"AA"'),
        ("A,B\n1,2\n3,4\n", "no column holds dates"),
        ("tag,value\nA,2\nA,3\n", "no column holds dates"),
        ("time,A\n00:07.0,2\n", r'no column holds dates.*"00:07.0"'),
        ("time,A\n23:59,2\n00:00,2\n", "line 3: .*pass midnight"),
        ("<?xml version='1.0'?><Workbook/>", "XML"),
        ("2026-03-01 08:00,1,2\n", "no header"),
        ("time,value\n0,1\n", "no column names the tag"),
        ("time,A,B,A\n0,1,2,3\n", "columns 2 and 4"),
        ("time,A,B\n0,1,2\ntime,B,A\n1,2,1\n", "line 3: a second header"),
        (",A,B\n8:00,1,2\n,B,A\n9:00,2,1\n", "line 3: a second header"),
        (",A\n8:00,1\n\n,B\n9:00,2\n", "line 4: a second header"),
        ("t,A,B\n,t/h,t/h\n0,1,1\nt,A,B\n,t/h,kg/h\n1,1,999\n", "line 5: a second header"),
        ("Date,Time,A\n2026-03-14,0830,1\n", '"0830" under "Time" is no time of day'),
        ("Date,Time,A\n20260314,08:00 - 09:00,1\n", "no time of day"),
        ("Date,Time,A\n2026-03-14,22:00,1\n,02:00,1\n", "line 3: .*no new date"),
        ("time,A\n00:07.50,2\n", "no column holds dates"),
        ('time,A,B\n0,1,2\n1,"1,2\n2,1,2\n3,1,2\n', "line 3: a quotation mark"),
        ("time,A,B\n0,1,5,2,5\n", "more cells than the header"),
        (gzip.compress(b"time,A\n" + b"0,1\n" * 50_000, mtime=0)[:-20], "cut short"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as .xlsx"),
        (b"PK\x03\x04 and no more", "xlsx"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"(?s)export\.dat: .*{message}"):
        read(tmp_path, content, PLANT)


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_table_of_a_million_columns_is_refused(tmp_path, delimiter):
    with pytest.raises(InputError, match="line 1: the table has more than 500,000 columns"):
        read(tmp_path, text([["time", *range(10**6)], [0] * (10**6 + 1)], delimiter), PLANT)


def test_an_endless_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="longer than"):
        read(tmp_path, gzip.compress(b"1" * (MAX_LINE + 1), 1), PLANT)


@pytest.mark.parametrize(
    "option",
    [{"timezone": "Mars/Olympus"}, {"encoding": "hex"}, {"format": "number"}, {"format": "x"}],
)
def test_a_wrong_option_is_named(tmp_path, option):
    with pytest.raises(InputError, match=f"--{next(iter(option))}"):
        read(tmp_path, "time,A\n0,1\n", PLANT, **option)


def check_any(folder, content, plant, **options):
    with suppress(InputError):
        times = [time for time, *_ in read(folder, content, plant, **options)[0]]
        assert times == sorted(times)
        assert times[0] >= 0 and times[-1] < LATEST


def samples():
    book = openpyxl.Workbook()
    for row in wide():
        book.active.append(row)
    book.save(workbook := io.BytesIO())
    table = pyarrow.table(list(zip(*wide(number=float)[1:], strict=True)), names=wide()[0])
    pyarrow.parquet.write_table(table, parquet := io.BytesIO())
    plain = [text(long()).encode(), text(wide(), "\t").encode("utf-16")]
    message = b'{"tag": "flow_out", "time": "2025-10-26 02:30", "value": 1}\n' * 3
    return [
        *(export.encode() for export in EXPORTS.values()),
        lzma.compress(plain[0]),
        *plain,
        message,
        gzip.compress(plain[0], mtime=0),
        workbook.getvalue(),
        parquet.getvalue(),
    ]


@settings(max_examples=150)
@given(st.binary(max_size=200))
def test_any_bytes_are_read_or_refused(tmp_path, content):
    check_any(tmp_path, content, PLANT)


@settings(max_examples=300)
@given(
    st.sampled_from(samples()),
    st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 3), st.binary(max_size=3)), max_size=4),
    st.sampled_from([one_node([*TAGS, "FT101", "FT102"]), None]),
)
def test_any_damaged_file_is_read_or_refused(tmp_path, content, damage, plant):
    for position, length, patch in damage:
        position %= len(content)
        content = content[:position] + patch + content[position + length :]
    check_any(tmp_path, content, plant, timezone="Europe/Berlin")


CELLS = st.sampled_from(
    [
        *(
            "",
            "time",
            "date",
            "tag",
            "value",
            "quality",
            "unit",
            "plant",
            "A",
            "B [t/h]",
            "A.q",
            "°C",
        ),
        *("0", "192", "1,234", "1.5", "-1", "1e999", "nan", "1" * 30, "46082.5", "20260301", "Bad"),
        *("2025-10-26 02:30", "2025-10-26 02:10", "01/02/03", "31/12/9999 24:00", "0001-01-01"),
        *("08:00", "1 Jan 0000 1:00 CET", "2026-03-01T08:00Z", '"', "\0", "{", "²"),
    ]
)
HEADERS = st.sampled_from([[], ["time", "A", "B"], ["time", "tag", "value"], ["date", "time", "A"]])


@settings(max_examples=400)
@given(
    HEADERS,
    st.lists(st.lists(CELLS, max_size=5), min_size=1, max_size=6),
    st.sampled_from([PLANT, None]),
    st.sampled_from([None, "Europe/Berlin"]),
)
def test_any_table_is_read_or_refused(tmp_path, header, rows, plant, zone):
    check_any(tmp_path, text([header + rows[0], *rows[1:]], ";"), plant, timezone=zone)
