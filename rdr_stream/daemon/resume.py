"""From a worker's stored records to its plants, each as its last commit left it."""

import logging
import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from rdr_stream.daemon.checkpoint import (
    SHARD_RECORD,
    Mark,
    Marks,
    PlantRecord,
    ShardRecord,
    offsets_of,
    plant_record_name,
    plants_in,
    unpack,
)
from rdr_stream.daemon.job import Job, PlantFailure
from rdr_stream.daemon.metrics import Metrics
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant
from rdr_stream.times import parse_time
from rdr_stream.transports.base import shard_of

log = logging.getLogger(__name__)

Start = dict[str, Mark]

_FAR_BEHIND = 50_000
"""How many messages take about a second to read."""


@dataclass
class Resumed:
    shards: int
    records: dict[int, ShardRecord] = field(default_factory=dict)
    marks: Marks = field(default_factory=Marks)
    abreast: list[Job] = field(default_factory=list)
    behind: list[Job] = field(default_factory=list)
    """Slow, new or mended plants, whose backlog the others should not wait for."""
    halted: dict[str, Start] = field(default_factory=dict)
    removed: dict[str, Start] = field(default_factory=dict)
    """Plants with a state and no file. One that is put back goes on from where it stopped."""
    damage: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Orders:
    """What the operator, or an earlier failure, has decided about starting."""

    skip_backlog: bool = False
    discard: Collection[str] = ()
    """Plants to start afresh if their snapshots cannot be used."""
    max_ahead: float = math.inf
    """A snapshot that is further ahead of the clock than this is of no use."""
    halt: set[str] = field(default_factory=set)


def resume(
    plants: Mapping[str, Plant],
    shards: int,
    stored: Mapping[int, Mapping[str, bytes]],
    ends: Mapping[str, int],
    orders: Orders,
    metrics: Metrics,
) -> Resumed:
    """`plants` are this worker's."""
    resumed = Resumed(shards, _shard_records(shards, stored, ends, orders.skip_backlog))
    for shard, record in resumed.records.items():
        for marks in (record.marks, *record.behind.values()):
            resumed.marks.add(marks)
        for name in plants_in(stored[shard]):
            if name not in plants:
                resumed.removed[name] = record.behind.get(name, record.marks)
    for name, plant in plants.items():
        shard = shard_of(name, shards)
        record, own = resumed.records[shard], stored[shard].get(plant_record_name(name))
        takes_backlog = own is None and not orders.skip_backlog
        start = record.behind.get(name, {} if takes_backlog else record.marks)
        job = None
        try:
            if name not in orders.halt:
                job = _job(plant, shard, own, orders, metrics)
        except InputError as error:
            resumed.damage[name] = (
                f'Plant "{name}" cannot start: {error} It is kept as it is. To start this '
                f"plant afresh, run with --discard-snapshot {name!r}."
            )
        except Exception as error:
            raise PlantFailure(name) from error
        if job is None:
            resumed.halted[name] = start
            _show_halted(plant, metrics)
        else:
            job.skip_to(ends if own is None and orders.skip_backlog else offsets_of(start))
            (resumed.abreast if start == record.marks else resumed.behind).append(job)
    return resumed


def _shard_records(
    shards: int, stored: Mapping[int, Mapping[str, bytes]], ends: Mapping[str, int], skip: bool
) -> dict[int, ShardRecord]:
    """All plants would wait for the rearmost shard, so one that lies far back is moved up."""

    def unread(marks: Start) -> int:
        return sum(end - marks.get(name, Mark()).offset for name, end in ends.items())

    found = {shard: _shard_record(shard, records, shards) for shard, records in stored.items()}
    known = [record.marks for record in found.values() if record]
    # A stored mark is better than a log's end, since it holds what the decoders have learnt.
    first = min(known or [{name: Mark(end) for name, end in ends.items()}], key=unread)
    fresh = ShardRecord(shards, first, {}, dict(ends)) if skip else ShardRecord(shards, {}, {}, {})
    records = {shard: record or fresh for shard, record in found.items()}
    # Shard 0 cannot be moved, as its dead letters would be skipped.
    lead = records[0].marks if 0 in records else first
    for shard, record in records.items():
        if known and unread(record.marks) - unread(lead) > _FAR_BEHIND:
            behind = dict.fromkeys(plants_in(stored[shard]), record.marks) | record.behind
            records[shard] = ShardRecord(shards, lead, behind, record.refused)
    return records


def _show_halted(plant: Plant, metrics: Metrics) -> None:
    # The series need an engine, and to make one may be the very thing that fails.
    with suppress(Exception):
        metrics.watch(Reconciler(plant)).failed()


def _job(plant: Plant, shard: int, own: bytes | None, orders: Orders, metrics: Metrics) -> Job:
    try:
        record = None if own is None else unpack(own, PlantRecord)
        if (
            record
            and record.scanned
            and parse_time(record.scanned) > time.time() + orders.max_ahead
        ):
            raise InputError(
                f"its last scan, at {record.scanned}, is more than max_ahead after this machine's "
                "time, so every reading would be late. Check this machine's clock."
            )
        return Job(plant, shard, record, metrics)
    except InputError as error:
        if plant.name not in orders.discard:
            raise
        log.warning('Plant "%s" starts afresh, as asked, because %s', plant.name, error)
        return Job(plant, shard, None, metrics)


def _shard_record(shard: int, records: Mapping[str, bytes], shards: int) -> ShardRecord | None:
    if SHARD_RECORD not in records:
        return None
    afresh = "To start afresh, set another kafka.group, or with MQTT another state_file."
    try:
        record = unpack(records[SHARD_RECORD], ShardRecord)
    except InputError as error:
        raise InputError(f"The stored input position of shard {shard}: {error} {afresh}") from None
    if record.shards != shards:
        raise InputError(
            f"The state topic has {shards} partitions, but had {record.shards} when the state was "
            f"written, so the plants would not find theirs. {afresh}"
        )
    return record
