"""Packets beside paho's, and what Mosquitto never sends, from a scripted broker."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.mqtt.connection import Connection
from rdr_stream.transports.mqtt.packets import Dialect, take_whole
from rdr_stream.transports.mqtt.settings import MqttSettings
from rdr_stream.transports.mqtt.sink import MqttSink
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_source import open_source, read_through, subscribed
from tests.support.processes import wait_until

WELCOME = b"\x20\3\0\0\0"
SIZES = [1, 120, 121, 122, 123, 16_376, 16_377, 16_378, 16_379, 2**21 + 1]
"""Around those at which a packet's length takes one more byte."""


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_messages_of_any_size_pass_between_paho_and_us_with_any_properties_and_qos(
    tmp_path, protocol
):
    sent = [bytes([n]) * size for n, size in enumerate(SIZES)]
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("site", "x" * 300)
    with (
        Mosquitto(tmp_path) as broker,
        broker.listen("o") as heard,
        open_source(broker.settings(protocol=protocol), tmp_path, {"ü": "rdr"}) as source,
        closing(MqttSink(broker.settings(protocol=protocol))) as sink,
    ):
        subscribed(source)
        sink.publish([Output("o", None, payload) for payload in sent])
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        client.connect("127.0.0.1", broker.port)
        for n, payload in enumerate(sent):
            message = client.publish("ü", payload, n % 3, properties=properties if n % 2 else None)
            while not message.is_published():
                client.loop()
        messages = read_through(source, sent[-1])
        client.disconnect()
        assert [(each.topic, each.payload) for each in messages] == [("ü", each) for each in sent]
        wait_until(lambda: len(heard) == len(sent))
    assert [payload for _, payload in heard] == sent


def test_a_stream_may_be_cut_anywhere():
    dialect = Dialect(MqttSettings())
    sent = [bytes(size) for size in (0, 200, 3)]
    whole = b"".join(dialect.publish("t", payload, 7) for payload in sent)
    for cut in range(len(whole)):
        stream = bytearray(whole[:cut])
        packets = take_whole(stream)
        stream += whole[cut:]
        packets += take_whole(stream)
        assert [dialect.read_delivery(*each).payload for each in packets] == sent and not stream


@contextmanager
def scripted(answer):
    """Yield a connection to a server that says this, and the future of all that it then hears."""

    def serve():
        with server.accept()[0] as line:
            line.recv(1000)
            line.sendall(answer)
            return b"".join(iter(lambda: line.recv(1000), b""))

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as thread:
        heard = thread.submit(serve)
        with closing(Connection(MqttSettings(port=server.getsockname()[1]), "c", False)) as ours:
            yield ours, heard


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        (b"\x20\2\0\1", 'Unsupported protocol version. Set protocol = "3.1.1"'),
        (b"\x20\3\0\xf7\0", "refused the connection: reason code 247"),
        (WELCOME + b"\xe0\1\x8e", "ended the connection: Session taken over"),
        (b"HTTP/1.1 400 Bad Request\r\n" + bytes(100), "not MQTT"),
        (b"\x20\4\0\0\1\x7f", "not MQTT"),
        (WELCOME + b"\x32\3\0\x09t", "not MQTT"),
        (WELCOME + b"\x30\xff\xff\xff\xff\1", "not MQTT"),
    ],
)
def test_a_refusal_or_a_malformed_answer_is_named(answer, told):
    with scripted(answer) as (connection, _), pytest.raises(BusError, match=told):
        connection.open()
        connection.wait(lambda: False)


def test_a_delivery_at_qos_2_is_completed():
    taken = []
    with scripted(WELCOME + b"\x34\7\0\1t\0\5\0x" + b"\x62\2\0\4") as (connection, heard):
        connection.on_delivery = taken.append
        connection.open()
    assert taken == [("t", b"x", False, b"\x50\2\0\5")]
    assert heard.result() == b"\x70\2\0\4" + b"\xe0\0"
