"""OPC UA PubSub in its JSON encoding (OPC 10000-14, "JSON message mapping").

A publisher may leave out the network message's header, the data set message's header or both, and
may send each field as a DataValue, a Variant or a bare value.
"""

from collections.abc import Iterator
from typing import Any
from zoneinfo import ZoneInfo

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import Decoder, read_each
from rdr_stream.formats.messages.paths import TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.values import load_json, read_value
from rdr_stream.formats.quality import parse_quality
from rdr_stream.times import parse_time

_DATA_MESSAGES = ("ua-data", "ua-keyframe", "ua-deltaframe", "ua-event")
_HEADER_FIELDS = frozenset(
    {"Payload", "DataSetWriterId", "SequenceNumber", "MetaDataVersion", "MessageType"}
)
_NO_TIME = ("0001-01-01", "1601-01-01")

# The headers that apply to a field, its name and its content. No name: that is no data set.
_Field = tuple[dict[str, Any], str | None, Any]


class OpcUaDecoder(Decoder):
    def __init__(self, settings: FormatSettings) -> None:
        self._tag = TagTemplate(settings.path("tag") or "")
        self._zone = ZoneInfo(settings.time_zone)
        self._convention = settings.convention

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        fields = _fields(load_json(payload), {})
        return read_each(fields, lambda field: self._read(field, topic, key, received))

    def _read(self, field: _Field, topic: str, key: bytes | None, received: float) -> Reading:
        header, name, content = field
        if name is None:
            raise ValueError(f"{content!r:.60} is not an OPC UA data set")
        data = content if isinstance(content, dict) else {"Value": content}
        quality = self._quality(data.get("Status", data.get("StatusCode")))
        overall = self._quality(header.get("Status"))
        # A data set is uncertain as soon as one field is, so DataValues speak for themselves.
        has_own_status = not {"SourceTimestamp", "Status", "StatusCode"}.isdisjoint(data)
        if quality == "good" and (overall == "bad" or not has_own_status):
            quality = overall
        raw = data.get("Value", data.get("Body"))
        if isinstance(raw, dict):
            raw = raw.get("Body", raw.get("Value", raw))
        stamp = _own_stamp(data) or header.get("Timestamp")
        time = received if stamp is None else parse_time(stamp, self._zone)
        tag = self._tag.render(topic, key, name, header)
        return Reading(tag, time, *read_value(raw, quality, mixed=True))

    def _quality(self, status: Any) -> Quality:
        if isinstance(status, dict):
            status = status.get("Code", status.get("Symbol"))
        return parse_quality(status, self._convention)


def _own_stamp(content: Any) -> Any:
    if isinstance(content, dict):
        for stamp in (content.get("SourceTimestamp"), content.get("ServerTimestamp")):
            if stamp and not str(stamp).startswith(_NO_TIME):
                return stamp
    return None


def _fields(message: Any, outer: dict[str, Any]) -> Iterator[_Field]:
    if isinstance(message, list):
        for part in message:
            yield from _fields(part, outer)
    elif not isinstance(message, dict):
        yield outer, None, message
    elif str(kind := message.get("MessageType")).startswith("ua-") and kind not in _DATA_MESSAGES:
        return  # Keep-alives, metadata and status messages hold no readings.
    elif "Messages" in message:
        yield from _fields(message["Messages"], {"PublisherId": message.get("PublisherId")})
    else:
        has_header = not _HEADER_FIELDS.isdisjoint(message) or set(message) == {"Timestamp"}
        header = outer | (message if has_header else {})
        fields = (message.get("Payload") or {}) if has_header else message
        if isinstance(fields, dict):
            if not header.get("Timestamp"):
                # A bad field often has no time. Its neighbours' clock suits it better than ours.
                stamps = filter(None, map(_own_stamp, fields.values()))
                header["Timestamp"] = max(stamps, key=str, default=None)
            yield from ((header, name, content) for name, content in fields.items())
        else:
            yield header, None, fields
