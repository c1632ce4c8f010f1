"""When a Sparkplug edge node is asked for its BIRTH, and what limits the asking."""

import socket
import threading
from contextlib import contextmanager, suppress
from select import select

import pytest

from rdr_stream.formats.messages.decoders import make_decoder
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.transports.mqtt import rebirths
from rdr_stream.transports.mqtt.source import MqttSource, Subscription
from rdr_stream.transports.state_file import StateFile
from tests.support.gateways import ARRIVAL, field, metric
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_source import problem
from tests.support.processes import wait_until

NCMD = "spBv1.0/site/NCMD/edge"


def message(kind, seq):
    topic = f"spBv1.0/site/{kind}/edge{'/plc' * (kind[0] == 'D')}"
    return topic, metric(name="A", datatype=10, double=1.0) + field(3, seq)


class Host:
    """The rules alone, on a clock that the test moves."""

    def __init__(self, monkeypatch, topic_filter="spBv1.0/#"):
        self.now, self.rules = 0.0, rebirths.Rebirths([topic_filter])
        monkeypatch.setattr(rebirths, "time", self)

    def monotonic(self):
        return self.now

    time = monotonic

    def asks(self, *messages, after=1.0):
        for each in messages:
            self.rules.notice(*message(*each))
        early = self.rules.requests()
        self.now += after
        return [topic for topic, _ in early + self.rules.requests()]


@pytest.mark.parametrize(
    ("messages", "is_asked"),
    [
        ([("NBIRTH", 7), ("NDATA", 9)], True),
        ([("NBIRTH", 0), ("DDATA", 1)], True),
        ([("NBIRTH", 0), ("DBIRTH", 1), ("DDEATH", 2), ("DDATA", 3)], True),
        ([("NDATA", 5)], True),
        ([("NBIRTH", 254), ("DBIRTH", 255), ("DDATA", 0), ("NDATA", 1)], False),
        ([("NBIRTH", 0), ("NDATA", 2), ("NDATA", 1), ("NDATA", 3), ("NDATA", 3)], False),
        ([("NBIRTH", 0), ("NDATA", 1), ("NDEATH", 0), ("NBIRTH", 0), ("NDATA", 1)], False),
    ],
)
def test_a_rebirth_is_asked_for_after_a_loss_and_only_then(monkeypatch, messages, is_asked):
    assert Host(monkeypatch).asks(*messages) == [NCMD] * is_asked


def test_gaps_that_our_own_filter_makes_are_no_loss(monkeypatch):
    assert not Host(monkeypatch, "spBv1.0/site/+/edge").asks(("NBIRTH", 0), ("NDATA", 5))


def test_the_limit_outlives_connections_and_a_silent_node_is_told_of(monkeypatch, caplog):
    host = Host(monkeypatch)
    assert host.asks(("NDATA", 5), after=10) == [NCMD]
    assert host.rules.connection_lost() == ""
    assert host.asks(("NDATA", 6), after=40) == []
    assert host.asks(after=11) == [NCMD]
    assert f"did not answer before. Give this client the right to publish to {NCMD}" in caplog.text


def test_a_node_that_keeps_losing_messages_is_asked_ever_less_often(monkeypatch):
    host = Host(monkeypatch)
    asked = [n for n in range(250) if host.asks(("NBIRTH", 0), ("NDATA", 2))]
    assert asked == [0, 2, 6, 14, 30, 62, 122, 182, 242]


def test_behind_a_bridge_a_gap_is_logged_once(caplog):
    decoder = make_decoder(FormatSettings(format="sparkplug"))
    for each in (("NBIRTH", 6), ("NDATA", 7), ("NDATA", 9), ("NDATA", 11)):
        topic, payload = message(*each)
        assert decoder.decode(payload, "bridge", topic.encode(), ARRIVAL)
    assert [record.message.count("from 7 to 9") for record in caplog.records] == [1]


@contextmanager
def sparkplug_source(broker, folder, **changes):
    state = StateFile(folder / "state.db")
    subscription = Subscription(0, "spBv1.0/#", FormatSettings(format="sparkplug"))
    source = MqttSource(broker.settings(**changes), [subscription], state)
    try:
        wait_until(lambda: not problem(source))
        yield source
    finally:
        source.close()
        state.close()


def test_a_gap_on_a_real_broker(tmp_path):
    with Mosquitto(tmp_path) as broker, sparkplug_source(broker, tmp_path):  # noqa: SIM117
        with broker.listen(NCMD) as heard:
            broker.publish([message("NBIRTH", 6), message("NDATA", 7), message("NDATA", 9)])
            wait_until(lambda: heard)
    assert b"Node Control/Rebirth" in heard[0][1]


@contextmanager
def strict_front(port):
    """Stand before a broker, and hang up on a client that publishes a command, as HiveMQ does."""
    drops = []

    def relay(listener):
        with suppress(OSError):
            while True:
                with (
                    listener.accept()[0] as ours,
                    socket.create_connection(("127.0.0.1", port)) as to,
                ):
                    while data := (ready := select([ours, to], [], [])[0][0]).recv(2**16):
                        if ready is ours and b"/NCMD/" in data:
                            drops.append(data)
                            break
                        (to if ready is ours else ours).sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, args=(listener,), daemon=True).start()
        yield listener.getsockname()[1], drops


def test_a_broker_that_drops_us_for_asking_is_not_asked_again(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(rebirths, "_DROPPED_WITHIN", 60.0)
    with (
        Mosquitto(tmp_path) as broker,
        strict_front(broker.port) as (port, drops),
        sparkplug_source(broker, tmp_path, port=port) as source,
    ):
        broker.publish([message("NDATA", 1)])
        wait_until(lambda: f"the right to publish to {NCMD}" in caplog.text)
        for count, node in enumerate(("edge", "second", "third"), 2):
            broker.publish([(f"spBv1.0/site/NDATA/{node}", message("NDATA", 2)[1])])
            wait_until(lambda count=count: source._journal.end >= count)
    assert len(drops) == 1
