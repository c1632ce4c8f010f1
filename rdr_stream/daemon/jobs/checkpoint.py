"""What the daemon stores: a plant's snapshot with its trail, and a record for each shard.

The shard's record says where reading must begin again. For the readings from there on, each plant's
records say which it already has.
"""

import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import msgspec

from rdr_stream.errors import InputError

FORMAT = 2
"""Format 2 added trails. A release that knows none must not take a snapshot for the last word."""
SHARD_RECORD = "shard"

_PLANT_RECORD = "plant/"
_MAGIC = b"RDRC"
_HEADER = struct.Struct(">4sHI")
_MOST_MARKS = 256

Place = tuple[int, int]
"""A message's offset, and how many of its readings are done."""


class Mark(msgspec.Struct, frozen=True):
    """An offset at which reading can begin, with the state there of each source's decoder."""

    offset: int = -1
    decoders: dict[int, Any] = {}


class PlantRecord(msgspec.Struct, frozen=True):
    snapshot: bytes
    places: dict[str, Place]
    scanned: str | None
    """The time of the newest result."""
    trail: int = 0
    """What the records of this snapshot's trail are known by."""
    tags: list[str] = []
    """What the trail's numbers stand for."""


class TrailRecord(msgspec.Struct, frozen=True, array_like=True):
    """What a plant's engine was given in one commit."""

    trail: int
    steps: list[bytes | float]
    """Packed readings, and seconds of silence."""
    places: list[tuple[int, int, int]]
    """The places that moved, each after its log's position in the snapshot's places."""
    next_seq: int


class ShardRecord(msgspec.Struct, frozen=True):
    shards: int
    marks: dict[str, Mark]
    behind: dict[str, dict[str, Mark]]
    """The marks of slow, halted and removed plants, which the shard's own marks have passed."""
    refused: dict[str, int]
    """The offsets up to which it has written the dead letters that it answers for."""


Record = TypeVar("Record", PlantRecord, TrailRecord, ShardRecord)


def plant_record_name(plant: str) -> str:
    return _PLANT_RECORD + plant


def trail_record_name(plant: str, number: int) -> str:
    return f"trail/{number}/{plant}"


def plants_in(record_names: Iterable[str]) -> list[str]:
    return [n.removeprefix(_PLANT_RECORD) for n in record_names if n.startswith(_PLANT_RECORD)]


def pack(record: PlantRecord | TrailRecord | ShardRecord) -> bytes:
    body = msgspec.msgpack.encode(record)
    # A shard's record is as it was, so in an upgrade an old worker can still run its other plants.
    number = 1 if isinstance(record, ShardRecord) else FORMAT
    return _HEADER.pack(_MAGIC, number, zlib.crc32(body)) + body


def unpack(stored: bytes, kind: type[Record]) -> Record:
    """Raises InputError if the record is damaged or newer."""
    body = stored[_HEADER.size :]
    magic, number, checksum = _HEADER.unpack_from(stored.ljust(_HEADER.size))
    if magic == _MAGIC and number > FORMAT:
        raise InputError(
            f"the snapshot has format {number}, and this release reads up to {FORMAT}. "
            "Use the newer release that wrote it."
        )
    if magic != _MAGIC or zlib.crc32(body) != checksum:
        raise InputError("the snapshot is damaged: its checksum does not match.")
    return msgspec.msgpack.decode(body, type=kind)


class Marks:
    """The known marks of each log.

    Decoders run ahead of the plants, so their present state does not fit a plant's position.
    """

    def __init__(self) -> None:
        self._by_log: dict[str, list[Mark]] = {}

    def add(self, marks: Mapping[str, Mark]) -> None:
        for log, mark in marks.items():
            known = self._by_log.setdefault(log, [Mark()])
            at = bisect_right(known, mark.offset, key=_offset)
            if known[at - 1].offset != mark.offset:
                known.insert(at, mark)
            if len(known) > _MOST_MARKS:
                # A missing mark only makes a restart read more.
                del known[2:-1:2]

    def before(self, offsets: Mapping[str, int]) -> dict[str, Mark]:
        """Return the last mark at or before each offset."""
        found = {}
        for log, offset in offsets.items():
            known = self._by_log.get(log, [Mark()])
            found[log] = known[bisect_right(known, offset, key=_offset) - 1]
        return found

    def forget_before(self, offsets: Mapping[str, int]) -> None:
        for log, offset in offsets.items():
            if known := self._by_log.get(log):
                del known[1 : max(bisect_right(known, offset, key=_offset) - 1, 1)]

    def forget(self, log: str) -> None:
        self._by_log.pop(log, None)


def _offset(mark: Mark) -> int:
    return mark.offset


def offsets_of(marks: Mapping[str, Mark]) -> dict[str, int]:
    return {log: mark.offset for log, mark in marks.items()}
