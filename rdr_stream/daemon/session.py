"""A worker's work from one load of the stored state until a failure, a rebalance or a reload.

Invariants:
- Nothing leaves the process but through `commit`. A session that fails is thrown away whole, and
  the next one computes the same results again.
- A shard's commit holds the record of each of its plants that has changed, so a plant's stored
  record lacks no reading that lies before its shard's marks.
- The front intake never waits for a slow plant. That plant moves to the rear intake, which reads
  the logs a second time at its own pace, and moves back when it has caught up.
"""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import chain

from rdr_stream.daemon.checkpoint import (
    SHARD_RECORD,
    ShardRecord,
    offsets_of,
    pack,
    plant_record_name,
)
from rdr_stream.daemon.intake import Intake
from rdr_stream.daemon.job import Job
from rdr_stream.daemon.metrics import Metrics
from rdr_stream.daemon.outbox import Outbox
from rdr_stream.daemon.refusals import Refusals
from rdr_stream.daemon.resume import Resumed
from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.engine.result import Result
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import Batch, BusError, Commit, NotYet, Source, Store, shard_of

log = logging.getLogger(__name__)

RECONNECT_ALLOWANCE = 15.0
"""After an outage the gateways, too, have to reconnect. Until then their silence means nothing."""

_IDLE_WAIT = 0.1
_ASK_ENDS_EVERY = 0.4
_SAVE_POSITIONS_EVERY = 2.0
_LONGEST_COMMIT_GAP = 2.0
_LARGEST_COMMIT = 8 * 2**20
_KEPT_FOR_HALTED = 500_000
"""How many messages a journal keeps for a halted plant. A full one would stop all the others."""


