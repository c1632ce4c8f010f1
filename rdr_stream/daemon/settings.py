"""The settings file's model. docs/settings.md explains each key."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.sections import Section, SettingsPath
from rdr_stream.tomlfile import Duration
from rdr_stream.transports.kafka.settings import KafkaSettings, check_topic
from rdr_stream.transports.mqtt import topics as mqtt_topics
from rdr_stream.transports.mqtt.settings import MqttSettings
from rdr_stream.transports.opcua.settings import NodeIdText, OpcUaServerSettings, OpcUaSettings, Url
from rdr_stream.transports.schema_registry import RegistrySettings
from rdr_stream.transports.security import read_secret

FORMAT = 1

Transport = Literal["kafka", "mqtt", "opcua"]

_WHICH_TRANSPORT = "Needed only when more than one bus is set."


class SourceSettings(FormatSettings):
    """A topic to read, and how its messages spell readings."""

    topic: str = Field(
        default="", description="A Kafka topic, an MQTT topic filter, or an OPC UA folder."
    )
    url: Url | None = Field(default=None, description="Another OPC UA server than opcua.url.")
    nodes: dict[str, NodeIdText] = Field(
        default={}, description="The OPC UA NodeId of each tag that is not a path in the folder."
    )
    transport: Transport | None = Field(default=None, description=_WHICH_TRANSPORT)
    plant: str | None = Field(default=None, description="The plant of readings that name none.")
    plants: list[str] | None = Field(
        default=None,
        min_length=1,
        description="The only plants with readings here. Workers without one skip the topic.",
    )
    keyed_by_plant: bool = Field(
        default=False,
        description="Each key is PLANT or begins with PLANT/. Workers decode only their own.",
    )

    @property
    def confined_to(self) -> list[str] | None:
        """The plants that can have readings here, or None if any can."""
        names_plants = self.format in ("rdr", "avro") or self.keyed_by_plant
        return self.plants or (None if names_plants or not self.plant else [self.plant])

    @model_validator(mode="after")
    def _check_plants(self) -> Self:
        if self.plant and self.plants and self.plant not in self.plants:
            raise ValueError(f'plant "{self.plant}" is not among plants; add it, or remove plant')
        if self.keyed_by_plant and self.format == "sparkplug":
            raise ValueError("Sparkplug needs every message of a node; remove keyed_by_plant")
        return self


class OutputSettings(Section):
    """The topics default to rdr.results on Kafka, rdr/results on MQTT, and so on."""

    transport: Transport | None = Field(default=None, description=_WHICH_TRANSPORT)
    results: str = "rdr.results"
    events: str = "rdr.events"
    dead_letters: str = "rdr.dead-letters"
    layout: Literal["scan", "flat"] = Field(
        default="scan", description="One message a scan, or one a variable."
    )
    format: Literal["json", "influx"] = Field(
        default="json", description="How results are written. Events and dead letters are JSON."
    )

    @property
    def topics(self) -> dict[str, str]:
        return {key: getattr(self, key) for key in ("results", "events", "dead_letters")}


class HttpSettings(Section):
    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=9464, ge=0, le=65535, description="0 takes any free port.")
    token: SecretStr | None = Field(default=None, description="Guards the live page and its API.")
    token_file: SettingsPath | None = None

    @model_validator(mode="after")
    def _read_token(self) -> Self:
        self.token, self.token_file = read_secret("token", self.token, self.token_file), None
        if self.token is not None and not self.token.get_secret_value():
            raise ValueError("token is empty; give it a value or remove it")
        return self


class MetricsSettings(Section):
    max_sensors: int = Field(
        default=0, ge=0, description="How many sensors get series of their own."
    )


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


class LoopSettings(Section):
    """What the run loop needs, whichever bus it is given."""

    sources: list[SourceSettings] = Field(min_length=1)
    max_ahead: Duration = Field(
        default=366 * 86400.0,
        description="Readings stamped further ahead of this machine are refused.",
    )
    output: OutputSettings = Field(default_factory=OutputSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)
    schema_registry: RegistrySettings | None = None

    @model_validator(mode="after")
    def _check_schemas(self) -> Self:
        for number, source in enumerate(self.sources, 1):
            if source.format == "avro" and not (source.schema_file or self.schema_registry):
                raise ValueError(
                    f"sources[{number}]: Avro cannot be read without its schema; "
                    "set schema_file, or add [schema_registry] with url"
                )
        return self


class Settings(LoopSettings):
    """The settings of `rdr-stream run`. After validation every `transport` is filled in.

    Only the output has none, if OPC UA is the only bus.
    """

    format: Literal[1] = 1
    plants: Annotated[
        list[str],
        Field(min_length=1, description="Plant files; * and ** match many."),
        BeforeValidator(_as_list, json_schema_input_type=list[str] | str),
    ]
    state_file: SettingsPath = Field(
        Path("rdr-stream.db"),
        validate_default=True,
        description="The SQLite file that holds the state when MQTT or OPC UA is in use.",
    )
    kafka: KafkaSettings | None = None
    mqtt: MqttSettings | None = None
    opcua: OpcUaSettings | None = None
    opcua_server: OpcUaServerSettings | None = None
    log: LogSettings = Field(default_factory=LogSettings)

    def topics_on(self, transport: Transport) -> dict[int, str]:
        """Return the topics of one transport's sources, by each source's place in the list."""
        return {n: s.topic for n, s in enumerate(self.sources) if s.transport == transport}

    @model_validator(mode="before")
    @classmethod
    def _whole_opcua_server(cls, table: object) -> object:
        return {"sources": [{}], **table} if isinstance(table, dict) and "opcua" in table else table

    @model_validator(mode="after")
    def _check_transports(self) -> Self:
        for number, source in enumerate(self.sources):
            named = source.transport or ("opcua" if source.url or source.nodes else None)
            source.transport = self._choose(named, f"sources[{number + 1}]", get_args(Transport))
            _check_source(source, f"sources[{number + 1}]")
        if self.output.transport == "opcua":
            raise ValueError("output: [opcua_server] serves the results; remove transport")
        if self.kafka or self.mqtt or self.output.transport:
            self.output.transport = self._choose(self.output.transport, "output", ("kafka", "mqtt"))
        if self.output.transport == "mqtt":
            for key in self.output.topics.keys() - self.output.model_fields_set:
                setattr(self.output, key, self.output.topics[key].replace(".", "/"))
        self._check_topics()
        return self

    def _choose(self, named: Transport | None, place: str, among: Sequence[Transport]) -> Transport:
        buses = [bus for bus in among if getattr(self, bus)]
        if named is not None and named not in buses:
            raise ValueError(f'{place}: transport is "{named}", but there is no [{named}] table')
        if named is None and len(buses) > 1:
            choices = " or ".join(f'"{bus}"' for bus in buses)
            raise ValueError(f"{place}: say which bus is meant: transport = {choices}")
        if not buses:
            raise ValueError(
                "no bus is set; add [kafka] with brokers, [mqtt] with host, or [opcua] with url"
            )
        return named or buses[0]

    def _check_topics(self) -> None:
        """Refuse a Kafka topic with two uses: the daemon would read what it wrote, or twice."""
        uses = {f"sources[{n + 1}].topic": topic for n, topic in self.topics_on("kafka").items()}
        for key, topic in self.output.topics.items():
            if self.output.transport == "kafka":
                uses[f"output.{key}"] = topic
            else:
                _check(mqtt_topics.check_topic, topic, f"output.{key}")
        filters = {f"sources[{n + 1}].topic": text for n, text in self.topics_on("mqtt").items()}
        for place, text in filters.items():
            _check(mqtt_topics.check_filter, text, place)
        own = self.output.topics if self.output.transport == "mqtt" else {}
        mqtt_topics.check_apart(filters, {f"output.{key}": topic for key, topic in own.items()})
        folders = [(self.sources[n].url, folder) for n, folder in self.topics_on("opcua").items()]
        if self.opcua and len({(url or self.opcua.url, at) for url, at in folders}) < len(folders):
            raise ValueError("sources: two have the same OPC UA server and topic; join them")
        taken = {self.kafka.state_topic: "the state topic"} if self.kafka else {}
        for place, topic in uses.items():
            _check(check_topic, topic, place)
            if taken.setdefault(topic, place) != place:
                raise ValueError(f'{place}: "{topic}" is also {taken[topic]}; choose another')


def _check_source(source: SourceSettings, place: str) -> None:
    if source.keyed_by_plant and source.transport != "kafka":
        raise ValueError(f"{place}: only Kafka has keys; remove keyed_by_plant")
    if source.transport != "opcua":
        if not source.topic:
            raise ValueError(f"{place}.topic: is missing. Add it")
        if source.url or source.nodes:
            raise ValueError(f'{place}: url and nodes are for transport = "opcua"; remove them')
        return
    if source.format == "opcua":
        source.format = "rdr"  # The transport has read the server's values already.
    unused = source.model_fields_set & FormatSettings.model_fields.keys() - {
        "format",
        "clock_ahead",
    }
    if unused or source.format != "rdr":
        key = min(unused, default="format")
        raise ValueError(f"{place}: {key} describes messages, and OPC UA sends none; remove it")


def _check(rule: Callable[[str], object], topic: str, place: str) -> None:
    try:
        rule(topic)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
