"""Sparkplug B, on payloads put together byte by byte."""

import gzip
import json
import struct
import zlib

import pytest

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import DecodeError, make_decoder
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.sparkplug import census
from rdr_stream.formats.messages.sparkplug.encoder import SparkplugEncoder
from tests.support.gateways import ARRIVAL, field, metric

T = 1_760_000_000
MS = T * 1000
FLOW = metric(name="flow", alias=1, ms=MS, datatype=10, double=1.5)


class Host:
    def __init__(self, **settings):
        self.decoder = make_decoder(FormatSettings(format="sparkplug", **settings))

    def __call__(self, levels, *fields, after=0.0):
        topic = f"spBv1.0/site/{levels}"
        return self.decoder.decode(b"".join(fields), topic, None, ARRIVAL + after)


def session(number):
    return metric(name="bdSeq", datatype=8, long=number)


def states(readings):
    return [(reading.tag, reading.time, reading.quality) for reading in readings]


@pytest.fixture
def host():
    host = Host()
    assert host("NBIRTH/edge", session(3), metric(name="Node Control/Rebirth", boolean=0)) == []
    assert host("DBIRTH/edge/plc", FLOW) == [Reading("flow", T, 1.5)]
    return host


def test_an_alias_takes_its_name_from_the_birth_and_its_time_from_the_payload(host):
    single = bytes([12 << 3 | 5]) + struct.pack("<f", 2.25)
    assert host("DDATA/edge/plc", field(1, MS + 500), metric(alias=1, extra=single)) == [
        Reading("flow", T + 0.5, 2.25)
    ]


@pytest.mark.parametrize(
    ("datatype", "wire", "value"),
    [
        (1, {"int": 2**8 - 5}, -5),
        (1, {"int": 2**32 - 5}, -5),
        (2, {"int": 2**16 - 5}, -5),
        (3, {"int": 2**32 - 5}, -5),
        (4, {"long": 2**64 - 5}, -5),
        (7, {"int": 2**32 - 5}, 2**32 - 5),
        (11, {"boolean": 1}, 1),
    ],
)
def test_integers_get_their_sign_from_the_type_in_the_birth(host, datatype, wire, value):
    host("DBIRTH/edge/plc", metric(name="n", alias=0, datatype=datatype, null=1))
    assert host("DDATA/edge/plc", metric(alias=0, **wire))[0].value == value


@pytest.mark.parametrize(
    ("parts", "quality"),
    [
        ({"quality": 192}, "good"),
        ({"quality": 0}, "bad"),
        ({"quality": 500}, "stale"),
        ({"null": 1}, "bad"),
    ],
)
def test_quality(host, parts, quality):
    assert host("DDATA/edge/plc", metric(alias=1, double=2.0, **parts))[0].quality == quality


def test_a_historical_value_keeps_its_own_time_and_is_never_taken_as_current(host):
    old = metric(alias=1, historical=1, ms=MS - 60_000, double=9.0)
    undated = metric(alias=1, historical=1, double=8.0)
    with pytest.raises(DecodeError, match=r"historical .* no timestamp") as caught:
        host("DDATA/edge/plc", field(1, MS), old, undated)
    assert caught.value.readings == [Reading("flow", T - 60, 9.0)]


def test_before_a_birth_named_metrics_count_and_aliases_are_reported():
    with pytest.raises(DecodeError, match="alias 2 is in no BIRTH") as caught:
        Host()("NDATA/edge", FLOW, metric(alias=2, double=1.0))
    assert caught.value.readings == [Reading("flow", T, 1.5)]


@pytest.mark.parametrize("death", ["NDEATH/edge", "DDEATH/edge/plc"])
def test_a_death_makes_tags_stale_on_the_nodes_clock_and_ends_its_aliases(host, death):
    assert states(host(death, session(3), after=30)) == [("flow", T + 30, "stale")]
    with pytest.raises(DecodeError, match="no BIRTH"):
        host("DDATA/edge/plc", metric(alias=1, double=1.0))


def test_the_will_of_an_earlier_connection_is_passed_over(host):
    assert host("NDEATH/edge", session(2)) == []
    assert host("DDATA/edge/plc", metric(alias=1, ms=MS + 1000, double=2.0))[0].tag == "flow"


def test_an_unchanged_value_in_a_rebirth_follows_the_death(host):
    host("NDEATH/edge", session(3), after=30)
    host("NBIRTH/edge", session(4), after=40)
    assert host("DBIRTH/edge/plc", field(1, MS + 40_000), FLOW) == [Reading("flow", T + 40, 1.5)]


