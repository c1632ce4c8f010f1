"""How to reach an MQTT broker."""

from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, SecretStr, model_validator


class MqttSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    host: str = Field("127.0.0.1", min_length=1, description="The broker's name or address.")
    port: int | None = Field(None, ge=1, le=65535, description="1883, or 8883 with TLS.")
    client_id: str = Field(
        "rdr-stream",
        min_length=1,
        max_length=200,
        description="Names the session that the broker keeps. Each daemon needs its own.",
    )
    protocol: Literal["5", "3.1.1"] = Field("5", description="The MQTT version.")
    username: str | None = None
    password: SecretStr | None = None
    tls: bool = Field(False, description="Encrypt. Naming any of the files below implies it.")
    ca_file: Path | None = Field(None, description="Who to trust, in place of the system's list.")
    cert_file: Path | None = Field(None, description="The client's own certificate.")
    key_file: Path | None = Field(None, description="Its key, unless cert_file holds it.")
    request_rebirth: bool = Field(
        True, description="Ask a Sparkplug edge node for its BIRTH when we may have missed it."
    )

    @property
    def uses_tls(self) -> bool:
        return self.tls or self.ca_file is not None or self.cert_file is not None

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.uses_tls else 1883)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "/" in self.host or self.host.count(":") == 1:
            raise ValueError("host takes only a name or an address; set port and tls apart")
        if self.password is not None and self.username is None:
            raise ValueError("a password needs a username")
        if self.key_file is not None and self.cert_file is None:
            raise ValueError("key_file needs cert_file")
        return self
