"""TLS, SASL and access rights, on a broker that enforces them."""

import subprocess
from contextlib import closing

import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from rdr_stream.daemon import worker
from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.sink import KafkaSink
from tests.support.certificates import self_signed
from tests.support.forked import ForkedDaemon
from tests.support.kafka import Cluster, Kafka
from tests.support.programs import need
from tests.support.site import PROMPT, Site, simulated, unbroken

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The tests' own clients come in by the plain listener, where nobody is checked."""
    folder = tmp_path_factory.mktemp("guarded")
    for name in ("broker", "client", "stranger"):
        self_signed(folder, name)
    key = [need("openssl"), "pkcs8", "-topk8", "-nocrypt", "-in", folder / "broker.key"]
    (folder / "both.pem").write_bytes(
        subprocess.check_output(key) + (folder / "broker.pem").read_bytes()
    )
    security = "org.apache.kafka.common.security"
    plain = f'{security}.plain.PlainLoginModule required user_rdr="s3cret";'
    scram = f"{security}.scram.ScramLoginModule required;"
    config = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "both.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "client.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(MECHANISMS),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:CN=client",
    }
    for name, login in zip(MECHANISMS, (plain, scram, scram), strict=True):
        config[f"listener.name.sasl.{name.lower()}.sasl.jaas.config"] = login
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL"}
    with Kafka(folder, own=Cluster(folder, 1, config, listeners)) as kafka:
        with kafka.admin() as admin:
            for kind in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
                admin.alter_user_scram_credentials(
                    [UserScramCredentialUpsertion("rdr", kind, "s3cret")]
                )
        kafka.folder = folder
        yield kafka


def keys_for(kafka, way):
    """Return the [kafka] settings of a way to get in."""
    listener = "SASL" if way in MECHANISMS else way
    keys = {"brokers": f"127.0.0.1:{kafka.cluster.ports[listener]}", "tls": "true"}
    files = {"ca_file": "broker.pem"}
    if way == "MUTUAL":
        files |= {"cert_file": "client.pem", "key_file": "client.key"}
    if way in MECHANISMS:
        keys |= {"sasl": way, "username": "rdr", "password": "s3cret"}
    return keys | {key: str(kafka.folder / name) for key, name in files.items()}


def rights_of(site):
    """The table in docs/settings.md, each right under the words by which it is missed."""
    topic, group, state = ResourceType.TOPIC, site.group, f"{site.group}.state"
    read, write = ACLOperation.READ, ACLOperation.WRITE
    return {
        f'Read on the topic "{site.readings}"': (read, topic, site.readings),
        f'Write on the topic "{site.results}"': (write, topic, site.results),
        f'Write on the topic "{site.events}"': (write, topic, site.events),
        f'Write on the topic "{site.dead_letters}"': (write, topic, site.dead_letters),
        f'Read on the topic "{state}"': (read, topic, state),
        f'Write on the topic "{state}"': (write, topic, state),
        f'Create on the topic "{state}"': (ACLOperation.CREATE, topic, state),
        f'Read on the group "{group}"': (read, ResourceType.GROUP, group),
        f'Read on the group "{group}.': (read, ResourceType.GROUP, f"{group}."),
        f'Write on the transactional id "{group}.': (
            write,
            ResourceType.TRANSACTIONAL_ID,
            f"{group}.",
        ),
    }


def grant(kafka, rights):
    kinds = ACLResourcePatternType
    acls = [
        ACL(
            "User:rdr",
            "*",
            operation,
            ACLPermissionType.ALLOW,
            ResourcePattern(kind, name, kinds.PREFIXED if name.endswith(".") else kinds.LITERAL),
        )
        for operation, kind, name in rights
    ]
    with kafka.admin() as admin:
        assert not admin.create_acls(acls)["failed"]


def start(site, way):
    env = {f"RDR_KAFKA__{key.upper()}": value for key, value in keys_for(site.kafka, way).items()}
    return ForkedDaemon(site.settings, env=env | {"RDR_LOG__LEVEL": "debug"}, prepare=hurry)


def hurry():
    worker._LONGEST_RETRY = 0.2


@pytest.mark.parametrize("way", ["TLS", "MUTUAL", *MECHANISMS])
def test_the_daemon_works_with_each_way_in_and_just_the_listed_rights(guarded, tmp_path, way):
    site = Site(tmp_path, guarded, partitions=1)
    plant = site.add_header("h", PROMPT)
    scans, reader = simulated(plant, 10), guarded.reader(site.results)
    grant(guarded, rights_of(site).values())
    site.send(scans)
    with start(site, way) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= 10)
        assert daemon.stop() == 0
    assert reader.poll() == unbroken(plant, scans)
    assert "s3cret" not in daemon.log


def test_each_missing_right_is_named_until_the_daemon_runs(guarded, tmp_path):
    """The user starts with no right, and is given only what the daemon asks for."""
    site = Site(tmp_path, guarded, partitions=1)
    plant = site.add_header("h", PROMPT)
    scans, reader, missing = simulated(plant, 10), guarded.reader(site.results), rights_of(site)
    site.send(scans)
    with start(site, "PLAIN") as daemon:

        def asked_for():
            log = daemon.log.replace("right Read and Write on", "right Write on")
            return next((words for words in missing if f"lacks the right {words}" in log), None)

        while missing:
            grant(guarded, [missing.pop(daemon.wait_for(asked_for, 60))])
        daemon.wait_for(lambda: len(reader.poll()) >= 10)
    assert reader.poll() == unbroken(plant, scans)


@pytest.mark.parametrize(
    ("way", "change", "words"),
    [
        ("PLAIN", {"password": "wr0ng"}, "the login was refused"),
        ("SCRAM-SHA-512", {"password": "wr0ng"}, "the login was refused"),
        ("TLS", {"ca_file": None}, "certificate verify"),
        ("TLS", {"tls": False, "ca_file": None}, "Check .* tls"),
        ("MUTUAL", {"cert_file": None, "key_file": None}, "Check .* tls"),
    ],
)
def test_a_refusal_names_its_cause(guarded, way, change, words):
    settings = KafkaSettings(**keys_for(guarded, way) | change)
    with closing(KafkaSink(settings, ["any"])) as sink, pytest.raises(BusError, match=words) as no:
        sink.publish([Output("any", None, b"")])
    assert "wr0ng" not in str(no.value)