class Session:
    def __init__(
        self,
        settings: LoopSettings,
        plants: Mapping[str, Plant],
        resumed: Resumed,
        ends: Mapping[str, int],
        source: Source,
        store: Store,
        metrics: Metrics,
        on_result: Callable[[Result], None],
        listens_from: float,
    ) -> None:
        """`plants` are those of all workers. Silence before `listens_from` does not count."""
        self._settings, self._source, self._store = settings, source, store
        self._metrics, self._on_result, self._listens_from = metrics, on_result, listens_from
        self._shards, self._records = resumed.shards, resumed.records
        self._marks, self._halted, self._removed = resumed.marks, resumed.halted, resumed.removed
        self._noticed_at = -math.inf
        self._only_plant = next(iter(plants)) if len(plants) == 1 else None
        self._refusals = None
        if 0 in self._records:
            topic = settings.output.dead_letters
            self._refusals = Refusals(topic, plants, self._records[0].refused, metrics)
        self._ends, self._asked_at, self._has_news = ends, -math.inf, False
        start = _lowest(ends, (offsets_of(record.marks) for record in self._records.values()))
        self._front = self._new_intake(resumed.abreast, start, self._refusals)
        self._rear: Intake | None = None
        if resumed.behind:
            self._fall_back(resumed.behind)
        self._jobs: dict[int, list[Job]] = {shard: [] for shard in self._records}
        for job in (*resumed.abreast, *resumed.behind):
            self._jobs[job.shard].append(job)
        self._outbox = Outbox(settings.output)
        self._shown: dict[int, dict[str, int]] = {}
        self._committed_at, self._saved_at, self._commit_cost = -math.inf, -math.inf, 0.0

    @property
    def answered_at(self) -> float:
        """When the bus last showed that it is there."""
        return self._asked_at

    def _intakes(self) -> list[Intake]:
        return [self._front] if self._rear is None else [self._front, self._rear]

    def _new_intake(
        self, jobs: Iterable[Job], start: Mapping[str, int], refusals: Refusals | None = None
    ) -> Intake:
        intake = Intake(self._settings, jobs, self._marks.before(start), refusals, self._only_plant)
        intake.progress.learn_ends(self._ends, self._asked_at)
        return intake

    def step(self) -> None:
        """Do one round: read, reconcile, and commit if it is time."""
        if not self._records:
            time.sleep(_IDLE_WAIT)
            self._ask_ends()
            return
        is_busy = any(intake.overworked for intake in self._intakes())
        wait = 0.0 if is_busy else 0.005 if self._outbox.size or self._has_news else _IDLE_WAIT
        for intake in self._intakes():
            if wanted := intake.wanted():
                for batch in self._source.read(wanted, wait if self._rear is None else wait / 20):
                    self._take(intake, batch)
            else:
                time.sleep(wait / 20)
        self._ask_ends()
        for intake in self._intakes():
            intake.work()
        self._regroup()
        self._collect()
        now = time.monotonic()
        if now - self._saved_at >= max(_SAVE_POSITIONS_EVERY, 10 * self._commit_cost):
            self.commit()
        elif self._outbox.size and self._is_due(now - self._committed_at):
            self._commit(self._outbox.outputs.keys())

    def _take(self, intake: Intake, batch: Batch) -> None:
        if batch.lost:
            self._metrics.offsets_lost.inc(batch.lost)
            log.error(
                'The bus deleted %d offsets of "%s" before they were read, so results have a gap. '
                "Keep the input for longer than a plant is ever stopped or behind.",
                batch.lost,
                batch.log,
            )
        if batch.next < intake.progress.positions[batch.log]:
            self._start_over(batch.log)
        intake.take(batch)
        self._has_news |= bool(batch.messages)

    def _start_over(self, name: str) -> None:
        log.error('"%s" is shorter than it was, as if made anew. Reading it from its start.', name)
        self._marks.forget(name)
        if self._refusals is not None:
            self._refusals.done.pop(name, None)
        for intake in self._intakes():
            for job in intake.jobs.values():
                job.done.pop(name, None)
                job.changed = True

    def _ask_ends(self) -> None:
        now = time.monotonic()
        # A merge that waits for an idle log needs to hear at once that it is still idle.
        is_urgent = self._has_news and len(self._ends) > 1
        if now - self._asked_at < (0.02 if is_urgent else _ASK_ENDS_EVERY):
            self._has_news = is_urgent
            return
        self._ends, self._asked_at, self._has_news = self._source.ends(), now, False
        if (away := time.monotonic() - now) > 1.0:
            self._listens_from = max(self._listens_from, now + away + RECONNECT_ALLOWANCE)
        for intake in self._intakes():
            intake.progress.learn_ends(self._ends, now)
        if now - self._noticed_at >= _ASK_ENDS_EVERY:
            self._noticed_at = now
            for intake in self._intakes():
                intake.notice_silence(self._listens_from)
            self._show_lag()

    def _show_lag(self) -> None:
        lag = Counter[str]()
        for name in self._ends if self._records else ():
            unread = max(intake.progress.unread(name) for intake in self._intakes())
            lag[name.rpartition(":")[0]] += unread
        self._metrics.set_lag(lag)

    def _regroup(self) -> None:
        front, rear = self._front, self._rear
        if front.is_crowded and 0 < len(front.overworked) < len(front.jobs):
            job = max(front.overworked, key=lambda job: job.merge.held())
            log.warning('Plant "%s" is behind. The others go on without waiting for it.', job.name)
            job.drop_waiting(front.progress.positions)
            front.remove(job)
            self._fall_back([job])
        elif rear is not None and rear.has_reached(front.progress.positions):
            for job in [job for job in rear.jobs.values() if job not in rear.overworked]:
                log.info('Plant "%s" has caught up.', job.name)
                job.skip_to(rear.progress.positions)
                rear.remove(job)
                front.add(job)
            self._rear = rear if rear.jobs else None

    def _fall_back(self, jobs: list[Job]) -> None:
        """The plants have no waiting readings. The rear starts again where the last one stands."""
        if self._rear is not None:
            for job in self._rear.jobs.values():
                job.drop_waiting(self._rear.progress.positions)
            jobs = [*jobs, *self._rear.jobs.values()]
        done = ({name: place[0] for name, place in job.done.items()} for job in jobs)
        self._rear = self._new_intake(jobs, _lowest(self._ends, done))

    def _collect(self) -> None:
        for intake in self._intakes():
            for job in intake.jobs.values():
                if job.results:
                    self._outbox.take_results(job)
        if self._refusals is not None and self._refusals.letters:
            self._outbox.take_letters(self._refusals.letters)

    def _is_due(self, waited: float) -> bool:
        """Commits may take half of the time, or a tenth while there is a backlog to work off."""
        is_behind = any(intake.is_behind for intake in self._intakes())
        gap = min(self._commit_cost * (9 if is_behind else 1), _LONGEST_COMMIT_GAP)
        return waited >= gap or self._outbox.size >= _LARGEST_COMMIT

    def commit(self) -> None:
        """Commit every shard that has moved."""
        self._commit(self._records.keys())
        self._saved_at = time.monotonic()

    def _commit(self, shards: Iterable[int]) -> None:
        started = time.monotonic()
        for intake in self._intakes():
            self._marks.add(intake.marks())
        records = {shard: self._shard_record(shard) for shard in shards}
        commits = [each for item in records.items() if (each := self._prepare(*item))]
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
        self._shown.update({commit.shard: commit.positions for commit in commits})
        self._outbox.delivered(self._metrics, self._on_result)
        self._release()
        self._committed_at = time.monotonic()

    def _shard_record(self, shard: int) -> ShardRecord:
        behind = {
            name: marks
            for name, marks in chain(self._halted.items(), self._removed.items())
            if shard_of(name, self._shards) == shard
        }
        if rear := self._rear:
            for job in rear.jobs.values():
                if job.shard == shard:
                    behind[job.name] = self._marks.before(rear.low([job]))
        refused = {}
        if shard == 0 and self._refusals is not None:
            refused = self._refusals.done_with(self._front.progress.positions)
        marks = self._marks.before(self._front.low(self._jobs[shard]))
        return ShardRecord(self._shards, marks, behind, refused)

    def _prepare(self, shard: int, record: ShardRecord) -> Commit | None:
        """Return None if the shard has nothing new."""
        records = {}
        for job in self._jobs[shard]:
            if job.changed:
                intake = self._rear if self._rear and job.name in self._rear.jobs else self._front
                records[plant_record_name(job.name)] = pack(job.record(intake.progress.positions))
                job.changed = False
        # Lag tools look at shard 0 first, so it stands for all that this worker runs.
        jobs = self._jobs[shard] if shard else [*chain(*self._jobs.values())]
        shown = _lowest(self._ends, (intake.low(jobs) for intake in self._intakes_of(jobs)))
        outputs = self._outbox.outputs.get(shard, [])
        if records or outputs or record != self._records[shard] or shown != self._shown.get(shard):
            return Commit(shard, outputs, records | {SHARD_RECORD: pack(record)}, shown)
        return None

    def _intakes_of(self, jobs: list[Job]) -> list[Intake]:
        rear = self._rear
        return self._intakes() if rear and any(j.name in rear.jobs for j in jobs) else [self._front]

    def _release(self) -> None:
        """Let go of the input, and the marks, that no committed record needs."""
        needed: list[dict[str, int]] = []
        halted: list[dict[str, int]] = []
        read = self._front.progress.positions
        for record in self._records.values():
            needed.append(offsets_of(record.marks))
            for name, marks in record.behind.items():
                at = offsets_of(marks)
                if name in self._halted:
                    halted.append({n: max(at.get(n, -1), read[n] - _KEPT_FOR_HALTED) for n in read})
                elif name not in self._removed:
                    needed.append(at)
        oldest = _lowest(self._ends, needed + halted)
        self._marks.forget_before(oldest)
        self._source.release(oldest, _lowest(self._ends, needed))


def _lowest(logs: Iterable[str], positions: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Return each log's lowest offset. One that is not named stands at its start."""
    each = list(positions)
    return {name: min((at.get(name, -1) for at in each), default=-1) for name in logs}
