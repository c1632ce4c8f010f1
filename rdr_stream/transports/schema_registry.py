"""A Confluent-compatible schema registry, asked for the schema behind a message's id."""

import base64
import http.client
import urllib.error
import urllib.request
from typing import Any, Self
from urllib.parse import quote, urlsplit

import msgspec
from pydantic import Field, model_validator

from rdr_stream.formats.messages.base import MAX_MESSAGE_BYTES, Schema
from rdr_stream.transports.base import BusError
from rdr_stream.transports.security import Security

_PATIENCE = 10.0
_MOST_REFERENCES = 200
_NO_SUCH_SCHEMA = (40401, 40402, 40403)


class RegistrySettings(Security):
    url: str = Field(description="As in https://registry:8081. With https, tls is on.")

    @model_validator(mode="before")
    @classmethod
    def _tls_by_scheme(cls, table: Any) -> Any:
        if isinstance(table, dict) and str(table.get("url")).lower().startswith("https:"):
            return table | {"tls": True}
        return table

    @model_validator(mode="after")
    def _check_url(self) -> Self:
        parts = urlsplit(self.url)
        if "@" in parts.netloc:
            raise ValueError("url holds a user; give that as username and password")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError('url is not written like "http://registry:8081"')
        if self.tls and parts.scheme == "http":
            raise ValueError("tls is on, so url must begin with https://")
        return self


class _Reference(msgspec.Struct, frozen=True):
    subject: str
    version: int


class _Answer(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str = "AVRO"
    references: list[_Reference] = []


class _Refusal(msgspec.Struct):
    error_code: int


class SchemaRegistry:
    """A registry that is away raises BusError, so that messages wait and none is a dead letter."""

    def __init__(self, settings: RegistrySettings) -> None:
        self._settings = settings

    def find(self, number: int) -> Schema | None:
        answer = self._get(f"schemas/ids/{number}")
        if answer is None:
            return None
        texts: dict[_Reference, str] = {}
        if answer.schema_type == "AVRO":
            self._gather(answer, texts, set())
        return Schema(answer.schema_type, [*texts.values(), answer.schema])

    def _gather(self, of: _Answer, texts: dict[_Reference, str], asked: set[_Reference]) -> None:
        """Add each schema that is referred to, after those that it refers to."""
        for each in of.references:
            if each not in asked and len(asked) < _MOST_REFERENCES:
                asked.add(each)
                path = f"subjects/{quote(each.subject, safe='')}/versions/{each.version}"
                if found := self._get(path + "?deleted=true"):
                    self._gather(found, texts, asked)
                    texts[each] = found.schema

    def _get(self, path: str) -> _Answer | None:
        settings = self._settings
        request = urllib.request.Request(f"{settings.url.rstrip('/')}/{path}")
        if settings.username is not None:
            password = settings.password.get_secret_value() if settings.password else ""
            pair = base64.b64encode(f"{settings.username}:{password}".encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {pair}")
        try:
            context = settings.ssl_context()
            with urllib.request.urlopen(request, timeout=_PATIENCE, context=context) as response:
                return msgspec.json.decode(response.read(MAX_MESSAGE_BYTES), type=_Answer)
        except urllib.error.HTTPError as error:
            if error.code == 404 and _lacks_schema(error):
                return None
            remedy = "username and password" if error.code in (401, 403) else "url, and its log"
            cause = f"it answered with status {error.code}. Check {remedy}"
        except msgspec.DecodeError:
            cause = "its answer is no schema. Check url"
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = f"cannot ask it: {getattr(error, 'reason', error)}. Check url and ca_file"
        raise BusError(f"Schema registry {settings.url}: {cause}.")


def _lacks_schema(error: urllib.error.HTTPError) -> bool:
    """Any web server says 404 to a wrong url, and that is not the message's fault."""
    try:
        return msgspec.json.decode(error.read(2**16), type=_Refusal).error_code in _NO_SUCH_SCHEMA
    except (msgspec.DecodeError, OSError, http.client.HTTPException):
        return False
