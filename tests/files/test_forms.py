"""The same readings, saved in every form, are read as the same and give the same results."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime, timedelta, timezone

import openpyxl
import pandas
import pyarrow
import pyarrow.parquet
import pytest

from rdr_stream import Reconciler
from rdr_stream.engine.reading import Reading
from rdr_stream.errors import InputError
from rdr_stream.formats.messages.sparkplug.encoder import SparkplugEncoder
from tests.support.data_files import READINGS, SCANS, TAGS, iso, long, one_node, read, text, wide

PLANT = one_node(unit="t/h")
HEADER, *BODY = wide()
LONG_HEADER, *LONG_BODY = long()
MESSAGES = [{"tag": tag, "time": time, "value": float(value)} for time, tag, value in LONG_BODY]


def stamped(pattern):
    return text(wide(lambda time: time.strftime(pattern)), ";")


def serial(time):
    return time.timestamp() / 86_400 + 25_569


def comma(value):
    return str(value).replace(".", ",")


def naive(time):
    return time.replace(tzinfo=None)


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(rows, time_type=None):
    columns = [pyarrow.array(column) for column in zip(*rows[1:], strict=True)]
    if time_type:
        columns[0] = columns[0].cast(time_type)
    pyarrow.parquet.write_table(pyarrow.table(columns, names=rows[0]), file := io.BytesIO())
    return file.getvalue()


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/steam.csv", content)
    return file.getvalue()


def json_lines(messages):
    return "".join(json.dumps(message) + "\n" for message in messages)


TABLES = {
    "wide": text(wide()),
    "long": text(long()),
    "utf-8 mark": text(wide()).encode("utf-8-sig"),
    "utf-16": text(wide(), "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": text(long()).encode("utf-16-be"),
    "windows-1252": text(long()).encode("cp1252"),
    "old line ends": text(wide(), end="\r"),
    "sep line": "sep=;\n" + text(wide(), ";"),
    "bars": text(long(), "|"),
    "all quoted": text([f'"{cell}"' for cell in row] for row in wide()),
    "each row in one cell": text(
        ['"' + ",".join(map(str, row)) + '"'] for row in wide(number=lambda v: f'""{comma(v)}""')
    ),
    "each row in one cell, semicolons": text(
        ['"' + ";".join(map(str, row)) + '"'] for row in long()
    ),
    "padded": text(wide(), " , ", " \n"),
    "decimal comma": text(wide(number=comma), ";"),
    "quoted decimal comma": text(wide(number=lambda value: f'"{comma(value)}"')),
    "thousands commas": text(wide(number="{:,}".format), "\t"),
    "thousands points": text(wide(number=lambda v: comma(f"{v:_}").replace("_", ".")), ";"),
    "thousands spaces": text(wide(number=lambda v: comma(f"{v:_}").replace("_", "\xa0")), ";"),
    "exponents": text(wide(number="{:.8E}".format)),
    "typographic minus": text(wide(number=lambda value: str(value).replace("-", "\u2212"))),
    "title rows": "Steam, daily\nExported,2026-03-15 10:00\nTime zone,UTC\n\n" + text(wide()),
    "units row": text([HEADER, ["", "t/h", "[t/h]", "T/H"], *BODY]),
    "descriptions and units": text(
        [HEADER, ["", "Main steam", "To the turbine", "Spray"], ["", "t/h", "t/h", "t/h"], *BODY]
    ),
    "units in the header": text([["Time (UTC)", *(f"{tag} [t/h]" for tag in TAGS)], *BODY]),
    "empty rows": text([HEADER, [], *BODY[:3], [" "], [""] * 4, *BODY[3:], [""] * 4]),
    "closing delimiter": text(wide(), end=",\n"),
    "extra columns": text(
        [["", *HEADER, "note"], *([n, *row, "ok"] for n, row in enumerate(BODY))]
    ),
    "remark of two lines": text([[*HEADER, "note"], *([*row, '"a, b\nc"'] for row in BODY)]),
    "time last": text(row[::-1] for row in wide()),
    "case and spaces": text([[" TIME", "fi-101.pv ", "Flow Out", "KU\u0308HLER"], *BODY]),
    "header repeated": text([HEADER, *BODY[:5], HEADER, *BODY[5:]]),
    "newest first": text([HEADER, *BODY[::-1]]),
    "long, newest first": text([LONG_HEADER, *LONG_BODY[::-1]]),
    "grouped by tag": text([LONG_HEADER, *sorted(LONG_BODY, key=lambda row: row[1])]),
    "long, other names": text(
        [["Tag Name", "Timestamp", "Val"], *([b, a, c] for a, b, c in LONG_BODY)]
    ),
    "date and time apart": stamped("%d/%m/%Y;%H:%M:%S").replace("time", "Date;Time", 1),
    "gzip": gzip.compress(text(long()).encode()),
    "bzip2": bz2.compress(text(wide()).encode()),
    "xz": lzma.compress(text(wide()).encode()),
    "zip": zipped(text(wide())),
    "unix s": text(wide(lambda time: int(time.timestamp()))),
    "unix ms": text(wide(lambda time: int(time.timestamp()) * 10**3)),
    "unix us": text(wide(lambda time: int(time.timestamp()) * 10**6)),
    "unix ns": text(wide(lambda time: int(time.timestamp()) * 10**9)),
    "serial": text(wide(serial)),
    "serial, headed as days": text([["time (days)", *TAGS], *wide(serial)[1:]]),
    "serial, rounded": text(wide(lambda time: comma(f"{serial(time):.5f}"), comma), ";"),
    "offset": text(wide(lambda time: time.astimezone(timezone(timedelta(hours=5.5))))),
    "seven decimals": stamped("%Y-%m-%dT%H:%M:%S.0000000Z"),
    "day first": stamped("%d/%m/%Y %H:%M:%S"),
    "day first, short": stamped("%d.%m.%y %H:%M:%S"),
    "month first": stamped("%m/%d/%Y %I:%M:%S %p"),
    "month first, short": stamped("%m-%d-%y %H:%M:%S UTC"),
    "year first": stamped("%Y/%m/%d %H:%M:%S"),
    "month by name": stamped("%d-%b-%y %H:%M:%S"),
    "month in full": stamped("%A, %B %d, %Y %I:%M:%S %p"),
    "digits only": stamped("%Y%m%d%H%M%S"),
    "xlsx": workbook(wide(naive, float)),
    "xlsx, as text": workbook([["Read me"]], [["Steam"], [], *([None, *row] for row in long())]),
    "xlsx, date and time apart": workbook(
        [["Date", "Time", *TAGS], *([time.date(), time.time(), *values] for time, values in SCANS)]
    ),
    "parquet": parquet(wide(lambda time: time, float), pyarrow.timestamp("ns", "Europe/Berlin")),
    "parquet, long": parquet(long()),
    "json lines": json_lines(MESSAGES),
    "json lines, utf-16": json_lines(MESSAGES).encode("utf-16"),
    "json lines of arrays": json_lines([MESSAGES[:5], MESSAGES[5:]]),
    "json array": json.dumps(MESSAGES),
    "json array, indented": json.dumps(MESSAGES, indent=2),
}
FORMS = TABLES | {
    "tags as a database spells them": text([["time", "FI_101_PV", "flow.out", "Kühler"], *BODY]),
    "long, unknown names": text([["Cuándo", "Qué", "Cuánto"], *LONG_BODY]),
    "units in kg/h": text(
        [HEADER, ["", "kg/h", "kg/h", "kg/h"], *wide(number=lambda v: v * 1000)[1:]]
    ),
    "a time column a tag": text(
        [
            [name for tag in TAGS for name in (f"{tag} Time", f"{tag} ValueY")],
            *(
                [cell for i in range(3) for cell in (BODY[n - i][0], BODY[n - i][i + 1])]
                for n in range(len(BODY))
            ),
        ]
    ),
}


def reconciled(readings):
    reconciler = Reconciler(PLANT)
    pushed = [reconciler.push(Reading(tag, time, value)) for time, tag, value, _ in readings]
    return [result for results in (*pushed, reconciler.flush()) for result in results]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings_and_results(tmp_path, form):
    readings, tally = read(tmp_path, FORMS[form], PLANT)
    assert sorted(readings) == sorted(READINGS)
    assert not tally.skipped
    assert reconciled(readings) == reconciled(READINGS)


@pytest.mark.parametrize(
    "form",
    [f for f in TABLES if f not in ("case and spaces", "extra columns")],
)
def test_the_form_is_found_without_a_plant_too(tmp_path, form):
    assert sorted(read(tmp_path, TABLES[form], None)[0]) == sorted(READINGS)


@pytest.mark.parametrize(
    ("encoding", "tags"),
    [("cp1251", ["Пар", "Вода"]), ("cp1250", ["Pára", "Přívod"]), ("cp932", ["蒸気", "給水"])],
)
def test_the_plants_tags_settle_the_code_page(tmp_path, encoding, tags):
    content = text([["time", *tags], [BODY[0][0], 1, 2]]).encode(encoding)
    assert [tag for _, tag, *_ in read(tmp_path, content, one_node(tags))[0]] == tags
    assert [tag for _, tag, *_ in read(tmp_path, content, None, encoding=encoding)[0]] == tags


def test_gateway_messages_are_read_from_a_file(tmp_path):
    values = [
        {"id": tag, "v": value, "q": True, "t": time * 1000} for time, tag, value, _ in READINGS
    ]
    content = json_lines({"timestamp": 1, "values": values[n : n + 3]} for n in range(0, 36, 3))
    assert read(tmp_path, content, PLANT, format="kepware")[0] == READINGS
    with pytest.raises(InputError, match="--format"):
        read(tmp_path, content, PLANT)


def test_a_saved_bus_gives_tags_from_its_topics(tmp_path):
    lines = (
        f"{tag} " + json.dumps({"timestamp_ms": time * 1000, "value": value})
        for time, tag, value, _ in READINGS
    )
    assert read(tmp_path, "\n".join(lines), PLANT, format="umh")[0] == READINGS


def test_a_saved_sparkplug_bus_is_read(tmp_path):
    encoder = SparkplugEncoder("site", "edge", list(TAGS))
    scans = [
        [Reading(tag, time, value) for time, tag, value, _ in READINGS[n : n + 3]]
        for n in range(0, 36, 3)
    ]
    lines = (f"{topic} {payload.hex()}" for topic, payload in map(encoder.encode, scans))
    assert read(tmp_path, "\n".join(lines), PLANT, format="sparkplug")[0] == READINGS


def test_a_mapping_file_describes_any_json(tmp_path):
    mapping = tmp_path / "gateway.toml"
    mapping.write_text('format = "json"\ntag = "$name"\ntime = "at"\nvalue = "data.*"\n')
    content = json_lines({"at": iso(t), "data": dict(zip(TAGS, v, strict=True))} for t, v in SCANS)
    assert read(tmp_path, content, PLANT, format=str(mapping))[0] == READINGS


def test_two_sheets_of_readings_need_a_choice(tmp_path):
    content = workbook(wide()[:3], wide())
    with pytest.raises(InputError, match=r'"Sheet" and sheet "Sheet1".*--sheet'):
        read(tmp_path, content, PLANT)
    assert read(tmp_path, content, PLANT, sheet="Sheet1")[0] == READINGS


@pytest.mark.parametrize(
    ("heading", "unit", "seconds"),
    [
        ("time", "seconds", 1.5),
        ("time (min)", "minutes", 90),
        ("Time [Hour]", "hours", 5400),
        ("time_days", "days", 129_600),
    ],
)
def test_an_elapsed_time_is_read_in_its_headers_unit(tmp_path, heading, unit, seconds):
    readings, tally = read(tmp_path, f"{heading},flow_out\n0,1\n1.5,2\n", PLANT)
    assert [time for time, *_ in readings] == [0, seconds]
    assert any(f"counted in {unit}" in note for note in tally.notes)


def test_fractions_of_a_second_are_kept(tmp_path):
    moment = datetime(2026, 3, 14, 13, 0, 0, 250_000, UTC)
    for cell in ("14.03.2026 13:00:00,25", serial(moment), "1773493200250"):
        assert read(tmp_path, f"time;flow_out\n{cell};1\n", PLANT)[0][0][0] == moment.timestamp()


def test_a_message_may_compose_a_tags_letters_another_way_but_not_change_their_case(tmp_path):
    messages = ({"tag": tag, "time": 0, "value": 1} for tag in ("Ku\u0308hler", "FLOW_OUT"))
    assert [tag for _, tag, *_ in read(tmp_path, json_lines(messages), PLANT)[0]] == ["Kühler"]


def test_parquet_may_hold_text_as_bytes_but_no_periods(tmp_path):
    as_bytes = [LONG_HEADER, *([cell.encode() for cell in row] for row in LONG_BODY)]
    assert read(tmp_path, parquet(as_bytes), PLANT)[0] == READINGS
    periods = pandas.period_range("2026-03-14", periods=3, freq="min")
    with pytest.raises(InputError, match="to_timestamp"):
        read(tmp_path, pandas.DataFrame({"time": periods, "flow_out": 1.0}).to_parquet(), PLANT)
