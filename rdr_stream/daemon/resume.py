"""From a worker's stored records to its plants, each as its last commit left it."""

import logging
from collections.abc import Collection, Iterable, Mapping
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
    unpack,
)
from rdr_stream.daemon.job import Job, PlantFailure
from rdr_stream.daemon.metrics import Metrics
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import shard_of

log = logging.getLogger(__name__)

Start = dict[str, Mark]


@dataclass
class Resumed:
    shards: int
    records: dict[int, ShardRecord] = field(default_factory=dict)
    marks: Marks = field(default_factory=Marks)
    abreast: list[Job] = field(default_factory=list)
    behind: list[Job] = field(default_factory=list)
    """Slow, new or mended plants, whose backlog the others should not wait for."""
    halted: dict[str, Start] = field(default_factory=dict)
    damage: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Orders:
    """What the operator, or an earlier failure, has decided about starting."""

    skip_backlog: bool = False
    discard: Collection[str] = ()
    """Plants to start afresh if their snapshots cannot be read."""
    halt: set[str] = field(default_factory=set)


def resume(
    plants: Iterable[Plant],
    shards: int,
    stored: Mapping[int, Mapping[str, bytes]],
    ends: Mapping[str, int],
    orders: Orders,
    metrics: Metrics,
) -> Resumed:
    """`plants` are this worker's."""
    resumed = Resumed(shards)
    first = {name: Mark(end) for name, end in ends.items()} if orders.skip_backlog else {}
    for shard, records in stored.items():
        fresh = ShardRecord(shards, first, {}, offsets_of(first))
        record = resumed.records[shard] = _shard_record(shard, records, shards) or fresh
        for marks in (first, record.marks, *record.behind.values()):
            resumed.marks.add(marks)
    for plant in plants:
        shard = shard_of(plant.name, shards)
        record, own = resumed.records[shard], stored[shard].get(plant_record_name(plant.name))
        start = record.behind.get(plant.name, first if own is None else record.marks)
        job = None
        try:
            if plant.name not in orders.halt:
                job = _job(plant, shard, own, orders, metrics)
        except InputError as error:
            resumed.damage[plant.name] = (
                f'Plant "{plant.name}" cannot start: {error} It is kept as it is. To start this '
                f"plant afresh, run with --discard-snapshot {plant.name!r}."
            )
        except Exception as error:
            raise PlantFailure(plant.name) from error
        if job is None:
            resumed.halted[plant.name] = start
            _show_halted(plant, metrics)
        else:
            job.skip_to(offsets_of(start))
            (resumed.abreast if start == record.marks else resumed.behind).append(job)
    return resumed


def _show_halted(plant: Plant, metrics: Metrics) -> None:
    # The series need an engine, and to make one may be the very thing that fails.
    with suppress(Exception):
        metrics.watch(Reconciler(plant)).failed()


def _job(plant: Plant, shard: int, own: bytes | None, orders: Orders, metrics: Metrics) -> Job:
    try:
        return Job(plant, shard, None if own is None else unpack(own, PlantRecord), metrics)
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
