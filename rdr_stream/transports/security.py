"""The settings that every bus shares: TLS, a user name, and secrets that stay out of logs."""

import ssl
from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, model_validator

from rdr_stream.sections import Section, SettingsPath


def read_secret(name: str, value: SecretStr | None, file: Path | None) -> SecretStr | None:
    """Return the secret given as `name` or as `name`_file."""
    if file is None:
        return value
    if value is not None:
        raise ValueError(f"both {name} and {name}_file are set; remove one")
    try:
        text = file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ValueError(f"{name}_file: cannot read {file}: {error.strerror}") from None
    except UnicodeError:
        raise ValueError(f"{name}_file: {file} is not UTF-8 text; save it as UTF-8") from None
    if not text:
        raise ValueError(f"{name}_file: {file} is empty; put the {name} in it")
    return SecretStr(text)


class Security(Section):
    """After validation `password` and `key_password` hold the secrets, wherever they came from."""

    tls: bool = Field(False, description="Encrypt, and check the broker's certificate and name.")
    ca_file: SettingsPath | None = Field(None, description="PEM; by default the system's CAs.")
    cert_file: SettingsPath | None = Field(None, description="PEM client certificate.")
    key_file: SettingsPath | None = Field(None, description="PEM key, unless cert_file holds it.")
    key_password: SecretStr | None = None
    key_password_file: SettingsPath | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: SettingsPath | None = None

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        self.password = read_secret("password", self.password, self.password_file)
        self.key_password = read_secret("key_password", self.key_password, self.key_password_file)
        self.password_file = self.key_password_file = None
        if self.password and not self.username:
            raise ValueError("a password needs a username; add one")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file; add it")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("certificates are named but tls is off; set tls = true")
        self.ssl_context()
        return self

    def ssl_context(self) -> ssl.SSLContext | None:
        """Return None without TLS. The files are read anew, so renewed ones take effect."""
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise ValueError(f"ca_file: {self.ca_file} is no readable PEM file: {error}") from None
        if self.cert_file:
            # With no password at all, OpenSSL would ask on the terminal and wait for ever.
            password = self.key_password.get_secret_value() if self.key_password else ""
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password)
            except OSError as error:
                raise ValueError(
                    f"cannot load {self.cert_file} with its key: {error}. "
                    "Check cert_file, key_file and key_password"
                ) from None
        return context
