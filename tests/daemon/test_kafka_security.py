"""TLS and SASL. The test broker checks neither, so a gate in front of it does."""

import socket
import socketserver
import ssl
import struct
import threading
from contextlib import suppress

import pytest

from rdr_stream.transports.base import BusError
from rdr_stream.transports.kafka import client as kafka_client
from rdr_stream.transports.kafka.settings import KafkaSettings
from tests.support.certificates import self_signed
from tests.support.forked import ForkedDaemon
from tests.support.kafka import Kafka
from tests.support.site import PROMPT, Site, simulated, unbroken

API_VERSIONS, SASL_HANDSHAKE, SASL_AUTHENTICATE, AUTHENTICATION_FAILED = 18, 17, 36, 58


class Gate(socketserver.ThreadingTCPServer):
    """Demands a client certificate and a password, and gives its own port as the broker's."""

    daemon_threads = True

    def __init__(self, folder, broker_port):
        self.broker_port = broker_port
        self.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=folder / "client.pem")
        self.tls.verify_mode = ssl.CERT_REQUIRED
        self.tls.load_cert_chain(folder / "broker.pem", folder / "broker.key")
        super().__init__(("127.0.0.1", 0), None)

    def finish_request(self, request, _address):
        with (
            suppress(OSError, struct.error),
            self.tls.wrap_socket(request, server_side=True) as client,
            socket.create_connection(("127.0.0.1", self.broker_port)) as broker,
        ):
            self._relay(client.makefile("rwb"), broker.makefile("rwb"))

    def _relay(self, client, broker):
        ports = self.broker_port, self.server_address[1]
        behind, here = (b"127.0.0.1" + port.to_bytes(4) for port in ports)
        is_known = False
        while True:
            request = frame(client)
            key, version = struct.unpack_from(">hh", request, 4)
            if not is_known and key not in (API_VERSIONS, SASL_HANDSHAKE, SASL_AUTHENTICATE):
                return
            broker.write(request)
            broker.flush()
            answer = bytearray(frame(broker).replace(behind, here))
            if key == SASL_AUTHENTICATE:
                is_known = b"\0rdr\0s3cret" in request
                code = 0 if is_known else AUTHENTICATION_FAILED
                struct.pack_into(">h", answer, 8 + (version >= 2), code)
            client.write(answer)
            client.flush()


def frame(stream):
    head = stream.read(4)
    return head + stream.read(*struct.unpack(">i", head))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    for name in ("broker", "client"):
        self_signed(folder, name)
    with Kafka(folder, own=True) as kafka, Gate(folder, int(kafka.address.split(":")[1])) as gate:
        threading.Thread(target=gate.serve_forever, daemon=True).start()
        files = {"ca_file": "broker.pem", "cert_file": "client.pem", "key_file": "client.key"}
        keys = {"tls": "true", "sasl": "PLAIN", "username": "rdr", "password": "s3cret"}
        keys |= {key: str(folder / name) for key, name in files.items()}
        yield kafka, keys | {"brokers": f"127.0.0.1:{gate.server_address[1]}"}
        gate.shutdown()


def test_the_daemon_works_through_tls_and_sasl(guarded, tmp_path):
    kafka, keys = guarded
    site = Site(tmp_path, kafka, partitions=1)
    plant = site.add_header("h", PROMPT)
    scans, reader = simulated(plant, 10), kafka.reader(site.results)
    site.send(scans)
    env = {f"RDR_KAFKA__{key.upper()}": value for key, value in keys.items()}
    with ForkedDaemon(site.settings, env=env | {"RDR_LOG__LEVEL": "debug"}) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= 10)
    assert reader.poll() == unbroken(plant, scans)
    assert "s3cret" not in daemon.log


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"password": "wr0ng"}, "SaslAuthenticationFailed"),
        ({"ca_file": None}, "certificate verify"),
    ],
)
def test_a_refusal_names_its_cause(guarded, monkeypatch, change, words):
    # On a busy machine the broker may not get to refuse within the shorter time.
    for patience in (1000, 4000, 60_000):
        monkeypatch.setattr(kafka_client, "PATIENCE_MS", patience)
        with pytest.raises(BusError) as refusal:
            kafka_client.ensure_topics(KafkaSettings(**guarded[1] | change), {"any": {}})
        assert "wr0ng" not in str(refusal.value)
        if words in str(refusal.value):
            break
    refusal.match(words)
