"""The MQTT transport against a real Mosquitto."""

import socket
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from rdr_stream.transports import journal
from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.mqtt import connection as mqtt_connection
from rdr_stream.transports.mqtt import source as mqtt_source
from rdr_stream.transports.mqtt.receiver import Receiver
from rdr_stream.transports.mqtt.settings import MqttSettings
from rdr_stream.transports.mqtt.sink import MqttSink
from rdr_stream.transports.mqtt.source import LOG
from tests.support.gateways import field, metric
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_source import open_source, problem, read_through, subscribed
from tests.support.processes import wait_until

both_protocols = pytest.mark.parametrize("protocol", ["5", "3.1.1"])
IN = {"in/#": "rdr"}


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def payloads(messages):
    return [message.payload for message in messages]


def numbered(count):
    return [b"%d" % number for number in range(count)]


@both_protocols
def test_far_more_than_a_window_arrives_with_no_commit_and_can_be_read_again(
    broker, tmp_path, protocol
):
    settings, sent = broker.settings(protocol=protocol), numbered(500)
    with open_source(settings, tmp_path, IN) as source:
        subscribed(source)
    with closing(MqttSink(settings)) as sink:
        sink.publish([Output("in", "a", payload) for payload in sent])
    with open_source(settings, tmp_path, IN) as source:
        first = read_through(source, sent[-1])
        source.release({LOG: 200, "other:0": 400}, {LOG: 300})
    assert payloads(first) == sent
    with open_source(settings, tmp_path, IN) as source:
        assert read_through(source, sent[-1], 200) == first[200:]
        assert source.read({LOG: 150}, 0)[0].lost == 50
        source.release({LOG: 500}, {LOG: 500})
    with open_source(settings, tmp_path, IN) as source:
        broker.publish([("in/a", b"next")])
        assert [message.offset for message in read_through(source, b"next")] == [500]


def test_a_stop_in_mid_flow_has_nothing_delivered_twice(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt_connection, "_LINGER", 60.0)
    monkeypatch.setattr(mqtt_source, "_STOP_WAIT", 60.0)
    sent = numbered(1500)
    with ThreadPoolExecutor(1) as thread, open_source(broker.settings(), tmp_path, IN) as source:
        subscribed(source)
        thread.submit(broker.publish, [("in/a", payload) for payload in sent])
        read_through(source, sent[300])
    with open_source(broker.settings(), tmp_path, IN) as source:
        assert payloads(read_through(source, sent[-1])) == sent


@both_protocols
def test_a_message_that_could_not_be_stored_is_not_acknowledged(
    broker, tmp_path, monkeypatch, protocol
):
    def disk_full(journal, _arrivals):
        with journal._state.transaction():
            raise sqlite3.OperationalError("database or disk is full")

    with open_source(broker.settings(protocol=protocol), tmp_path, IN) as source:
        subscribed(source)
        with monkeypatch.context() as patch:
            patch.setattr(journal.Journal, "append", disk_full)
            broker.publish([("in/a", b"kept")])
            wait_until(lambda: "disk is full" in problem(source))
        assert payloads(read_through(source, b"kept")) == [b"kept"]


@both_protocols
def test_it_subscribes_again_when_a_restarted_broker_has_lost_the_session(
    broker, tmp_path, caplog, protocol
):
    with open_source(broker.settings(protocol=protocol), tmp_path, IN) as source:
        subscribed(source)
        broker.stop(forget=True)
        wait_until(lambda: problem(source))
        broker.start()
        subscribed(source)
        broker.publish([("in/a", b"after")])
        assert payloads(read_through(source, b"after")) == [b"after"]
    assert "lost our session" in caplog.text


def test_a_broker_that_hangs_does_not_pass_for_a_silent_plant(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt_connection, "KEEPALIVE", 1)
    with open_source(broker.settings(), tmp_path, IN) as source:
        subscribed(source)
        with broker.frozen():
            wait_until(lambda: "stopped answering" in problem(source))
        broker.publish([("in/a", b"after")])
        assert payloads(read_through(source, b"after")) == [b"after"]


def test_a_merged_source_waits_for_the_queue_at_the_broker(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt_source, "_QUEUE_WINDOW", 0.05)
    queue, receive = [[("in/a", b"1", 0.0)] * 300] * 4, Receiver.receive

    def slowly(receiver, timeout):
        if not queue:
            return receive(receiver, timeout)
        receiver._journal.append(queue.pop())
        return time.sleep(0.05)

    monkeypatch.setattr(Receiver, "receive", slowly)
    with open_source(broker.settings(), tmp_path, IN, is_merged=True) as source:
        subscribed(source)
        assert source.ends() == {LOG: 1200}


