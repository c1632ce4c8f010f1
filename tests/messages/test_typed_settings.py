"""Settings as people type them load as clean ones do, or the message names the cause."""

import pytest

from rdr_stream.daemon.settings_file import doubts, load_settings
from rdr_stream.errors import InputError

CLEAN = """
plants = "p.toml"
[mqtt]
host = "broker"
port = 1884
[opcua]
url = "opc.tcp://plc:4840"
security_mode = "SignAndEncrypt"
security_policy = "Aes256_Sha256_RsaPss"
interval = "500ms"
[[sources]]
transport = "mqtt"
topic = "spBv1.0/#"
format = "sparkplug"
clock_ahead = { "FI-1.PV" = "-20s" }
[[sources]]
nodes = { B = "ns=2;s=B" }
"""


@pytest.fixture
def load(tmp_path):
    def load(old="", new="", encoding="utf-8", newline="\n"):
        assert old in CLEAN
        path = tmp_path / "settings.toml"
        path.write_text(CLEAN.replace(old, new, 1), encoding, newline=newline)
        return load_settings(path, {})

    return load


@pytest.mark.parametrize(
    "change",
    [
        ("", "", "utf-16", "\r\n"),
        ('"broker"', '" broker "'),
        ("opc.tcp://plc:4840", "OPC.TCP://plc"),
        ("SignAndEncrypt", "Sign & Encrypt"),
        ("Aes256_Sha256_RsaPss", "http://opcfoundation.org/UA/SecurityPolicy#Aes256Sha256RsaPss"),
        ('"-20s"', '"− 20 s"'),
        ('"-20s"', "-20"),
        ("nodes =", 'format = "opcua"\nnodes ='),
    ],
)
def test_the_same_settings(load, change):
    assert load(*change).model_dump() == load().model_dump()
    assert not list(doubts(load(*change)))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1884", "true", "mqtt.port: must be a whole number, but is true"),
        ('"500ms"', "500", 'give its unit: "500ms" or "500s"'),
        ("interval", 'pki = "C:\\temp\\new"\ninterval', "put the path in single quotes"),
        ("opc.tcp://", "", 'opcua.url: it is not written like "opc.tcp://'),
        ("plc:4840", "me:s3cret@plc", "give that as username and password"),
        ('"FI-1.PV"', "FI-1.PV", "put a tag that has dots in quotes"),
        ("ns=2;s=B", "NS2|String|B", "is no NodeId such as"),
        ("nodes =", 'time_zone = "CET"\nnodes =', "time_zone describes messages"),
        ('topic = "spBv1.0/#"', "", "sources[1].topic: is missing"),
        ('"sparkplug"', '"avro"', "set schema_file, or add [schema_registry]"),
        ('"sparkplug"', '"avro"\nschema_file = "none.avsc"', "schema_file: cannot read"),
        ("interval", 'cert_file = "a"\nkey_file = "b"\ninterval', "cannot use"),
        ("[mqtt]", '[output]\ntransport = "opcua"\n[mqtt]', "[opcua_server] serves the results"),
    ],
)
def test_a_mistake_is_named(load, old, new, words):
    with pytest.raises(InputError) as refusal:
        load(old, new)
    assert words in str(refusal.value) and "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("topic", "words"),
    [
        ("spBv1.0/*", "no wildcard"),
        (" spBv1.0/#", "a space"),
        ("spBv1.0/+/DDATA/#", "no Sparkplug"),
    ],
)
def test_a_filter_that_would_stay_silent_is_doubted(load, topic, words):
    (doubt,) = doubts(load("spBv1.0/#", topic))
    assert words in doubt
