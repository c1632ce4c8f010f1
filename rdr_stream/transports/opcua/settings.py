"""How to reach an OPC UA server, and how to be one."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from rdr_stream.sections import Section, SettingsPath
from rdr_stream.tomlfile import Duration
from rdr_stream.transports.security import read_secret

Mode = Literal["None", "Sign", "SignAndEncrypt"]
Policy = Literal["Aes256_Sha256_RsaPss", "Aes128_Sha256_RsaOaep", "Basic256Sha256"]
"""The strongest first. The older policies are broken, and the standard has withdrawn them."""

NODE_ID = re.compile(
    r"(?:ns=(?P<index>[0-9]{1,5});|nsu=(?P<uri>[^;]+);)?"
    r"(?P<name>i=[0-9]{1,10}|s=.+|g=[0-9a-fA-F-]{36}|b=[\w+/=]+)"
)
_PORT = 4840


def _check_url(url: str) -> str:
    parts = urlsplit(url := url.strip())
    if "@" in parts.netloc:
        raise ValueError("it holds a user; give that as username and password")
    try:
        port = parts.port
    except ValueError:
        port = 0
    if parts.scheme != "opc.tcp" or not parts.hostname or port == 0:
        raise ValueError(f'it is not written like "opc.tcp://plc-1:{_PORT}"')
    address = parts.netloc if port else f"{parts.netloc.rstrip(':')}:{_PORT}"
    return f"opc.tcp://{address}{parts.path}"


def _check_node_id(text: str) -> str:
    if not NODE_ID.fullmatch(text := text.strip()):
        raise ValueError(f'{text!r:.80} is no NodeId such as "ns=2;s=FT101" or "ns=3;i=1005"')
    return text


def _as_spelled_in(choices: object) -> BeforeValidator:
    """Every maker's dialog spells these names its own way: Sign & Encrypt, Aes256Sha256RsaPss."""

    def letters(text: object) -> str:
        return re.sub(r"and|[\W_]", "", str(text).rpartition("#")[2].lower())

    known = {letters(choice): choice for choice in get_args(choices)}
    return BeforeValidator(lambda given: known.get(letters(given), given))


Url = Annotated[str, AfterValidator(_check_url)]
NodeIdText = Annotated[str, AfterValidator(_check_node_id)]


class Identity(Section):
    """Who we are to the other side, and whom we trust."""

    security_mode: Annotated[Mode, _as_spelled_in(Mode)] = "SignAndEncrypt"
    pki: SettingsPath = Field(
        Path("pki"),
        validate_default=True,
        description="A folder of certificates, in own/, trusted/ and rejected/.",
    )
    cert_file: SettingsPath | None = Field(None, description="In place of one made in pki/own.")
    key_file: SettingsPath | None = None
    key_password: SecretStr | None = None
    key_password_file: SettingsPath | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: SettingsPath | None = None

    @model_validator(mode="after")
    def _check_identity(self) -> Self:
        if find_spec("asyncua") is None:
            raise ValueError("OPC UA needs an extra: pip install 'rdr-stream[opcua]'")
        self.password = read_secret("password", self.password, self.password_file)
        self.key_password = read_secret("key_password", self.key_password, self.key_password_file)
        self.password_file = self.key_password_file = None
        if self.password and not self.username:
            raise ValueError("a password needs a username; add one")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("cert_file and key_file go together; set both or neither")
        if self.cert_file:
            from rdr_stream.transports.opcua.trust import Pki

            Pki(self).own()
        return self


class OpcUaSettings(Identity):
    url: Url = Field(description="The server, as in opc.tcp://plc-1:4840.")
    security_policy: Annotated[Policy, _as_spelled_in(Policy)] | None = Field(
        None, description="By default the strongest that the server offers."
    )
    interval: Duration = Field(1.0, gt=0, description="How often the server samples and sends.")

    @field_validator("interval", mode="before")
    @classmethod
    def _needs_unit(cls, given: object) -> object:
        """Other clients take milliseconds here, and our bare numbers are seconds."""
        if str(given).isdecimal() and int(str(given)) >= 50:
            raise ValueError(f'give its unit: "{given}ms" or "{given}s"')
        return given

    @model_validator(mode="before")
    @classmethod
    def _no_policy_is_no_security(cls, table: object) -> object:
        if isinstance(table, dict) and str(table.get("security_policy", "")).lower() == "none":
            return {"security_mode": "None", **table, "security_policy": None}
        return table

    @model_validator(mode="after")
    def _check_policy(self) -> Self:
        if self.security_policy and self.security_mode == "None":
            raise ValueError('security_policy has no use with security_mode = "None"; remove one')
        return self


class OpcUaServerSettings(Identity):
    url: Url = Field(f"opc.tcp://127.0.0.1:{_PORT}", description="Where the daemon listens.")

    @model_validator(mode="after")
    def _check_user(self) -> Self:
        if self.username and not self.password:
            raise ValueError("username needs a password; add one")
        if self.username and self.security_mode == "None":
            raise ValueError('with security_mode = "None" the password would travel as plain text')
        return self
