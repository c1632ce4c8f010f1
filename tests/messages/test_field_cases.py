"""What field devices really send: errors, statuses, split stamps, local times and wrong clocks."""

import json
import math
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import Context, DecodeError, make_decoder
from rdr_stream.formats.messages.settings import FormatSettings
from tests.support.gateways import ARRIVAL, GATEWAYS, decode, dumps

T = 1_772_352_000
MAP = {"format": "json", "tag": "$name", "time": "timestamp", "value": "values.*"}
BAD = 2150891520


def states(readings):
    return {r.tag: r.value if r.quality == "good" else r.quality for r in readings}


@pytest.mark.parametrize("path", ["errors", "errors.*"])
@pytest.mark.parametrize(
    ("values", "errors"),
    [
        ({"B": 60.2}, {"A": 3002}),
        ({"B": 60.2, "A": 100.0}, {"A": "timeout", "B": 0}),
        ({"B": 60.2}, {"A": {"code": 5}, "B": None}),
        ({"B": 60.2}, ["A"]),
        ({"B": 60.2}, [{"tag": "A", "code": 3002}]),
    ],
)
def test_a_tag_among_the_errors_is_bad(path, values, errors):
    readings = decode({"timestamp": T, "values": values, "errors": errors}, errors=path, **MAP)
    assert states(readings) == {"A": "bad", "B": 60.2}
    assert [reading.time for reading in readings] == [T, T]


def test_errors_without_values_and_values_without_errors():
    assert states(decode({"timestamp": T, "errors": {"A": 1}}, errors="errors", **MAP)) == {
        "A": "bad"
    }
    assert states(decode({"timestamp": T, "values": {"A": 1}}, errors="errors", **MAP)) == {"A": 1}
    wide = {"timestamp": T, "B": 2, "errors": {"A": 1}}
    assert states(decode(wide, errors="errors", **MAP | {"value": "*"})) == {"A": "bad", "B": 2}


def test_an_error_of_one_entry_or_of_the_whole_message():
    tags = [{"name": "A", "error": 3002}, {"name": "B", "value": 60.2}]
    paths = MAP | {"tag": "tags.*.name", "value": "tags.*.value", "errors": "tags.*.error"}
    assert states(decode({"timestamp": T, "tags": tags}, **paths)) == {"A": "bad", "B": 60.2}
    message = {"timestamp": T, "values": {"A": 0, "B": 0}, "error": "link down"}
    assert states(decode(message, errors="error", **MAP)) == {"A": "bad", "B": "bad"}


def test_errors_beside_a_list_whose_entries_have_their_own_tag_and_time():
    message = {"site": "u1", "values": [{"id": "B", "v": 6, "t": T}], "failed": [{"id": "A"}]}
    readings = decode(message, format="kepware", tag="{site}.{values.*.id}", errors="failed")
    assert [(r.tag, r.time, r.quality) for r in readings] == [
        ("u1.B", T, "good"),
        ("u1.A", T, "bad"),
    ]


@pytest.mark.parametrize(
    "field",
    [
        {"Type": 19, "Body": BAD},
        {"Type": 19, "Body": 0},
        {"Type": "StatusCode", "Body": BAD},
        {"UaType": 19, "Value": {"Code": BAD, "Symbol": "BadDeviceFailure"}},
        {"UaType": 19, "Value": BAD},
        {"Value": {"Type": 19, "Body": BAD}, "SourceTimestamp": T},
        {"Type": 23, "Body": {"Value": {"Type": 11, "Body": 5.0}, "Status": BAD}},
        {"UaType": 23, "Value": {"UaType": 11, "Value": 5.0, "Status": {"Code": BAD}}},
        {"Code": BAD, "Symbol": "BadDeviceFailure"},
        BAD,
        {"Value": 5.0, "Status": BAD - 2**32},
    ],
)
def test_an_opcua_status_is_no_value_wherever_it_stands(field):
    assert states(decode({"A": field}, format="opcua")) == {"A": "bad"}


def test_a_variants_type_counts():
    inner = {"Value": {"Type": 11, "Body": 5.0}, "SourceTimestamp": T}
    fields = {
        "count": {"Type": 7, "Body": BAD},
        "nested": {"Type": 23, "Body": inner},
        "doubtful": {"Type": 23, "Body": inner | {"Status": 0x40900000}},
        "long": {"UaType": 8, "Value": "-12"},
        "unsigned": {"Type": 4, "Body": 65524},
        "signed": {"Type": 7, "Body": -12},
        "node": {"Type": 17, "Body": 2253},
    }
    readings = decode(fields, format="opcua")
    assert [*states(readings[:4]).values()] == [BAD, 5, "uncertain", -12]
    assert readings[1].time == T
    assert all(math.isnan(reading.value) for reading in readings[4:])


@pytest.mark.parametrize(
    ("stamp", "paths"),
    [
        ({"seconds": T, "nanos": 250_000_000}, {"time": "ts.seconds", "time_fraction": "ts.nanos"}),
        ([T, "250"], {"time": "ts.0", "time_fraction": "ts.1", "fraction_unit": "ms"}),
        ({"seconds": str(T), "nanos": 250_000_000}, {"time": "ts"}),
        ({"timeInSeconds": T, "offsetInNanos": 250_000_000}, {"time": "ts"}),
    ],
)
def test_seconds_and_their_fraction_in_two_fields(stamp, paths):
    message = {"alias": "A", "v": 100.2, "ts": stamp}
    found = decode(message, format="json", tag="alias", value="v", **paths)
    assert found == [Reading("A", T + 0.25, 100.2)]


