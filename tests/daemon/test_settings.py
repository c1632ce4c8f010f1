"""The settings file, the environment over it, and the pages that explain them."""

import re
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

from rdr_stream.daemon import settings as models
from rdr_stream.daemon.settings_file import load_settings, stray_variables
from rdr_stream.errors import InputError
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.mqtt.settings import MqttSettings

ROOT = Path(__file__).parents[2]
LEAST = 'plants = "p.toml"\n[[sources]]\ntopic = "in"\n[kafka]\nbrokers = "a:1"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, **environment):
        (tmp_path / "settings.toml").write_text(text)
        return load_settings(tmp_path / "settings.toml", environment)

    return load


def test_the_environment_overrides_and_adds(load, tmp_path):
    settings = load(
        LEAST,
        RDR_KAFKA__BROKERS="[::1]:9092, b:2",
        RDR_KAFKA__SESSION_TIMEOUT="1m",
        RDR_HTTP__PORT="0",
        RDR_SOURCES__1__TOPIC="first",
        RDR_SOURCES__2__TOPIC="second",
        RDR_PLANTS='["a", "b"]',
        RDR_STATE_FILE="state/s.db",
        RDR_TEST_KAFKA="x",
        PATH="/bin",
    )
    assert (settings.kafka.brokers, settings.kafka.session_timeout) == (["[::1]:9092", "b:2"], 60)
    assert settings.topics_on("kafka") == {0: "first", 1: "second"}
    assert (settings.http.port, settings.plants) == (0, ["a", "b"])
    assert settings.state_file == tmp_path / "state" / "s.db"


def test_variables_that_set_nothing_are_found():
    names = ["RDR_KAFKA_PASSWORD", "RDR_KAFKA__PASSWORD", "RDR_TEST_KAFKA", "HOME"]
    assert stray_variables(dict.fromkeys(names, "")) == ["RDR_KAFKA_PASSWORD"]


def test_a_secret_comes_from_a_file_or_the_environment_and_is_never_shown(load, tmp_path):
    (tmp_path / "secret").write_bytes(b"s3cret\r\n")
    text = LEAST + 'sasl = "PLAIN"\nusername = "u"\npassword_file = "secret"\n'
    settings = load(text)
    assert settings.kafka.password.get_secret_value() == "s3cret"
    assert "s3cret" not in repr(settings)
    assert load(text, RDR_KAFKA__PASSWORD="007").kafka.password.get_secret_value() == "007"


@pytest.mark.parametrize(
    ("text", "environment", "words"),
    [
        (LEAST + "grop = 'g'", {}, 'kafka.grop: unknown key; did you mean "group"?'),
        (LEAST, {"RDR_KAFKA__PASWORD": "s3cret"}, "with RDR_KAFKA__PASWORD: kafka.pasword: unk"),
        (LEAST, {"RDR_HTTP__PORT": "many"}, "http.port: must be"),
        (LEAST, {"RDR_HTTP__TOKEN": ""}, "token is empty"),
        (LEAST, {"RDR_SOURCES__5__TOPIC": "x"}, "use 1 to 2"),
        (LEAST, {"RDR_SOURCES__TOPIC": "x"}, "as RDR_SOURCES__1__TOPIC"),
        (LEAST, {"RDR_PLANTS__A": "x"}, "plants is not a table"),
        (LEAST, {"RDR_KAFKA__BROKERS": "kafka://u:s3cret@h"}, "write a broker as host:port"),
        (LEAST + "password = 's3cret'", {}, "a password needs a username"),
        (LEAST + "password = s3cret", {}, "not valid TOML"),
        (LEAST + "sasl = 'PLAIN'", {}, "sasl needs username"),
        (LEAST + "password_file = 'none'", {}, "password_file: cannot read"),
        (LEAST + "ca_file = 'none'", {}, "set tls = true"),
        (LEAST + "tls = true\nca_file = 'none'", {}, "is no readable PEM file"),
        (LEAST + "[mqtt]", {}, "sources[1]: say which bus is meant"),
        (LEAST + "[output]\nresults = 'in'", {}, 'output.results: "in" is also sources[1].topic'),
        (LEAST.replace('"in"', '"a/b"'), {}, "is no Kafka name"),
        (LEAST.partition("[kafka]")[0], {}, "no bus is set"),
        (LEAST + "password_file = '~nobody-here/x'", {}, "password_file: cannot read"),
        ("format = 2\nnews = 1\n" + LEAST, {}, "format: is 2, and this release reads up to 1"),
        ('name = "p"\n[sensors]', {}, "this is a plant file"),
    ],
)
def test_a_mistake_gets_one_clear_message(load, text, environment, words):
    with pytest.raises(InputError) as refusal:
        load(text, **environment)
    assert words in str(refusal.value)
    assert "s3cret" not in str(refusal.value)


def test_the_example_shows_the_true_defaults(load):
    text = (ROOT / "examples" / "settings.toml").read_text()
    spelt_out = re.sub(r"(?m)^# (\w+ = (?!.*# example).*)$", r"\1", text)
    assert len(tomllib.loads(spelt_out)["output"]) == 4
    assert load(spelt_out).model_dump() == load(text).model_dump()
    assert all((ROOT / "examples" / name).is_file() for name in load(text).plants)


def test_the_page_names_every_key_and_its_examples_load(load):
    page = "".join((ROOT / "docs" / name).read_text() for name in ("settings.md", "opcua.md"))
    tables = [each for each in vars(models).values() if isinstance(each, type)]
    for table in (KafkaSettings, MqttSettings, *tables):
        for key in table.model_fields if issubclass(table, BaseModel) else ():
            assert re.search(rf"`(\w+\.|\[+)?{key}\]*`|[`\n]{key} = ", page), key
    assert len([load(text) for text in re.findall(r"(?s)```toml\n(.*?)```", page)]) == 2
