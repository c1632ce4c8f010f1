"""Inputs from the field, from bytes on a bus to the results, the log, the page and the probes."""

import json
import math
import random
import time
from contextlib import contextmanager
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from rdr_stream.daemon.jobs import troubles
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import format_time, parse_time
from rdr_stream.transports.base import Message
from rdr_stream.web import api
from tests.support.gateways import dumps
from tests.support.loop import UnevenBus, running
from tests.support.processes import wait_until

T = 1_772_352_000
FLOWS = {"A": 100.0, "B": 60.0, "C": 40.0}


def header(period="1s", more=(), **changes):
    sensors = {tag: {"sigma": 1} | changes.get(tag, {}) for tag in FLOWS}
    nodes = {"header": {"in": ["A"], "out": ["B", "C"]}}
    table = {"name": "header", "scan": {"period": period}, "sensors": sensors, "nodes": nodes}
    return compile_plant(table | dict(more))


def stream(seconds=200, change=lambda second, reading: [reading]):
    """Return a reading a tag and second, each replaced by what `change` makes of it."""
    noise = random.Random(1)
    return [
        changed
        for second in range(seconds)
        for tag, flow in FLOWS.items()
        for changed in change(
            second, {"tag": tag, "time": T + second, "value": flow + noise.gauss(0, 0.5)}
        )
    ]


class Site:
    def __init__(self, run, bus):
        self.run, self.bus = run, bus

    @property
    def results(self):
        return {round(parse_time(r["time"]) - T): r for r in map(json.loads, self.bus.published())}

    def states(self, tag, first, last):
        results = self.results
        return {results[second]["sensors"][tag]["state"] for second in range(first, last)}

    def count(self, outcome):
        return self.run.metric("rdr_readings_total", plant="header", outcome=outcome)

    def summary(self):
        return api.answer(self.run.worker.board, ["plants"], {})["plants"][0]

    def refusal(self, cause):
        """Wait until the page and the metrics both tell of this cause."""

        def shown():
            return next((each for each in self.summary()["refused"] if each.cause == cause), None)

        self.run.wait_for(shown)
        tag = next(iter(shown().readings))
        labels = {"plant": "header", "tag": tag, "cause": cause}
        self.run.wait_for(lambda: self.run.metric("rdr_sensor_refused_readings", **labels))
        return shown()


@contextmanager
def site(plant, messages, until=190, recovery=None, **source):
    bus = UnevenBus()
    bus.send(("in", dumps(message)) for message in messages)
    with running(bus, [plant], {"sources": [{"topic": "in", **source}]}) as run:
        if recovery:
            run.worker.watches.recovery = recovery
        here = Site(run, bus)
        if until is not None:
            run.wait_for(lambda: (made := bus.published()) and _second(made[-1]) >= until)
        yield here
    assert not bus.published("rdr.dead-letters")


def _second(payload):
    return parse_time(json.loads(payload)["time"]) - T


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr(troubles, "LOOK_EVERY", 0.05)


def test_all_stamps_an_hour_ahead_once():
    readings = stream(200, lambda s, r: [r | {"time": r["time"] + 3600 * (s == 50)}])
    with site(header(), readings) as daemon:
        assert daemon.refusal("future").readings == dict.fromkeys(FLOWS, 1)
        assert (daemon.count("future"), daemon.count("late")) == (3, 0)
        assert set(range(190)) - daemon.results.keys() == {50}


def fast_clock_on_a_ramp(second, reading):
    ramp, lead = 0.4 * second * (reading["tag"] != "C"), 20 * (reading["tag"] == "A")
    return [reading | {"value": reading["value"] + ramp, "time": reading["time"] + lead}]


def test_a_fast_clock_is_named_and_the_setting_that_it_offers_corrects_it(caplog):
    with site(header(), stream(200, fast_clock_on_a_ramp)) as daemon:
        assert not any(result["faults"] for result in daemon.results.values())
        told = daemon.refusal("clock_ahead")
        assert '"A" come from a clock that is 20 s fast' in told.text
        assert 'clock_ahead = { "A" = "20s" }' in told.remedy
        daemon.run.wait_for(lambda: told.remedy in caplog.text)
    with site(header(), stream(200, fast_clock_on_a_ramp), clock_ahead={"A": "20s"}) as daemon:
        assert not any(result["faults"] for result in daemon.results.values())
        assert daemon.results[180]["sensors"]["A"]["measured"] == pytest.approx(172, abs=2)
        assert not daemon.summary()["refused"]


