"""No bytes make a decoder raise anything but its own error, or hang."""

import json
import random

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import DecodeError, make_decoder
from rdr_stream.formats.messages.encoders import dead_letter
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.times import LATEST
from tests.support.gateways import ARRIVAL, GATEWAYS, dumps, field, metric

SCAN = [Reading("F1", 1.76e9, 1.5), Reading("F2", 1.76e9, -2.0, "bad")]
SPARKPLUG_TOPICS = [
    f"spBv1.0/site/{kind}/edge{'/plc' * (kind[0] == 'D')}"
    for kind in ("NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "DDEATH")
]
ODD_VALUES = [
    *(None, True, 0, -1, 10**30, 10**400, 1e308, float("nan"), float("inf")),
    *("", "\ud800", "٣", "²", "0x", "9" * 400, "0001-01-01T00:00+23:59", "ua-keepalive"),
    *([], [[]], [None], {}, {"Code": []}, {"Value": {"Body": {}}}, {"Messages": {"Payload": 1}}),
]

JSON_FORMATS = [n for n, (write, _) in GATEWAYS.items() if write(SCAN, True)[0][1][:1] in b"{1"]

quick = settings(max_examples=60)


def new_decoder(name):
    return make_decoder(FormatSettings(format=name, **GATEWAYS[name][1]))


def check(decoder, payload, topic, key=None):
    """Decode, and see that whatever comes out is fit to be pushed, stored or published."""
    try:
        readings = decoder.decode(payload, topic, key, ARRIVAL)
    except DecodeError as error:
        readings = error.readings
        assert 0 < len(error.reason) < 400
        assert json.loads(dead_letter(error.reason, topic, key, payload, ARRIVAL))["reason"]
    for reading in readings:
        assert type(reading.value) is float and 0 <= reading.time < LATEST
    assert len(msgspec.json.decode(msgspec.json.encode(readings))) == len(readings)
    decoder.restore(json.loads(json.dumps(decoder.state(), allow_nan=False)))


@pytest.mark.parametrize("name", GATEWAYS)
@quick
@given(st.binary(), st.sampled_from(SPARKPLUG_TOPICS) | st.text(), st.none() | st.binary())
def test_any_bytes(name, payload, topic, key):
    check(new_decoder(name), payload, topic, key)


@pytest.mark.parametrize("name", GATEWAYS)
def test_real_messages_with_bytes_changed_cut_and_repeated(name):
    draw, decoder = random.Random(name), new_decoder(name)
    write = GATEWAYS[name][0]
    messages = write(SCAN, True) + write(SCAN, False)
    for _ in range(1500):
        topic, payload = draw.choice(messages)
        for _ in range(draw.randrange(3)):
            start, end = draw.randrange(len(payload) + 1), draw.randrange(len(payload) + 1)
            cut = start + 1 if draw.random() < 0.7 else end
            payload = payload[:start] + draw.randbytes(draw.randrange(2)) + payload[cut:]
        check(decoder, payload, draw.choice(SPARKPLUG_TOPICS) if name == "sparkplug" else topic)


def with_one_part_replaced(document):
    yield from ODD_VALUES
    if isinstance(document, dict):
        for key, child in document.items():
            yield {name: part for name, part in document.items() if name != key}
            yield from (document | {key: other} for other in with_one_part_replaced(child))
    elif isinstance(document, list):
        for place, child in enumerate(document):
            for other in with_one_part_replaced(child):
                yield [*document[:place], other, *document[place + 1 :]]


@pytest.mark.parametrize("name", JSON_FORMATS)
def test_real_messages_with_each_part_replaced_by_each_odd_value(name):
    topic, payload = GATEWAYS[name][0](SCAN, True)[0]
    decoder = new_decoder(name)
    for document in with_one_part_replaced(json.loads(payload)):
        check(decoder, dumps(document), topic)


numbers = st.sampled_from([0, 1, 3, 500, 1_760_000_000_000, 7_258_118_399_999, 2**64 - 1])
metrics = st.fixed_dictionaries(
    {},
    optional={
        "name": st.sampled_from([b"a", b"bdSeq", b"\xff", b"n" * 2000]),
        **dict.fromkeys(["alias", "ms", "datatype", "historical", "long", "quality"], numbers),
        "template": st.just(metric(name="m", alias=1, double=1.0)),
    },
).map(lambda parts: metric(**parts))


@quick
@given(
    st.lists(st.tuples(st.sampled_from(SPARKPLUG_TOPICS), numbers, st.lists(metrics, max_size=3)))
)
def test_any_run_of_sparkplug_messages(messages):
    decoder = new_decoder("sparkplug")
    for topic, sent, parts in messages:
        check(decoder, field(1, sent) + b"".join(parts), topic)


@pytest.mark.parametrize("name", ["rdr", "opcua", "kepware"])
@pytest.mark.parametrize("unit", [b"[", b'{"a":', b'"\\', b"9", b'["]",', b"[\x00"])
def test_a_megabyte_that_would_be_slow_or_deep_for_a_naive_parser(name, unit):
    with pytest.raises(DecodeError):
        new_decoder(name).decode(b"[" * 30 + b"[]," * 40 + unit * 200_000, "in", None, ARRIVAL)


def test_templates_nested_without_end():
    payload = b""
    for _ in range(2000):
        payload = metric(name="a", template=payload)
    with pytest.raises(DecodeError, match="not a Sparkplug B payload"):
        new_decoder("sparkplug").decode(payload, SPARKPLUG_TOPICS[0], None, ARRIVAL)
