"""OPC UA PubSub in its JSON encoding (OPC 10000-14, "JSON message mapping").

A publisher may leave out the network message's header, the data set message's header or both, and
may send each field as a DataValue, a Variant or a bare value.
"""

import math
from collections.abc import Iterator
from typing import Any

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import Context, read_each
from rdr_stream.formats.messages.documents import DocumentDecoder
from rdr_stream.formats.messages.paths import TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.quality import parse_quality

_DATA_MESSAGES = ("ua-data", "ua-keyframe", "ua-deltaframe", "ua-event")
_HEADER_FIELDS = frozenset(
    {"Payload", "DataSetWriterId", "SequenceNumber", "MetaDataVersion", "MessageType"}
)
_NO_TIME = ("0001-01-01", "1601-01-01")
_DATA_VALUE_FIELDS = frozenset({"SourceTimestamp", "Status", "StatusCode"})

# The built-in types that a Variant names (OPC 10000-6), by their numbers from 1.
_TYPE_NAMES = (
    "Boolean SByte Byte Int16 UInt16 Int32 UInt32 Int64 UInt64 Float Double String DateTime Guid "
    "ByteString XmlElement NodeId ExpandedNodeId StatusCode QualifiedName LocalizedText "
    "ExtensionObject DataValue Variant DiagnosticInfo"
)
_TYPES = {
    key: name for n, name in enumerate(_TYPE_NAMES.split(), 1) for key in (str(n), name.lower())
}
_RANGES = {
    **{name: (0, 2**bits) for name, bits in (("Byte", 8), ("UInt16", 16), ("UInt32", 32))},
    **{name: (-(2**n), 2**n) for name, n in (("SByte", 7), ("Int16", 15), ("Int32", 31))},
    "UInt64": (0, 2**64),
    "Int64": (-(2**63), 2**63),
}
_VALUES = {None, "Boolean", "Float", "Double", "String", "DataValue", "Variant", *_RANGES}
_BAD_CODES = range(0x8001_0000, 0x8120_0000, 0x1_0000)

# The headers that apply to a field, its name and its content. No name: that is no data set.
_Field = tuple[dict[str, Any], str | None, Any]


class OpcUaDecoder(DocumentDecoder):
    def __init__(self, settings: FormatSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._tag = TagTemplate(settings.path("tag") or "")

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        fields = _fields(self._wrapping.document(payload), {})
        return read_each(fields, lambda field: self._read(field, topic, key, received))

    def _read(self, field: _Field, topic: str, key: bytes | None, received: float) -> Reading:
        header, name, content = field
        if name is None:
            raise ValueError(f"{content!r:.60} is not an OPC UA data set")
        layers, raw = _peel(content)
        quality: Quality = "good"
        for layer in layers:
            if (
                quality != "bad"
                and (status := layer.get("Status", layer.get("StatusCode"))) is not None
            ):
                quality = own if (own := self._quality(status)) != "good" else quality
        overall = self._quality(header["Status"]) if "Status" in header else "good"
        # A data set is uncertain as soon as one field is, so DataValues speak for themselves.
        if overall == "bad" or (
            quality == "good" and all(map(_DATA_VALUE_FIELDS.isdisjoint, layers))
        ):
            quality = overall
        tag = self._tag.render(topic, key, name, header)
        stamp = _own_stamp(layers) or header.get("Timestamp")
        time = received if stamp is None else self._clock.read(stamp, tag, received)
        return self._reading(tag, time, _typed(raw, layers), quality, mixed=True)

    def _quality(self, status: Any) -> Quality:
        if isinstance(status, dict):
            status = status.get("Code", status.get("Symbol"))
        return parse_quality(status, self._convention)


def _peel(content: Any) -> tuple[list[dict[str, Any]], Any]:
    """Return the Variants and DataValues around a value, outermost first, and the value."""
    layers = []
    while isinstance(content, dict):
        layers.append(content)
        content = content.get("Value", content.get("Body"))
    return layers, content


def _typed(raw: Any, layers: list[dict[str, Any]]) -> Any:
    """Return None for a status in the value's place, and NaN for what its type makes no number."""
    kinds = [
        _TYPES.get(str(layer[key]).lower())
        for layer in layers
        for key in ("UaType", "Type", "DataType")
        if key in layer
    ]
    if not kinds and type(raw) is float:
        return raw
    if "StatusCode" in kinds:
        return None
    if not _VALUES.issuperset(kinds):
        return math.nan
    kind = next((kind for kind in reversed(kinds) if kind), None)
    if kind in (None, "Variant", "DataValue"):
        # The encodings that drop the type leave only the number to tell a status by.
        return None if type(raw) is int and raw in _BAD_CODES else raw
    if isinstance(raw, str) and len(raw) < 30 and raw.removeprefix("-").isdecimal():
        raw = int(raw)
    low, high = _RANGES.get(kind or "", (-math.inf, math.inf))
    return math.nan if type(raw) is int and not low <= raw < high else raw


def _own_stamp(layers: list[dict[str, Any]]) -> Any:
    for name in ("SourceTimestamp", "ServerTimestamp"):
        for layer in reversed(layers):
            if (stamp := layer.get(name)) and not str(stamp).startswith(_NO_TIME):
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
                stamps = filter(None, (_own_stamp(_peel(each)[0]) for each in fields.values()))
                header["Timestamp"] = max(stamps, key=str, default=None)
            yield from ((header, name, content) for name, content in fields.items())
        else:
            yield header, None, fields