def test_a_fraction_may_be_absent_but_not_too_large_or_unknown():
    paths = {"format": "json", "time": "s", "time_fraction": "n", "fraction_unit": "ms"}
    assert decode({"value": 1, "s": T}, **paths)[0].time == T
    with pytest.raises(DecodeError, match="no number of ms below one second"):
        decode({"value": 1, "s": T, "n": 250_000}, **paths)
    with pytest.raises(DecodeError, match="time_fraction"):
        decode({"tag": "A", "value": 1, "time": {"seconds": T, "millis": 250}})


def misdated(zone, stream):
    """Send (tag, true time, arrival) as local times, with a restart before each message."""
    settings, state, wrong = FormatSettings(time_zone=zone), None, []
    for tag, true, arrival in stream:
        local = datetime.fromtimestamp(true, ZoneInfo(zone)).replace(tzinfo=None).isoformat()
        decoder = make_decoder(settings)
        decoder.restore(json.loads(json.dumps(state)))
        (reading,) = decoder.decode(
            dumps({"tag": tag, "time": local, "value": 1}), "", None, arrival
        )
        state = decoder.state()
        wrong += [(tag, local)] * (reading.time != true)
    return wrong


TURNS = {
    "Europe/Berlin": "2026-10-25T01:00Z",
    "Europe/London": "2026-10-25T01:00Z",
    "America/New_York": "2026-11-01T06:00Z",
    "Australia/Lord_Howe": "2026-04-04T15:00Z",
}
TURN = int(datetime.fromisoformat(TURNS["Europe/Berlin"]).timestamp())


@pytest.mark.parametrize("zone", TURNS)
@pytest.mark.parametrize("step", [60, 900])
@pytest.mark.parametrize("is_live", [False, True])
def test_the_hour_that_comes_twice_is_used_twice(zone, step, is_live):
    turn = int(datetime.fromisoformat(TURNS[zone]).timestamp())
    times = range(turn - 7200, turn + 7200, step)
    stream = [(tag, t, t + 2 if is_live else ARRIVAL) for t in times for tag in "AB"]
    assert misdated(zone, stream) == []


@pytest.mark.parametrize(
    "stream",
    [
        pytest.param([("A", t, t) for t in range(TURN - 7200, TURN + 7201, 3600)], id="hourly"),
        pytest.param([("A", t, t) for t in (TURN - 3300, TURN + 1200, TURN + 1260)], id="outage"),
        pytest.param([("A", t, t) for t in (TURN + 600, TURN + 660)], id="late start"),
        pytest.param([("A", TURN + n, TURN + 5) for n in (-2, 0, -1, 1)], id="out of order"),
        pytest.param(
            [("A", TURN - 3000, TURN - 3000), ("B", TURN - 10, TURN - 10), ("B", TURN, TURN)]
            + [("A", t, TURN + 300) for t in range(TURN - 2940, TURN + 300, 60)],
            id="backlog",
        ),
        pytest.param(
            [
                (tag, true, t)
                for t in range(TURN - 3900, TURN + 3900, 60)
                for tag, true in (("held", TURN - 9000), ("A", t))
            ],
            id="beside an old stamp",
        ),
    ],
)
def test_the_hour_that_comes_twice_in_uneven_streams(stream):
    assert misdated("Europe/Berlin", stream) == []


@pytest.mark.parametrize("name", sorted(set(GATEWAYS) - {"number"}))
def test_a_source_can_be_told_how_fast_its_clocks_are(name):
    write, settings = GATEWAYS[name]
    leads = {"A": "20s", "B*": "-1m", "B2": 0}
    decoder = make_decoder(FormatSettings(format=name, clock_ahead=leads, **settings))
    messages = write([Reading(tag, T, 1.0) for tag in ("A", "B1", "B2", "C")], True)
    found = [r for topic, payload in messages for r in decoder.decode(payload, topic, None, T)]
    assert [reading.time - T for reading in found] == [-20, 60, 0, 0]


def test_one_lead_for_all_tags_leaves_arrival_times_alone():
    assert decode({"tag": "A", "time": T, "value": 1}, clock_ahead="+1h")[0].time == T - 3600
    assert decode({"A": 1}, format="opcua", clock_ahead=-20)[0].time == ARRIVAL
    with pytest.raises(ValidationError, match="dated by arrival"):
        FormatSettings(format="number", clock_ahead="20s")


@pytest.mark.parametrize(("on", "off"), [("ON", "off"), ("Running", "Stopped"), ("OPEN", "Closed")])
def test_on_and_off_are_values_of_a_signal_and_not_of_a_sensor(on, off):
    decoder = make_decoder(FormatSettings(), Context(sensors={"A"}))
    words = [("P", on), ("P", off), ("P", "true"), ("P", False), ("A", off)]
    message = dumps([{"tag": tag, "time": T, "value": word} for tag, word in words])
    *signal, sensor = decoder.decode(message, "in", None, ARRIVAL)
    assert signal == [Reading("P", T, value) for value in (1, 0, 1, 0)]
    assert math.isnan(sensor.value)