def test_a_full_journal_leaves_messages_with_the_broker(broker, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(journal, "MAX_JOURNAL_BYTES", 1000)
    with open_source(broker.settings(), tmp_path, IN) as source:
        subscribed(source)
        broker.publish([("in/a", bytes(1000))])
        wait_until(lambda: "journal is full" in caplog.text)
        broker.publish([("in/a", b"waited")])
        assert source.ends() == {LOG: 1}
        source.release({LOG: 1}, {LOG: 1})
        assert payloads(read_through(source, b"waited", 1)) == [b"waited"]


def test_wildcards_pick_the_source_and_our_own_output_does_not_come_back(broker, tmp_path):
    formats = {"a/+/flow": "number", "b/#": "rdr"}
    with open_source(broker.settings(), tmp_path, formats, ["b/results"]) as source:
        subscribed(source)
        topics = ["a/1/flow", "a/1/level", "b/results", "b/results/smn", "b/x/y"]
        broker.publish((topic, topic.encode()) for topic in topics)
        messages = read_through(source, b"b/x/y")
    assert [(m.source, m.topic) for m in messages] == [(0, "a/1/flow"), (1, "b/x/y")]


def test_a_filter_taken_out_of_the_settings_leaves_the_session(tmp_path):
    with Mosquitto(tmp_path, "log_type unsubscribe") as broker:
        for formats in (IN | {"old/#": "rdr"}, IN):
            with open_source(broker.settings(), tmp_path, formats) as source:
                subscribed(source)
        wait_until(lambda: "old/#" in broker.log)
        assert "in/#" not in broker.log


@both_protocols
def test_a_retained_value_counts_only_if_it_carries_its_own_time(broker, tmp_path, protocol):
    broker.publish([("bare/F1", b"1.5"), ("in/F1", b"dated")], retain=True)
    formats = {"bare/#": "number"} | IN
    with open_source(broker.settings(protocol=protocol), tmp_path, formats) as source:
        subscribed(source)
        broker.publish([("bare/F1", b""), ("bare/F1", b"2.5")], retain=True)
        assert payloads(read_through(source, b"2.5")) == [b"dated", b"2.5"]


@pytest.mark.parametrize("allowed", [True, False])
def test_an_edge_node_whose_birth_we_missed_is_asked_once_for_another(broker, tmp_path, allowed):
    settings = broker.settings(request_rebirth=allowed)
    with (
        broker.listen("spBv1.0/g/NCMD/#") as commands,
        open_source(settings, tmp_path, {"spBv1.0/#": "sparkplug"}) as source,
    ):
        subscribed(source)
        levels = ["NBIRTH/known", "NDATA/known", "DDATA/missed/plc", "NDATA/missed"]
        broker.publish((f"spBv1.0/g/{each}", each.encode()) for each in levels)
        read_through(source, b"NDATA/missed")
        source.close()
        wait_until(lambda: "rdr-stream disconnected" in broker.log or commands)
        broker.publish([("spBv1.0/g/NCMD/end", b"end")])
        wait_until(lambda: ("spBv1.0/g/NCMD/end", b"end") in commands)
    assert [topic for topic, _ in commands[:-1]] == ["spBv1.0/g/NCMD/missed"] * allowed
    rebirth = metric(name="Node Control/Rebirth", datatype=11, extra=field(14, 1))
    assert all(payload.endswith(rebirth) for _, payload in commands[:-1])


def test_names_are_made_safe_for_topics(broker):
    with broker.listen("out/#") as heard, closing(MqttSink(broker.settings())) as sink:
        sink.publish([Output("out", "Kühler #2/C4+\n5%", b"1"), Output("out", None, b"2")])
        wait_until(lambda: len(heard) == 2)
    assert heard == [("out/Kühler %232/C4%2B%0A5%25", b"1"), ("out", b"2")]


def test_a_broker_that_never_answers_is_not_waited_for_without_end(monkeypatch):
    monkeypatch.setattr(mqtt_connection, "PATIENCE", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        sink = MqttSink(MqttSettings(port=mute.getsockname()[1]))
        with pytest.raises(BusError, match="no answer"):
            sink.publish([Output("out", None, b"1")])
