"""Messages to results: every format gives the same, and other pipelines' known faults do not occur.

The last known fault, not subscribing again after a broker restart, is in tests/mqtt.
"""

import random

import msgspec
import pytest

from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream import Reconciler
from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import make_decoder
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.plant.load import compile_plant
from tests.support.gateways import GATEWAYS, metric, through_gateway

T = 1_760_000_000
TRUTH = {"F1": 100.0, "F2": 60.0, "F3": 40.0}
DATED = ["rdr", "kepware", "telegraf", "opcua", "sparkplug"]


def header(stale_after="30s", **changes):
    sensors = {tag: {"sigma": 1} | changes.get(tag, {}) for tag in TRUTH}
    nodes = {"header": {"in": ["F1"], "out": ["F2", "F3"]}}
    scan = {"period": "1s", "grace": "1s", "stale_after": stale_after}
    return compile_plant({"name": "header", "scan": scan, "sensors": sensors, "nodes": nodes})


def steady(count):
    noise = random.Random(1)
    return [
        [Reading(tag, T + second, flow + noise.gauss(0, 1)) for tag, flow in TRUTH.items()]
        for second in range(count)
    ]


def reconcile(plant, readings):
    reconciler = Reconciler(plant)
    results = [result for reading in readings for result in reconciler.push(reading)]
    return results + reconciler.flush(), reconciler.counts


def lines(results):
    return [result.to_json() for result in results]


@pytest.mark.parametrize("name", GATEWAYS)
def test_every_format_gives_the_same_results(name):
    plant = find_plant("smn")
    faults = [
        {"kind": "bias", "sensor": "F8", "sigmas": 6, "start": 15},
        {"kind": "bad", "sensor": "F3", "start": 20, "end": 30},
    ]
    scenario = {"scans": 60, "noise": {"k": 10}, "faults": faults}
    scans = [readings for readings, _ in simulate(plant, scenario, 5, start=T)]
    expected, counts = reconcile(plant, [reading for scan in scans for reading in scan])
    assert counts["bad_quality"] == 10 and any(result.outliers for result in expected)
    assert lines(reconcile(plant, through_gateway(name, scans))[0]) == lines(expected)


@pytest.mark.parametrize("name", DATED)
@pytest.mark.parametrize("ahead", [3600, 10 * 365 * 86400])
def test_one_timestamp_far_in_the_future_makes_nothing_late(name, ahead):
    scans = steady(40)
    expected, _ = reconcile(header(), through_gateway(name, scans))
    scans.insert(15, [Reading("F2", T + ahead, 60.0)])
    results, counts = reconcile(header(), through_gateway(name, scans))
    assert lines(results) == lines(expected)
    assert (counts["future"], counts["late"]) == (1, 0)


@pytest.mark.parametrize("name", DATED)
@pytest.mark.parametrize("keeps_its_time", [False, True])
def test_a_bad_reading_that_carries_the_last_good_value_is_not_used(name, keeps_its_time):
    scans = steady(30)
    last_good = scans[14][2]
    for scan in scans[15:]:
        time = last_good.time if keeps_its_time else scan[2].time
        scan[2] = Reading("F3", time, last_good.value, "bad")
    last = reconcile(header(), through_gateway(name, scans))[0][-1]
    assert (last.status, last.sensors["F3"].state) == ("degraded", "bad")
    flows = last.variables
    assert flows["F3"].class_ == "observable"
    assert flows["F3"].value == pytest.approx(flows["F1"].value - flows["F2"].value)


@pytest.mark.parametrize("name", DATED)
def test_heartbeats_that_repeat_the_source_time_do_not_keep_a_sensor_alive(name):
    scans = steady(60)
    silent = [scan if second < 15 else scan[:2] for second, scan in enumerate(scans)]
    beating = [scan if len(scan) == 3 else [*scan, scans[14][2]] for scan in silent]
    results, counts = reconcile(header(), through_gateway(name, beating))
    assert lines(results) == lines(reconcile(header(), through_gateway(name, silent))[0])
    assert results[-1].sensors["F3"].state == "stale"
    assert counts["duplicate"] == 45


@pytest.mark.parametrize("name", ["kepware", "number"])
def test_a_cached_value_with_fresh_times_is_named_frozen_when_the_plant_moves(name):
    scans = steady(100)
    for second, scan in enumerate(scans[30:]):
        scan[0] = msgspec.structs.replace(scan[0], value=scan[0].value + 0.3 * second)
        scan[2] = msgspec.structs.replace(scan[2], value=scans[29][2].value)
    last = reconcile(header(), through_gateway(name, scans))[0][-1]
    assert [(fault.kind, fault.suspects) for fault in last.faults] == [("frozen", ["F3"])]
    assert last.variables["F3"].value == pytest.approx(40 + 0.3 * 69, abs=4)


@pytest.mark.parametrize("name", ["kepware", "sparkplug"])
def test_a_tag_that_reports_by_exception_holds_for_a_quarter_of_an_hour(name):
    plant = header(F3={"by_exception": True, "stale_after": "15m"})
    scans = [scan if second == 0 else scan[:2] for second, scan in enumerate(steady(910))]
    results, _ = reconcile(plant, through_gateway(name, scans))
    assert {result.sensors["F3"].measured for result in results[:890]} == {scans[0][2].value}
    assert not any(result.faults for result in results)
    # A sigma is a meter's whole error, so three of 1 on one balance leave a variance of 2 / 3.
    assert results[889].variables["F3"].sigma == pytest.approx((2 / 3) ** 0.5, rel=0.1)
    assert results[-1].sensors["F3"].state == "stale"


def test_a_sparkplug_death_takes_its_sensor_out_at_once_and_a_birth_brings_it_back():
    decoder = make_decoder(FormatSettings(format="sparkplug"))
    birth = metric(name="F3", alias=1, ms=T * 1000, datatype=10, double=40.0)
    news = {
        0: ("NBIRTH", birth),
        10: ("NDEATH", b""),
        20: ("NBIRTH", birth + metric(name="bdSeq", ms=(T + 20) * 1000, long=1)),
    }
    readings = []
    for second, scan in enumerate(steady(30)):
        readings += scan[:2]
        if second in news:
            kind, payload = news[second]
            readings += decoder.decode(payload, f"spBv1.0/g/{kind}/n", None, 2 * T + second)
    results, _ = reconcile(header(F3={"by_exception": True}), readings)
    states = [result.sensors["F3"].state for result in results]
    assert states == ["ok"] * 10 + ["stale"] * 10 + ["ok"] * 10
