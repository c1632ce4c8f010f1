"""The whole daemon on MQTT, beside a bare paho loop that only receives and calls json.loads.

Both take the same SMN scans from Mosquitto at QoS 1: once as one reading a message, and once as one
scan a message. The loop finds them waiting in its session, and the daemon gets them as fast as paho
can publish. It also journals, reconciles with diagnosis on, commits and publishes, and its results
must equal the engine's. Each takes the best of three turns by its own CPU time, without its start;
the broker's time and waits for the disk are not counted.
"""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from paho.mqtt import client as paho

from benchmarks.harness import Figure, show
from rdr_sim.benchmarks import find_plant, plant_path
from rdr_stream.formats.messages.encoders import encode_reading, encode_readings
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Daemon
from tests.support.site import simulated, unbroken

_WARM_UP, _TURNS = 100, 3
_CPU = "process_cpu_seconds_total"

Messages = list[tuple[str, bytes]]


def run() -> Iterator[Figure]:
    plant = find_plant("smn")
    for form, count in (("a reading", 1500), ("a scan", 6000)):
        scans = simulated(plant, _WARM_UP + count)
        warm_up, backlog = (_messages(part, form) for part in (scans[:_WARM_UP], scans[_WARM_UP:]))
        expected, turns = unbroken(plant, scans), []
        for _ in range(_TURNS):
            with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
                seconds = _daemon(Path(folder), broker, warm_up, backlog, expected)
                turns.append((seconds, _bare_loop(broker, backlog)))
        ours, bare = map(min, zip(*turns, strict=True))
        readings = count * len(plant.sensors)
        detail = f"{readings / ours:,.0f} against {readings / bare:,.0f} readings a second"
        detail += "; by turn " + ", ".join(f"{theirs / own:.2f}" for own, theirs in turns)
        yield Figure(
            f"MQTT daemon over a bare paho loop, {form} a message",
            bare / ours,
            at_least=0.5,
            detail=detail,
        )


def _messages(scans: list, form: str) -> Messages:
    if form == "a scan":
        return [("in", encode_readings(scan)) for scan in scans]
    return [("in", encode_reading(reading)) for scan in scans for reading in scan]


def _daemon(
    folder: Path, broker: Mosquitto, warm_up: Messages, backlog: Messages, expected: list[bytes]
) -> float:
    settings = folder / "settings.toml"
    settings.write_text(
        f"plants = '{plant_path('smn')}'\nmqtt.port = {broker.port}\nsources = [{{topic = 'in'}}]"
    )
    with broker.listen("rdr/results/#") as heard, Daemon(settings) as daemon:
        daemon.wait_ready()
        broker.publish(warm_up)
        daemon.wait_for(lambda: len(heard) >= _WARM_UP)
        before = daemon.metric(_CPU)
        broker.publish(backlog)
        daemon.wait_for(lambda: len(heard) >= len(expected))
        seconds = daemon.metric(_CPU) - before
    assert [payload for _, payload in heard] == expected
    return seconds


def _bare_loop(broker: Mosquitto, backlog: Messages) -> float:
    parsed: list[object] = []
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, "bare", clean_session=False)
    client.on_message = lambda _client, _data, message: parsed.append(
        len(json.loads(message.payload))
    )
    client.on_subscribe = lambda *_: client.disconnect()
    client.connect("127.0.0.1", broker.port)
    client.subscribe("in", 1)
    client.loop_forever()
    broker.publish(backlog)
    client.reconnect()
    started = time.thread_time()
    while len(parsed) < len(backlog):
        assert client.loop() == paho.MQTT_ERR_SUCCESS
    return time.thread_time() - started


if __name__ == "__main__":
    show(run())