def test_both_autumn_hours_are_used():
    first = round(parse_time("2026-10-24T23:30Z"))

    def local(minute, reading):
        moment = datetime.fromtimestamp(first + 60 * minute, ZoneInfo("Europe/Berlin"))
        return [reading | {"time": f"{moment:%Y-%m-%d %H:%M:%S}"}]

    until = first + 60 * 190 - T
    with site(header("1m"), stream(200, local), until, time_zone="Europe/Berlin") as daemon:
        assert set(range(first - T, until, 60)) <= daemon.results.keys()
        assert daemon.count("late") == daemon.count("duplicate") == 0


def test_a_stuck_stamp_is_named_and_its_old_value_does_not_stand():
    def stuck(second, reading):
        rise = 0.2 * max(second - 50, 0) * (reading["tag"] != "C")
        stamp = T + min(second, 50) if reading["tag"] == "A" else reading["time"]
        return [reading | {"time": stamp, "value": reading["value"] + rise}]

    with site(header(), stream(200, stuck)) as daemon:
        assert list(daemon.refusal("stuck_stamp").readings) == ["A"]
        assert daemon.count("duplicate") == 0
        assert daemon.results[180]["variables"]["A"]["value"] == pytest.approx(126, abs=2)


def test_a_current_value_under_the_time_of_its_last_change():
    def held(second, reading):
        if reading["tag"] != "A":
            return [reading]
        return [reading | {"time": T - 7200, "value": 100.2}] * (second % 30 == 0)

    plant = header(A={"by_exception": True, "stale_after": "45s"})
    with site(plant, stream(200, held)) as daemon:
        assert daemon.states("A", 31, 190) == {"ok"}
        assert daemon.results[180]["sensors"]["A"]["measured"] == 100.2
        assert not daemon.summary()["refused"]


def test_four_samples_a_second_with_their_fraction_in_a_second_field():
    def four(second, r):
        stamps = ({"seconds": r["time"], "nanos": n * 250_000_000} for n in range(4))
        return [{"alias": r["tag"], "v": r["value"], "ts": stamp} for stamp in stamps]

    paths = {"tag": "alias", "value": "v", "time": "ts.seconds", "time_fraction": "ts.nanos"}
    with site(header(), stream(40, four), 30, format="json", **paths) as daemon:
        daemon.run.wait_for(lambda: daemon.count("accepted") == 480)


def test_a_late_backlog_is_told_with_the_command_that_recovers_it(caplog):
    stored = []

    def forwarded(second, reading):
        if reading["tag"] != "A" or not 60 <= second <= 480:
            return [reading]
        stored.append(reading)
        return stored if second == 480 else []

    command = "rdr-stream reconcile header.toml --settings s.toml"
    with site(header(), stream(500, forwarded), 490, lambda plant: command) as daemon:
        late = daemon.count("late")
        span = f"--from {format_time(T + 60)} --to {format_time(T + 60 + late)} -o recovered.csv"
        daemon.run.wait_for(lambda: daemon.refusal("late").command == f"{command} {span}")
        daemon.run.wait_for(lambda: f"{command} {span}" in caplog.text)
        assert late > 400 and daemon.states("A", 482, 490) == {"ok"}


def test_nan_from_a_sensor_that_reports_by_exception():
    def nan(second, reading):
        if reading["tag"] != "A" or second < 50:
            return [reading]
        return [reading | {"value": math.nan}] * (second == 50)

    with site(header(A={"by_exception": True, "stale_after": "1h"}), stream(200, nan)) as daemon:
        assert daemon.states("A", 50, 190) == {"bad"}
        assert daemon.refusal("not_a_number").readings == {"A": 1}


@pytest.mark.parametrize(
    ("value", "keys", "cause"),
    [
        (65535, {"range": [0, 400]}, "out_of_range"),
        (65535, {}, "sentinel"),
        (-9999, {}, "sentinel"),
    ],
)
def test_numbers_that_stand_for_no_value(value, keys, cause):
    readings = stream(70, lambda second, r: [r | {"value": value} if second >= 50 else r])
    with site(header(**dict.fromkeys(FLOWS, keys)), readings, 60) as daemon:
        assert all(daemon.states(tag, 50, 60) == {"bad"} for tag in FLOWS)
        assert daemon.refusal(cause).sensors == 3


