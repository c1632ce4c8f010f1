"""A worker's work from one load of the stored state until a failure, a rebalance or a reload.

Invariants:
- Nothing leaves the process but through a commit. A session that fails is thrown away whole, and
  the next one computes the same results again.
- A plant's results commit with the record that explains them, and dead letters with their shard's.
- A shard's record commits with that of each of its plants that has changed, so a plant's stored
  state lacks no reading that lies before its shard's marks.
"""

import math
import time
from collections.abc import Collection, Iterator, Mapping
from itertools import chain

from rdr_stream.daemon.jobs.checkpoint import SHARD_RECORD, ShardRecord, offsets_of, pack
from rdr_stream.daemon.jobs.job import Job
from rdr_stream.daemon.jobs.resume import Resumed
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.daemon.outbox import Outbox
from rdr_stream.daemon.reading.feed import Feed
from rdr_stream.daemon.routes import Routes
from rdr_stream.transports.base import BusError, Commit, NotYet, Store

LONGEST_REPLAY = 4.0
"""The engine's seconds in all trails of a worker, beyond which the dearest end in snapshots."""

_SHOW_POSITIONS_EVERY = 2.0
_SAVE_MARKS_EVERY, _SAVE_MARKS_AFTER = 10.0, 2**21
"""In seconds and in bytes of input. A new owner must decode again all that came since the marks,
only to pass over it, and publishes nothing meanwhile."""
_INPUT_PER_MARK_BYTE = 100
"""Marks hold what decoders have learnt, which can be large. Such marks are saved less often."""
_SHORTEST_COMMIT_GAP, _LONGEST_COMMIT_GAP = 0.1, 1.0
"""Without the first, a worker with fewer plants would only commit more often, and save little."""
_LARGEST_COMMIT = 8 * 2**20
_KEPT_FOR_HALTED = 500_000
"""How many messages a journal keeps for a halted plant. A full one would stop all the others."""


def refused_offsets(records: Mapping[int, ShardRecord]) -> dict[int, dict[str, int]]:
    """A shard that has only now become a log's keeper answers for it from its own mark on."""
    return {
        shard: {name: max(at, 0) for name, at in offsets_of(record.marks).items()} | record.refused
        for shard, record in records.items()
    }