def test_a_wrong_clock_in_one_message_does_not_outlast_it(host):
    host("DDEATH/edge/plc", field(1, 2 * MS))
    assert host("DBIRTH/edge/plc", FLOW) == [Reading("flow", T, 1.5)]
    assert states(host("NDEATH/edge", session(3), after=5)) == [("flow", T + 5, "stale")]


def test_a_new_birth_replaces_the_aliases(host):
    host("DBIRTH/edge/plc", metric(name="level", alias=1, double=0.0))
    assert host("DDATA/edge/plc", metric(alias=1, double=2.0))[0].tag == "level"


def test_two_devices_metrics_of_one_name_are_never_mixed(host):
    with pytest.raises(DecodeError, match="another device also has the metric 'flow'"):
        host("DBIRTH/edge/other", FLOW)
    assert host("DDATA/edge/other", metric(alias=1, double=2.0))[0].tag == "site/edge/other/flow"
    mended = Host(tag="{$topic.-1}/{$name}")
    mended.decoder.restore(json.loads(json.dumps(host.decoder.state())))
    assert mended("DDATA/edge/plc", metric(alias=1, double=2.0))[0].tag == "plc/flow"


def test_a_restored_decoder_knows_aliases_session_and_clock(host):
    restored = Host()
    restored.decoder.restore(json.loads(json.dumps(host.decoder.state())))
    assert restored("NDEATH/edge", session(2)) == []
    assert states(restored("NDEATH/edge", session(3), after=7)) == [("flow", T + 7, "stale")]


def test_members_of_a_template_are_named_after_their_instance(host):
    members = metric(name="speed", datatype=10, double=3.0)
    definition = metric(name="Pump", template=members + field(5, 1))
    instance = metric(name="P1", alias=5, ms=MS, template=members)
    assert host("DBIRTH/edge/plc", definition, instance) == [Reading("P1/speed", T, 3.0)]
    assert host("DDATA/edge/plc", metric(alias=5, template=members))[0].tag == "P1/speed"


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress])
def test_compressed_payloads_open_up_to_the_size_limit(host, compress):
    mark = field(4, "SPBV1.0_COMPRESSED")
    assert host("DDATA/edge/plc", mark, field(5, compress(FLOW))) == [Reading("flow", T, 1.5)]
    with pytest.raises(DecodeError, match="larger than the limit"):
        host("DDATA/edge/plc", mark, field(5, compress(bytes(9 * 2**20), 1)))


def test_commands_and_host_states_are_no_readings_and_kafka_has_the_topic_in_the_key(host):
    assert host("DCMD/edge/plc", FLOW) == []
    assert host.decoder.decode(b'{"online": true}', "spBv1.0/STATE/scada", None, ARRIVAL) == []
    key = b"spBv1.0/site/DDATA/edge/plc"
    assert host.decoder.decode(FLOW, "bridge", key, ARRIVAL) == [Reading("flow", T, 1.5)]


def test_state_stays_bounded_however_many_nodes_come_and_go(monkeypatch):
    monkeypatch.setattr(census, "MAX_DEVICES", 3)
    host = Host(tag="{$topic.3}/{$name}")
    for number in range(50):
        host(f"NBIRTH/gone{number}", FLOW)
        host(f"NDEATH/gone{number}")
    for number in range(3):
        host(f"NBIRTH/live{number}", FLOW)
    with pytest.raises(DecodeError, match="limit"):
        host("NBIRTH/one-too-many", FLOW)
    assert len(host.decoder.state()) <= 6
    assert host("NDATA/live0", metric(alias=1, double=2.0))[0].tag == "live0/flow"


def test_the_encoder_names_every_tag_once_and_then_sends_aliases():
    encoder, decoder = SparkplugEncoder("site", "edge", ["flow", "level"]), Host().decoder
    scans = [[Reading("flow", T, 1.5)], [Reading("level", T + 1, 2.5, "bad")]]
    (birth_topic, birth), (data_topic, data) = map(encoder.encode, scans)
    assert (birth_topic, data_topic) == ("spBv1.0/site/NBIRTH/edge", "spBv1.0/site/NDATA/edge")
    assert b"level" in birth and b"level" not in data
    flow, level = decoder.decode(birth, birth_topic, None, ARRIVAL)
    assert (flow, level.quality) == (scans[0][0], "uncertain")
    assert decoder.decode(data, data_topic, None, ARRIVAL) == scans[1]
    encoder.rebirth()
    assert encoder.encode(scans[0]) == (birth_topic, birth)
