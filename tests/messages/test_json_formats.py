"""Each JSON format and the bare number, on messages written by hand."""

import math

import pytest
from pydantic import ValidationError

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.base import MAX_DEPTH, MAX_MESSAGE_BYTES, DecodeError
from rdr_stream.formats.messages.settings import FormatSettings
from tests.support.gateways import ARRIVAL, decode, dumps

T = 1_760_000_000
ISO = "2025-10-09T08:53:20Z"
PLAIN = {"tag": "F1", "time": ISO, "value": 1.5}


def qualities(readings):
    return {reading.tag: reading.quality for reading in readings}


@pytest.mark.parametrize(
    "message",
    [
        PLAIN,
        [PLAIN],
        PLAIN | {"time": T * 1000},
        PLAIN | {"time": T * 10**9, "quality": "Good", "plant": None},
        PLAIN | {"time": "2025-10-09 10:53:20+02:00", "value": " 1.5", "unit": "t/h"},
        {"Tag": "F1", "Time": str(T), "Value": 1.5},
        b"\xef\xbb\xbf" + dumps(PLAIN) + b"\r\n\0",
        dumps(PLAIN).decode().encode("utf-16"),
    ],
)
def test_spellings_of_one_reading(message):
    assert decode(message) == [Reading("F1", T, 1.5)]


def test_lines_of_readings_with_plant_and_quality():
    second = PLAIN | {"time": T + 1, "plant": "b", "Quality": "BAD"}
    assert decode(dumps(PLAIN) + b"\n" + dumps(second)) == [
        Reading("F1", T, 1.5),
        Reading("F1", T + 1, 1.5, "bad", "b"),
    ]


def test_time_zone_serves_only_where_the_time_names_none():
    batch = [PLAIN | {"time": "2025-10-09T10:53:20"}, PLAIN]
    assert [reading.time for reading in decode(batch, time_zone="Europe/Berlin")] == [T, T]


@pytest.mark.parametrize("text", ["NaN", '"NaN"', "-Infinity", "1e999", "9" * 5000])
def test_values_that_are_not_finite_pass_for_the_engine_to_count(text):
    (reading,) = decode(f'{{"tag": "F1", "time": {T}, "value": {text}}}'.encode())
    assert not math.isfinite(reading.value)
    assert reading.quality == "good"


@pytest.mark.parametrize("value", [None, "I/O Timeout", "Comm Fail"])
def test_null_and_state_words_are_bad_quality(value):
    assert qualities(decode(PLAIN | {"value": value})) == {"F1": "bad"}


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "not JSON"),
        (b"\xff\x00", "not UTF-8"),
        ({"tag": "F1", "value": 1}, 'no "time"'),
        (PLAIN | {"time": "yesterday"}, "neither ISO 8601"),
        (PLAIN | {"value": "1,5"}, "not a number"),
        (PLAIN | {"quality": 0}, "needs a convention"),
        (PLAIN | {"tag": "x" * 1025}, "limit of 1024"),
        (PLAIN | {"tag": "\ud800"}, "not valid Unicode"),
        pytest.param(b"[" * 100_000, "limit of 64", id="deep"),
        pytest.param(dumps(PLAIN) + b" " * MAX_MESSAGE_BYTES, "larger than the limit", id="large"),
        pytest.param(b"[" + b"0," * 200_000 + b"0]", "200,000 entries", id="long"),
    ],
)
def test_refusals_give_the_cause(message, reason):
    with pytest.raises(DecodeError, match=reason):
        decode(message)


def test_nesting_is_taken_up_to_the_limit_and_brackets_in_text_do_not_count():
    def nested(depth):
        return dumps(PLAIN | {"note": '"' + "[" * 99})[:-1] + b', "x": %s%s}' % (
            b"[" * (depth - 1),
            b"]" * (depth - 1),
        )

    assert len(decode(nested(MAX_DEPTH))) == 1
    with pytest.raises(DecodeError, match="nested"):
        decode(nested(MAX_DEPTH + 1))


def test_a_bad_entry_costs_only_itself_and_is_reported():
    with pytest.raises(DecodeError, match=r"entry 2: time 'x' .* \(2 of 4 entries") as caught:
        decode([PLAIN, PLAIN | {"time": "x"}, 7, PLAIN | {"tag": "F2"}])
    assert caught.value.readings == [Reading("F1", T, 1.5), Reading("F2", T, 1.5)]


def test_kepware_takes_each_values_own_time_and_bears_text_tags():
    values = [
        {"id": "Ch1.Dev1.FT101", "v": 101.3, "q": True, "t": 1760000000120},
        {"id": "Ch1.Dev1.FT102", "v": 7, "q": False, "t": 1760000000120},
        {"id": "Ch1.Dev1.Batch", "v": "A-17", "q": True, "t": 1760000000120},
    ]
    good, bad, text = decode({"timestamp": 1760000000500, "values": values}, format="kepware")
    assert good == Reading("Ch1.Dev1.FT101", 1760000000.12, 101.3)
    assert bad.quality == "bad"
    assert math.isnan(text.value)


def test_a_changed_kepware_template_needs_only_the_changed_path():
    message = {"values": [{"name": "FT101", "v": 1, "t": T}]}
    assert decode(message, format="kepware", tag="values[*].name") == [Reading("FT101", T, 1)]
    with pytest.raises(DecodeError, match=r'no tag at "values\.\*\.id"'):
        decode(message, format="kepware")


