"""TLS, passwords and access rules on a real Mosquitto."""

import subprocess
from contextlib import closing

import pytest

from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.mqtt.sink import MqttSink
from tests.support.certificates import self_signed
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_source import open_source, problem, read_through, subscribed
from tests.support.processes import wait_until

PASSWORD = "correct hörse"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    for name in ("broker", "client", "stranger"):
        self_signed(folder, name)
    command = ["mosquitto_passwd", "-c", "-b", folder / "passwords", "rdr", PASSWORD]
    subprocess.run(command, check=True)
    (folder / "rules").write_text("user rdr\ntopic readwrite in/#\n")
    return folder


@pytest.fixture(scope="module")
def settings(folder):
    config = [
        f"certfile {folder}/broker.pem",
        f"keyfile {folder}/broker.key",
        f"cafile {folder}/client.pem",
        "require_certificate true",
        "allow_anonymous false",
        f"password_file {folder}/passwords",
        f"acl_file {folder}/rules",
    ]

    def right_but_for(**changes):
        files = {"ca_file": "broker.pem", "cert_file": "client.pem", "key_file": "client.key"}
        right = {"tls": True, "username": "rdr", "password": PASSWORD} | files | changes
        return broker.settings(**right | {k: right[k] and folder / right[k] for k in files})

    with Mosquitto(folder, *config) as broker:
        yield right_but_for


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_in_and_out_with_tls_a_client_certificate_and_a_password(settings, tmp_path, protocol):
    right = settings(protocol=protocol, client_id=f"rdr-{protocol}")
    sent = [b"%d" % number * 20_000 for number in range(30)]
    with open_source(right, tmp_path, {"in/#": "rdr"}) as source, closing(MqttSink(right)) as sink:
        subscribed(source)
        sink.publish([Output("in", "a", payload) for payload in sent])
        assert [message.payload for message in read_through(source, sent[-1])] == sent


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"password": "wrong secret"}, "Check username and password"),
        ({"password": "wrong secret", "protocol": "3.1.1"}, "Check username and password"),
        ({"ca_file": "stranger.pem"}, "certificate verify failed"),
        ({"host": "localhost"}, "not valid for 'localhost'"),
        ({"cert_file": "stranger.pem", "key_file": "stranger.key"}, "cert_file"),
        ({"tls": False, "ca_file": None, "cert_file": None, "key_file": None}, "Check tls"),
    ],
)
def test_a_refusal_says_what_to_check_and_holds_no_secret(settings, tmp_path, changes, reason):
    with pytest.raises(BusError, match=reason) as caught:
        MqttSink(settings(**changes)).publish([])
    assert "wrong secret" not in str(caught.value) and PASSWORD not in str(caught.value)
    with open_source(settings(**changes), tmp_path, {"in/#": "rdr"}) as source:
        wait_until(lambda: reason in problem(source))


def test_a_result_that_the_access_rules_forbid_does_not_pass_for_delivered(settings):
    with pytest.raises(BusError, match="refused a message for 'out/a': Not authorized"):
        MqttSink(settings()).publish([Output("out", "a", b"1")])