class Session:
    def __init__(
        self,
        routes: Routes,
        resumed: Resumed,
        feed: Feed,
        outbox: Outbox,
        store: Store,
        metrics: Metrics,
    ) -> None:
        self._routes, self._feed, self._outbox = routes, feed, outbox
        self._store, self._metrics = store, metrics
        self._records = resumed.records
        self._halted, self._removed = resumed.halted, resumed.removed
        self._all = [*resumed.abreast, *resumed.behind]
        self._jobs: dict[int, list[Job]] = {shard: [] for shard in self._records}
        for job in self._all:
            self._jobs[job.shard].append(job)
        self._shown: dict[int, dict[str, int]] = {}
        self._committed_at = self._shown_at = self._saved_at = -math.inf
        self._commit_cost = 0.0
        self._mark_bytes: dict[int, int] = {}

    @property
    def answered_at(self) -> float:
        return self._feed.answered_at

    def jobs(self) -> Iterator[Job]:
        for jobs in self._jobs.values():
            yield from jobs

    def step(self) -> None:
        """Do one round: read, reconcile, and commit if it is time."""
        feed, outbox = self._feed, self._outbox
        if not self._records:
            feed.idle()
            return
        feed.step(self._until_due() if outbox.size else math.inf)
        for job in self._all:
            if job.results:
                outbox.take_results(job)
        outbox.take_letters(feed.refusals.letters)
        now = time.monotonic()
        is_time = now - self._shown_at >= max(_SHOW_POSITIONS_EVERY, 10 * self._commit_cost)
        worth = _INPUT_PER_MARK_BYTE * sum(self._mark_bytes.values())
        is_far = feed.unsaved > max(_SAVE_MARKS_AFTER, worth)
        # Marks in a log that was made anew must go in the same commit as its first readings.
        if is_time or feed.unsaved == math.inf:
            self._commit_all(self._records, is_far or now - self._saved_at >= _SAVE_MARKS_EVERY)
        elif outbox.size and not self._until_due():
            self._commit(self._records if is_far else list(outbox.outputs), is_far, {})

    def finish(self, kept: Collection[int] | None = None) -> None:
        """Commit with snapshots, so that a new release or plant file has nothing to replay."""
        for job in self._all:
            job.take_snapshot()
        self._commit_all([n for n in self._records if kept is None or n in kept], saves_marks=True)

    def _until_due(self) -> float:
        """Commits may take half of the time, or a tenth while there is a backlog to work off."""
        if self._outbox.size >= _LARGEST_COMMIT:
            return 0.0
        is_behind = any(intake.is_behind for intake in self._feed.intakes)
        gap = max(self._commit_cost * (9 if is_behind else 1), _SHORTEST_COMMIT_GAP)
        return max(self._committed_at + min(gap, _LONGEST_COMMIT_GAP) - time.monotonic(), 0.0)

    def _commit_all(self, shards: Collection[int], saves_marks: bool) -> None:
        self._shorten_trails()
        # Lag tools look at a log's keeper first, so it stands for all that this worker runs.
        of_all, shown = self._feed.low(self._all), {}
        for shard, logs in self._logs().items():
            own = self._feed.low(self._jobs[shard])
            low = {n: (of_all if self._routes.keeper(n) == shard else own)[n] for n in logs}
            if shard in shards and low != self._shown.get(shard):
                shown[shard] = low
        self._commit(shards, saves_marks, shown)
        self._shown_at = time.monotonic()

    def _shorten_trails(self) -> None:
        excess = sum(job.trail.seconds for job in self._all) - LONGEST_REPLAY
        for job in sorted(self._all, key=lambda job: -job.trail.seconds) if excess > 0 else ():
            job.take_snapshot()
            if (excess := excess - job.trail.seconds) <= 0:
                break

    def _logs(self) -> dict[int, list[str]]:
        return self._routes.logs_by_shard(self._feed.ends, self._records)

    def _commit(
        self, shards: Collection[int], saves_marks: bool, shown: dict[int, dict[str, int]]
    ) -> None:
        """Commit what `shards` have. One with dead letters always saves its marks."""
        started = time.monotonic()
        records = self._shard_records(shards if saves_marks else self._outbox.letters)
        prepared = (self._prepare(n, records.get(n), shown.get(n, {})) for n in shards)
        commits = [each for each in prepared if each]
        if saves_marks:
            self._saved_at, self._feed.unsaved = started, 0
        if not commits:
            return
        try:
            self._store.commit(commits)
        except BusError as error:
            self._metrics.commit_failures.inc(not isinstance(error, NotYet))
            raise
        self._commit_cost = time.monotonic() - started
        self._metrics.committed(self._commit_cost)
        self._records.update(records)
        self._shown.update(shown)
        self._outbox.delivered(shards)
        if records:
            self._release()
        self._committed_at = time.monotonic()

    def _shard_records(self, shards: Collection[int]) -> dict[int, ShardRecord]:
        if not shards:
            return {}
        for intake in self._feed.intakes:
            self._feed.marks.add(intake.marks())
        return {n: self._shard_record(n, logs) for n, logs in self._logs().items() if n in shards}

    def _shard_record(self, shard: int, logs: list[str]) -> ShardRecord:
        feed, routes = self._feed, self._routes
        stopped = chain(self._halted.items(), self._removed.items())
        behind = {name: marks for name, marks in stopped if routes.shard(name) == shard}
        for job in feed.rear.jobs.values() if feed.rear else ():
            if job.shard == shard:
                low = feed.intake_of(job).low([job])
                behind[job.name] = feed.marks.before({name: low[name] for name in job.merge.logs})
        read, low = feed.front.progress.positions, feed.front.low(self._jobs[shard])
        kept = {n: read[n] for n in logs if routes.keeper(n) == shard or routes.is_keyed(n)}
        marks = feed.marks.before({name: low[name] for name in logs})
        return ShardRecord(routes.shards, marks, behind, feed.refusals.done_with(shard, kept))

    def _prepare(
        self, shard: int, record: ShardRecord | None, shown: dict[str, int]
    ) -> Commit | None:
        """Return None if the shard has nothing new."""
        records = dict(
            job.record(self._feed.intake_of(job).progress.positions)
            for job in self._jobs[shard]
            if job.changed and (record or job in self._outbox.results or job.trail.has_ended)
        )
        if record and (record != self._records[shard] or self._saved_at == -math.inf):
            records[SHARD_RECORD] = pack(record)
            self._mark_bytes[shard] = len(records[SHARD_RECORD])
        outputs = self._outbox.outputs.get(shard, [])
        followed = frozenset(name for name in shown if self._routes.keeper(name) != shard)
        return Commit(shard, outputs, records, shown, followed) if records or shown else None

    def _release(self) -> None:
        """Let go of the input, and the marks, that no committed record needs."""
        read = self._feed.front.progress.positions
        running, oldest = dict(read), dict(read)
        for shard, logs in self._logs().items():
            record = self._records[shard]
            for name, marks in ((None, record.marks), *record.behind.items()):
                at = offsets_of(marks)
                for log in logs if name is None else self._routes.logs_of(name, logs):
                    if name in self._halted:
                        kept = max(at.get(log, -1), read[log] - _KEPT_FOR_HALTED)
                        oldest[log] = min(oldest[log], kept)
                    elif name not in self._removed:
                        running[log] = min(running[log], at.get(log, -1))
        oldest = {name: min(at, running[name]) for name, at in oldest.items()}
        self._feed.marks.forget_before(oldest)
        self._feed.source.release(oldest, running)