@pytest.mark.parametrize("name", ["kepware", "telegraf", "umh"])
def test_the_wrong_format_is_refused_and_not_passed_over(name):
    with pytest.raises(DecodeError, match=r"no (value|time) at"):
        decode(PLAIN, format=name)


def test_telegraf_reads_the_status_code_and_can_put_its_tags_in_the_name():
    fields = {"FT101": 101.3, "Quality": "Good enough (0x40900000)"}
    message = {"name": "opcua", "tags": {"host": "a"}, "fields": fields, "timestamp": T}
    assert decode(message, format="telegraf", tag="{tags.host}/{$name}") == [
        Reading("a/FT101", T, 101.3, "uncertain")
    ]


def test_opcua_status_and_value_spellings():
    fields = {
        "plain": {"Value": 101.3, "SourceTimestamp": "2025-10-09T08:53:20.1234567Z"},
        "object": {"StatusCode": {"Code": 2150694912}},
        "integer": {"Value": 1, "Status": 0x40900000},
        "symbol": {"Value": 1, "Status": {"Symbol": "BadSensorFailure"}},
        "variant": {"Value": {"Type": 8, "Body": "9007199254740992"}, "Status": {}},
        "nan": {"Value": "NaN", "SourceTimestamp": "0001-01-01T00:00:00Z"},
    }
    readings = decode({"MessageType": "ua-data", "Messages": [{"Payload": fields}]}, format="opcua")
    assert [r.quality for r in readings] == ["good", "bad", "uncertain", "bad", "good", "good"]
    assert readings[4].value == 2**53
    assert math.isnan(readings[5].value)
    # Fields with no time take their neighbour's, not this machine's.
    assert {reading.time for reading in readings} == {1760000000.123456}


def test_opcua_without_headers_and_with_a_status_for_the_whole_set():
    assert decode({"F1": 1.5}, format="opcua") == [Reading("F1", ARRIVAL, 1.5)]
    data_set = {"DataSetWriterId": 3, "Timestamp": ISO, "Status": 2**31, "Payload": {"F1": 1.5}}
    assert decode([data_set], format="opcua", tag="{DataSetWriterId}.{$name}") == [
        Reading("3.F1", T, 1.5, "bad")
    ]


@pytest.mark.parametrize(
    "message",
    [
        {"MessageType": "ua-data", "Messages": [{"MessageType": "ua-keepalive"}]},
        {"MessageType": "ua-data", "Messages": [{"DataSetWriterId": 1, "SequenceNumber": 4}]},
        {"MessageType": "ua-data", "Messages": [{"Timestamp": ISO}]},
        {"MessageType": "ua-metadata", "MetaData": {"Fields": []}},
    ],
)
def test_opcua_keep_alives_and_metadata_hold_no_readings(message):
    assert decode(message, format="opcua") == []


def test_umh_takes_the_tag_from_the_key_or_else_the_topic():
    message = {"timestamp_ms": 1760000000120, "value": 101.3}
    assert decode(message, format="umh") == [Reading("site/line", 1760000000.12, 101.3)]
    assert decode(message, key=b"umh.v1.a.FT101", format="umh", tag="$key.-1")[0].tag == "FT101"


def test_a_bare_number_is_dated_by_its_arrival():
    assert decode(b" 101.3\r\n", format="number") == [Reading("site/line", ARRIVAL, 101.3)]
    assert qualities(decode(b"Shutdown", format="number", tag="$topic.0")) == {"site": "bad"}
    with pytest.raises(DecodeError, match="'101,3' is not a number"):
        decode(b"101,3", format="number")
    with pytest.raises(DecodeError, match="no level 5"):
        decode(b"1", format="number", tag="$topic.5")


def test_a_wide_object_leaves_out_the_members_that_other_paths_name():
    message = {"ts": T, "meta": {"unit": "u1"}, "F1": 1, "FI-101.PV": 2}
    assert decode(message, format="json", value="*", time="ts", tag="{meta.unit}:{$name}") == [
        Reading("u1:F1", T, 1),
        Reading("u1:FI-101.PV", T, 2),
    ]
    assert decode(message, format="json", value='$."FI-101.PV"', tag="$name") == [
        Reading("FI-101.PV", ARRIVAL, 2)
    ]


def test_nested_lists_pair_each_value_with_its_own_tag():
    message = [{"id": 7, "rows": [[T, 1], [T + 1, 2]]}, {"id": "b", "rows": [[T, 3]]}]
    paths = {"tag": "*.id", "time": "*.rows.*.0", "value": "*.rows.*.1"}
    assert decode(message, format="json", **paths) == [
        Reading("7", T, 1),
        Reading("7", T + 1, 2),
        Reading("b", T, 3),
    ]


def test_a_quality_path_that_finds_nothing_is_not_taken_as_good():
    with pytest.raises(DecodeError, match='no quality at "qualty"'):
        decode({"value": 1, "quality": "bad"}, format="json", quality="qualty")


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"value": "v"}, 'format "rdr" has no setting "value"'),
        ({"format": "json", "value": "a..b"}, "not a path"),
        ({"format": "json", "tag": "{a"}, "do not pair up"),
        ({"format": "json", "tag": "$topics"}, r"not \$topic"),
        ({"format": "json", "time": "a.*.t"}, r"more \* than"),
        ({"format": "number", "tag": "FT101"}, 'no field "FT101"'),
        ({"time_zone": "Mars/Olympus"}, "not a time zone"),
    ],
)
def test_wrong_settings_are_refused(settings, reason):
    with pytest.raises(ValidationError, match=reason):
        FormatSettings(**settings)
