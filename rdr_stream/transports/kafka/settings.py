"""The [kafka] table of the settings."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rdr_stream.tomlfile import Duration
from rdr_stream.transports.security import Security


def check_topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise ValueError(f'{name!r:.60} is no Kafka name: use letters, digits, ".", "_" and "-"')
    return name


def _check_address(address: str) -> str:
    match = re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\])(?::(\d{1,5}))?", address)
    if not match or not 0 < int(match[1] or 9092) < 65536:
        # The value is not repeated: a URL may hold a password.
        raise ValueError('write a broker as host:port, such as "localhost:9092"')
    return address


def _split_commas(value: object) -> object:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


KafkaName = Annotated[str, AfterValidator(check_topic)]


class KafkaSettings(Security):
    brokers: Annotated[
        list[Annotated[str, AfterValidator(_check_address)]],
        Field(min_length=1, description="host:port, as a list or with commas between."),
        BeforeValidator(_split_commas, json_schema_input_type=list[str] | str),
    ]
    group: KafkaName = Field("rdr-stream", description="Workers of one group share the plants.")
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    start: Literal["earliest", "latest"] = Field(
        "earliest", description="Where the very first run begins to read."
    )
    session_timeout: Duration = Field(
        10.0, description="How long a dead worker's plants wait for another."
    )

    @property
    def state_topic(self) -> str:
        return f"{self.group}.state"

    @model_validator(mode="after")
    def _check_kafka(self) -> Self:
        if self.sasl and not self.password:
            raise ValueError("sasl needs username, and password or password_file; add them")
        if self.username and not self.sasl:
            raise ValueError('username needs sasl: "PLAIN", "SCRAM-SHA-256" or "SCRAM-SHA-512"')
        if not 0.5 <= self.session_timeout <= 300:
            raise ValueError('session_timeout must be between "500ms" and "5m"')
        return self
