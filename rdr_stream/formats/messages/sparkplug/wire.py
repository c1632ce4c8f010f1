"""Sparkplug B on the wire: its topics, and the protobuf fields that we read and write.

Field numbers are those of the Eclipse Sparkplug 3.0 specification. Protobuf skips the fields left
out here. Text is declared as bytes, so that invalid UTF-8 spoils one metric and not a message.
"""

import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError as ProtobufError

from rdr_stream.formats.messages.base import (
    MAX_MESSAGE_BYTES,
    MAX_TAG_LENGTH,
    DecodeError,
    check_size,
)

NAMESPACE = "spBv1.0"
REBIRTH = b"Node Control/Rebirth"
UINT64, DOUBLE, INT32, BOOLEAN = 8, 10, 3, 11
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
"""The width of each signed data type. They travel in unsigned fields."""
_DATE_TIME = 13

_MESSAGES = {
    "Payload": {
        "timestamp": (1, "uint64"),
        "metrics": (2, "repeated Metric"),
        "seq": (3, "uint64"),
        "uuid": (4, "bytes"),
        "body": (5, "bytes"),
    },
    "Head": {"seq": (3, "uint64"), "uuid": (4, "bytes")},
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        "int_value": (10, "uint32"),
        "long_value": (11, "uint64"),
        "float_value": (12, "float"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "bytes"),
        "dataset_value": (17, "DataSet"),
        "template_value": (18, "Template"),
    },
    "DataSet": {
        "columns": (2, "repeated bytes"),
        "types": (3, "repeated uint32"),
        "rows": (4, "repeated Row"),
    },
    "Row": {"elements": (1, "repeated Element")},
    "Element": {
        "int_value": (1, "uint32"),
        "long_value": (2, "uint64"),
        "float_value": (3, "float"),
        "double_value": (4, "double"),
        "boolean_value": (5, "bool"),
        "string_value": (6, "bytes"),
    },
    "Template": {"metrics": (2, "repeated Metric"), "is_definition": (5, "bool")},
    "PropertySet": {"keys": (1, "repeated bytes"), "values": (2, "repeated PropertyValue")},
    "PropertyValue": {
        "type": (1, "uint32"),
        "int_value": (3, "uint32"),
        "long_value": (4, "uint64"),
        "string_value": (8, "bytes"),
    },
}


def _build_classes(*names: str) -> list[Any]:
    field_type = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for name, (number, declaration) in fields.items():
            repeated, _, kind = declaration.rpartition(" ")
            label = field_type.LABEL_REPEATED if repeated else field_type.LABEL_OPTIONAL
            field = message.field.add(name=name, number=number, label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = field_type.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field_type, f"TYPE_{kind.upper()}")
            if name.endswith("_value"):
                field.oneof_index = 0
        if any(name.endswith("_value") for name in fields):
            message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return [message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in names]


Payload, _Head = _build_classes("Payload", "Head")
_COMPRESSED = b"SPBV1.0_COMPRESSED"


class Address(NamedTuple):
    """The parts of `spBv1.0/group/kind/node[/device]`. The node's own device is empty."""

    group: str
    kind: str
    node: str
    device: str = ""

    @classmethod
    def parse(cls, topic: str) -> "Address | None":
        namespace, *levels = topic.split("/")
        return cls(*levels) if namespace == NAMESPACE and len(levels) in (3, 4) else None

    @property
    def node_id(self) -> str:
        return f"{self.group}/{self.node}"

    @property
    def topic(self) -> str:
        return "/".join((NAMESPACE, *self)).removesuffix("/")


def rebirth_request(address: Address, now: float) -> tuple[str, bytes]:
    """Return the command that asks an edge node to publish its BIRTH messages again."""
    payload = Payload(timestamp=round(now * 1000))
    payload.metrics.add(name=REBIRTH, datatype=BOOLEAN, boolean_value=True)
    return Address(address.group, "NCMD", address.node).topic, payload.SerializeToString()


def parse_payload(payload: bytes) -> Any:
    check_size(payload)
    try:
        message = Payload.FromString(payload)
        if message.uuid == _COMPRESSED:
            gzip_or_deflate = zlib.decompressobj(zlib.MAX_WBITS | 32)
            body = gzip_or_deflate.decompress(message.body, MAX_MESSAGE_BYTES + 1)
            check_size(body)
            message = Payload.FromString(body)
    except (ProtobufError, zlib.error):
        raise DecodeError("the message is not a Sparkplug B payload") from None
    return message


def sequence_number(payload: bytes) -> int | None:
    """Read `seq` without the metrics. Raises DecodeError."""
    try:
        head = _Head.FromString(payload)
    except ProtobufError:
        return None
    if head.uuid == _COMPRESSED:
        head = parse_payload(payload)
    return head.seq % 256 if head.HasField("seq") else None


def walk(
    metrics: Any, names: dict[int, str], folder: str = "", stamp: int = 0
) -> Iterator[tuple[str | None, Any, int]]:
    """Yield each metric with its full name and timestamp, and after a template its members."""
    for metric in metrics:
        if metric.name:
            name = (folder + metric.name.decode(errors="replace"))[: MAX_TAG_LENGTH + 1]
        else:
            name = names.get(metric.alias) if metric.HasField("alias") else None
        yield name, metric, metric.timestamp or stamp
        if name and metric.HasField("template_value") and not metric.template_value.is_definition:
            members = metric.template_value.metrics
            yield from walk(members, names, f"{name}/", metric.timestamp or stamp)


def field_value(holder: Any) -> Any:
    field = holder.WhichOneof("value")
    value = getattr(holder, field) if field else None
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def typed_value(holder: Any, datatype: int) -> Any:
    """Raises ValueError for an integer whose sign depends on a type that is not known."""
    value = field_value(holder)
    if type(value) is not int:
        return value
    if bits := _SIGNED_BITS.get(datatype):
        half = 1 << (bits - 1)
        return (value + half) % (2 * half) - half
    if not datatype and value.bit_length() in _SIGNED_BITS.values():
        negative = value - (1 << value.bit_length())
        raise ValueError(f"the integer is {value} or {negative}, and no BIRTH has given its type")
    return value


def metric_value(metric: Any, datatype: int) -> Any:
    if metric.is_null:
        return None
    return math.nan if datatype == _DATE_TIME else typed_value(metric, datatype)


def session_number(message: Any) -> int | None:
    numbers = (field_value(metric) for metric in message.metrics if metric.name == b"bdSeq")
    return next((number for number in numbers if type(number) is int), None)
