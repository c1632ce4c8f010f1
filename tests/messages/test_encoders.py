import base64
import json
import math

from rdr_stream import Reconciler
from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages import encoders
from rdr_stream.plant.load import compile_plant
from tests.support.gateways import decode

T = 1_760_000_000
ISO = "2025-10-09T08:53:20Z"


def test_a_flat_result_is_one_message_a_variable():
    plant = {
        "name": "pipe",
        "variables": {"C": {}, "D": {}},
        "sensors": {"A": {"sigma": 1}, "B": {"sigma": 1}},
        "nodes": {"joint": {"in": ["A"], "out": ["B"]}, "tee": {"in": ["B"], "out": ["C", "D"]}},
        "estimator": {"method": "ls", "horizon": 1},
    }
    reconciler = Reconciler(compile_plant(plant))
    pushed = reconciler.push(Reading("A", T, 10)) + reconciler.push(Reading("B", T, 11))
    (result,) = pushed + reconciler.flush()
    assert encoders.result_messages(result, flat=False) == [(None, result.to_json())]
    flat = {name: json.loads(data) for name, data in encoders.result_messages(result, flat=True)}
    scan = {"format": 1, "plant": "pipe", "seq": 0, "time": ISO, "status": result.status}
    assert set(flat) == set("ABCD")
    assert math.isclose(flat["A"].pop("value"), 10.5)
    assert math.isclose(flat["A"].pop("sigma"), math.sqrt(0.5))
    assert flat["A"] == scan | {"variable": "A", "class": "redundant"}
    unknown = {"variable": "C", "value": None, "sigma": None, "class": "unobservable"}
    assert flat["C"] == scan | unknown


def test_a_dead_letter_keeps_text_as_text():
    assert json.loads(encoders.dead_letter("why", "in", b"k", "größe".encode(), T)) == {
        "format": 1,
        "reason": "why",
        "topic": "in",
        "key": "k",
        "received": ISO,
        "size": 7,
        "encoding": "utf-8",
        "payload": "größe",
    }


def test_a_dead_letter_keeps_the_start_of_large_binary_data():
    payload = bytes(range(256)) * 10_000
    letter = json.loads(encoders.dead_letter("why", "in", None, payload, T))
    assert (letter["size"], letter["encoding"]) == (len(payload), "base64")
    assert base64.b64decode(letter["payload"]) == payload[:16384]


def test_readings_come_back_as_they_were_written():
    readings = [Reading("a", T + 0.000123, 0.1 + 0.2), Reading("ü", T, -math.inf, "bad", "p")]
    assert decode(encoders.encode_readings(readings)) == readings
    assert decode(encoders.encode_reading(readings[0])) == readings[:1]


def test_the_largest_dead_letter_fits_a_broker_limit_of_128_kib():
    assert len(encoders.dead_letter("no", "t" * 1000, bytes(10**6), bytes(10**6), 0.0)) < 128 * 1024