def errors_map(second):
    values, errors = ({"B": 60, "C": 40}, {"A": 3002}) if second >= 20 else (FLOWS, {})
    return {"timestamp": 1000 * (T + second), "values": values, "errors": errors}


def status_variant(second):
    status = {"A": {"Type": 19, "Body": 2150891520}} if second >= 20 else {}
    return {"Timestamp": format_time(T + second), "Payload": FLOWS | status}


MAP = {"format": "json", "tag": "$name", "time": "timestamp", "value": "values.*"}


@pytest.mark.parametrize(
    ("write", "source"),
    [(errors_map, MAP | {"errors": "errors"}), (status_variant, {"format": "opcua"})],
)
def test_an_error_or_a_status_takes_the_sensor_out_at_once(write, source):
    with site(header(), map(write, range(40)), 30, **source) as daemon:
        assert (daemon.states("A", 0, 20), daemon.states("A", 20, 30)) == ({"ok"}, {"bad"})


def test_a_counter_that_wraps():
    def counter(second, reading):
        count = (999_999 + second / 60) % 1e6
        return [reading | {"value": count} if reading["tag"] == "B" else reading]

    meter = {"variable": "B", "unit": "m3", "totaliser": True, "rollover": 1e6}
    variables = {"variables": {tag: {"unit": "m3/h"} for tag in FLOWS}}
    with site(header(more=variables, B=meter), stream(100, counter), 90) as daemon:
        flows = [daemon.results[second]["variables"]["B"]["value"] for second in range(20, 90)]
        assert flows == pytest.approx([60] * 70, abs=1)


def test_a_signal_in_words():
    def pump(second, reading):
        word = {"tag": "P-1.RUN", "time": T + second, "value": "ON" if second < 20 else "OFF"}
        if reading["tag"] != "A":
            return [reading]
        return [word, reading | {"value": reading["value"] - 40 * (second >= 20)}]

    more = {"signals": {"pump": {"tag": "P-1.RUN"}}, "variables": {"C": {"zero_when": "not pump"}}}
    with site(header(more=more), stream(50, pump), 40) as daemon:
        flows = [daemon.results[second]["variables"]["C"]["value"] for second in range(40)]
        assert flows[:20] == pytest.approx([40] * 20, abs=2) and flows[20:] == [0] * 20


def test_a_plant_that_gets_readings_and_publishes_nothing_is_not_ready(monkeypatch, caplog):
    monkeypatch.setattr(troubles, "PATIENCE", 0.0)
    plant = header(more={"scan": {"period": "100ms", "grace": "100ms"}})
    with site(plant, [], None) as daemon:

        def is_ready_after(prefix):
            now = time.time()
            readings = ({"tag": prefix + tag, "time": now, "value": v} for tag, v in FLOWS.items())
            daemon.bus.send(("in", dumps(reading)) for reading in readings)
            return daemon.run.worker.is_ready()

        daemon.run.wait_for(daemon.run.worker.is_ready)
        wait_until(lambda: not is_ready_after("site/") and daemon.summary()["stall"])
        assert "Check the source's tag setting" in caplog.text
        wait_until(
            lambda: (
                not is_ready_after("site/")
                and daemon.run.metric("rdr_plant_stalled", plant="header")
            )
        )
        wait_until(lambda: is_ready_after("") and daemon.bus.published())


def test_a_fast_clock_is_seen_though_it_has_a_partition_to_itself():
    bus = UnevenBus(3)
    for reading in stream(200, fast_clock_on_a_ramp):
        log = bus.logs[f"in:{'ABC'.index(reading['tag'])}"]
        received = reading["time"] - 20 * (reading["tag"] == "A") + 0.05
        log.append(Message(len(log), "in", None, dumps(reading), received, 0))
    with running(bus, [header()]) as run:
        daemon = Site(run, bus)
        run.wait_for(lambda: len(bus.published()) > 190)
        assert not any(result["faults"] for result in daemon.results.values())
        assert "20 s fast" in daemon.refusal("clock_ahead").text
