"""How to reach an MQTT broker."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from rdr_stream.transports.security import Security

_Version = Literal["5", "3.1.1"]


class MqttSettings(Security):
    host: str = Field("127.0.0.1", min_length=1, description="The broker's name or address.")
    port: int | None = Field(None, ge=1, le=65535, description="1883, or 8883 with TLS.")
    client_id: str = Field(
        "rdr-stream",
        min_length=1,
        max_length=200,
        description="Names the session that the broker keeps. Each daemon needs its own.",
    )
    protocol: Annotated[
        _Version, BeforeValidator(str, json_schema_input_type=_Version | Literal[5])
    ] = Field("5", description="The MQTT version.")
    request_rebirth: bool = Field(
        True, description="Ask a Sparkplug edge node for its BIRTH when we may have missed it."
    )

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)

    @field_validator("host")
    @classmethod
    def _check_host(cls, host: str) -> str:
        if "/" in host or host.count(":") == 1:
            raise ValueError("give only a name or an address here, and set port and tls apart")
        return host.strip()
