"""From a worker's stored records to its plants, each as its last commit left it."""

import logging
import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from operator import attrgetter

from rdr_stream.daemon.jobs.checkpoint import (
    SHARD_RECORD,
    Mark,
    Marks,
    ShardRecord,
    offsets_of,
    plant_record_name,
    plants_in,
    unpack,
)
from rdr_stream.daemon.jobs.job import Job, PlantFailure
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.daemon.routes import Routes
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant
from rdr_stream.times import parse_time

log = logging.getLogger(__name__)

Start = dict[str, Mark]

_FAR_BEHIND = 50_000
"""How many messages take about a second to read."""


@dataclass
class Resumed:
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
    careful: set[str] = field(default_factory=set)
    """Plants to feed a reading at a time, so that an error costs no more than a scan."""


def resume(
    plants: Mapping[str, Plant],
    routes: Routes,
    stored: Mapping[int, Mapping[str, bytes]],
    ends: Mapping[str, int],
    orders: Orders,
    metrics: Metrics,
) -> Resumed:
    """`plants` are this worker's."""
    resumed = Resumed(_shard_records(routes, stored, ends, orders.skip_backlog))
    for shard, record in resumed.records.items():
        for marks in (record.marks, *record.behind.values()):
            resumed.marks.add(marks)
        for name in plants_in(stored[shard]):
            if name not in plants:
                resumed.removed[name] = record.behind.get(name, record.marks)
    for name, plant in plants.items():
        shard = routes.shard(name)
        record, is_new = resumed.records[shard], plant_record_name(name) not in stored[shard]
        takes_backlog = is_new and not orders.skip_backlog
        start = record.behind.get(name, {} if takes_backlog else record.marks)
        job = None
        try:
            if name not in orders.halt:
                job = _job(plant, shard, stored[shard], orders, metrics)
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
            logs = job.merge.logs = routes.logs_of(name, ends)
            skipped = ends if is_new and orders.skip_backlog else offsets_of(start)
            job.skip_to({log: skipped[log] for log in logs if log in skipped})
            is_abreast = all(start.get(log) == record.marks.get(log) for log in logs)
            (resumed.abreast if is_abreast else resumed.behind).append(job)
    return resumed


def _shard_records(
    routes: Routes, stored: Mapping[int, Mapping[str, bytes]], ends: Mapping[str, int], skip: bool
) -> dict[int, ShardRecord]:
    """All plants would wait for the rearmost shard, so one that lies far back is moved up."""
    found = {n: _shard_record(n, records, routes.shards) for n, records in stored.items()}
    known = {shard: record for shard, record in found.items() if record}
    needs = routes.logs_by_shard(ends, stored)

    def furthest(name: str) -> Mark:
        # A stored mark is better than a log's end, since it holds what the decoders have learnt.
        marks = [record.marks[name] for record in known.values() if name in record.marks]
        return max(marks, key=attrgetter("offset"), default=Mark(ends[name] if skip else -1))

    def fresh(logs: list[str]) -> ShardRecord:
        marks = {name: furthest(name) for name in logs}
        return ShardRecord(routes.shards, marks, {}, {name: ends[name] for name in logs})

    def lead(shard: int, name: str) -> Mark:
        # Nobody passes a shard that answers for a log's dead letters, or they would be skipped.
        keeper = shard if routes.is_keyed(name) and shard in known else routes.keeper(name)
        return records[keeper].marks.get(name, Mark()) if keeper in records else furthest(name)

    records = {shard: known.get(shard) or fresh(needs[shard] if skip else []) for shard in stored}
    for shard, record in records.items():
        marks = {name: lead(shard, name) for name in needs[shard]}
        gap = sum(at.offset - record.marks.get(name, Mark()).offset for name, at in marks.items())
        if gap > _FAR_BEHIND:
            behind = dict.fromkeys(plants_in(stored[shard]), record.marks) | record.behind
            records[shard] = ShardRecord(routes.shards, marks, behind, record.refused)
    return records


def _show_halted(plant: Plant, metrics: Metrics) -> None:
    # The series need an engine, and to make one may be the very thing that fails.
    with suppress(Exception):
        metrics.watch(Reconciler(plant)).failed()


def _job(
    plant: Plant, shard: int, stored: Mapping[str, bytes], orders: Orders, metrics: Metrics
) -> Job:
    is_careful = plant.name in orders.careful
    try:
        job = Job(plant, shard, stored, metrics, is_careful)
        if job.scanned and parse_time(job.scanned) > time.time() + orders.max_ahead:
            raise InputError(
                f"its last scan, at {job.scanned}, is more than max_ahead after this machine's "
                "time, so every reading would be late. Check this machine's clock."
            )
        return job
    except InputError as error:
        if plant.name not in orders.discard:
            raise
        log.warning('Plant "%s" starts afresh, as asked, because %s', plant.name, error)
        return Job(plant, shard, {}, metrics, is_careful)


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
