import base64
import json
import math

from rdr_stream import Reconciler
from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages import encoders
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import parse_time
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


def day_with_a_kpi():
    plant = {
        "name": "pipe",
        "variables": {"F": {"unit": "t/h"}, "C": {}, "D": {}},
        "sensors": {"FI 1,a=b": {"variable": "F", "sigma": 1}},
        "equations": {"tee": "F = C + D"},
        "kpis": {"twice": {"equation": "2 * F"}},
        "periods": {"minute": {"every": "1m"}},
    }
    reconciler = Reconciler(compile_plant(plant))
    readings = [Reading("FI 1,a=b", T - T % 60 + 10.0 * n, 120 + n % 2 * 1e-3) for n in range(20)]
    return [result for r in readings for result in reconciler.push(r) if result.totals][-1]


def test_kpis_and_totals_are_flat_messages_too():
    result = day_with_a_kpi()
    flat = {name: json.loads(data) for name, data in encoders.result_messages(result, flat=True)}
    assert (flat["twice"]["class"], round(flat["twice"]["value"])) == ("kpi", 240)
    total = flat["totals/minute/variables/F"]
    assert (round(total["value"], 3), total["unit"], total["end"]) == (2, "t", result.totals[0].end)


def test_results_in_line_protocol_are_read_back_whole():
    result = day_with_a_kpi()
    ((key, lines),) = encoders.result_messages(result, False, "influx")
    scan, *rest = lines.splitlines()
    stamp = round(parse_time(result.time)) * 10**9
    assert key is None and scan.startswith(b"rdr_scan,plant=pipe status=")
    assert scan.endswith(b" %d" % stamp) and b"seq=%di" % result.seq in scan

    def read(measurement, tag):
        chosen = b"\n".join(line for line in rest if line.startswith(measurement))
        return {
            r.tag: r.value for r in decode(chosen, format="influx", tag=f"{{tags.{tag}}} {{$name}}")
        }

    values = read(b"rdr_variable", "variable")
    assert values["F value"] == result.variables["F"].value and "C value" not in values
    assert values["twice sigma"] == result.kpis["twice"].sigma
    assert read(b"rdr_sensor", "tag")["FI 1,a=b measured"] == result.sensors["FI 1,a=b"].measured
    assert round(read(b"rdr_total", "name")["F value"], 3) == 2
    assert all(text in lines for _, text in encoders.result_messages(result, True, "influx"))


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
