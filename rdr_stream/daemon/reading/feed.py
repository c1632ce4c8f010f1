"""A session's reading: from the source, through one or two intakes, into the plants.

The front intake never waits for a slow plant. That plant moves to the rear intake, which reads the
logs a second time at its own pace, and moves back when it has caught up.
"""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping

from rdr_stream.daemon.jobs.checkpoint import offsets_of
from rdr_stream.daemon.jobs.job import Job
from rdr_stream.daemon.jobs.resume import Resumed
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.daemon.reading.intake import Intake
from rdr_stream.daemon.reading.refusals import Refusals
from rdr_stream.daemon.routes import Routes
from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.transports.base import UNKNOWN, Batch, Source

log = logging.getLogger(__name__)

RECONNECT_ALLOWANCE = 15.0
"""After an outage the gateways, too, have to reconnect. Until then their silence means nothing."""

_IDLE_WAIT, _SHORT_WAIT = 0.1, 0.005
_ASK_ENDS_EVERY = 0.4
_ENVELOPE = 100
"""To read a message at all costs about as much as to decode so many bytes."""


class Feed:
    def __init__(
        self,
        settings: LoopSettings,
        routes: Routes,
        resumed: Resumed,
        ends: Mapping[str, int],
        source: Source,
        refusals: Refusals,
        metrics: Metrics,
    ) -> None:
        self.source, self.refusals, self.marks, self.ends = source, refusals, resumed.marks, ends
        self.listens_from = 0.0
        """Silence before this does not count."""
        self.answered_at = -math.inf
        """When the bus last showed that it is there."""
        self.unsaved = 0.0
        """How many bytes the front has read since the session saved its marks."""
        self._settings, self._routes, self._metrics = settings, routes, metrics
        self._noticed_at, self._has_news = -math.inf, False
        marks = {shard: offsets_of(record.marks) for shard, record in resumed.records.items()}
        start = {
            name: min((marks[n].get(name, -1) for n in routes.shards_of(name, marks)), default=-1)
            for name in ends
        }
        self.front = self._new_intake(resumed.abreast, start, refusals)
        self.rear: Intake | None = None
        if resumed.behind:
            self._fall_back(resumed.behind)

    @property
    def intakes(self) -> list[Intake]:
        return [self.front] if self.rear is None else [self.front, self.rear]

    def intake_of(self, job: Job) -> Intake:
        return self.rear if self.rear and job.name in self.rear.jobs else self.front

    def _new_intake(
        self, jobs: Iterable[Job], start: Mapping[str, int], refusals: Refusals | None = None
    ) -> Intake:
        intake = Intake(self._settings, self._routes, jobs, self.marks.before(start), refusals)
        intake.learn_ends(self.ends, self.answered_at)
        return intake

    def step(self, longest_wait: float) -> None:
        """Read what there is, waiting a moment if there is nothing, and let the plants work."""
        is_busy = any(intake.overworked for intake in self.intakes)
        wait = 0.0 if is_busy else min(_SHORT_WAIT if self._has_news else _IDLE_WAIT, longest_wait)
        for intake in self.intakes:
            if wanted := intake.wanted():
                for batch in self.source.read(wanted, wait if self.rear is None else wait / 20):
                    self._take(intake, batch)
            else:
                time.sleep(wait / 20)
        self.ask_ends()
        for intake in self.intakes:
            intake.work()
        self._regroup()

    def idle(self) -> None:
        time.sleep(_IDLE_WAIT)
        self.ask_ends()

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
        if intake is self.front:
            self.unsaved += sum([len(each.payload) + _ENVELOPE for each in batch.messages])
        self._has_news |= bool(batch.messages)

    def _start_over(self, name: str) -> None:
        log.error('"%s" is shorter than it was, as if made anew. Reading it from its start.', name)
        self.marks.forget(name)
        for done in self.refusals.done.values():
            done.pop(name, None)
        for intake in self.intakes:
            for job in intake.jobs.values():
                job.forget(name)
        self.unsaved = math.inf

    def ask_ends(self) -> None:
        now = time.monotonic()
        # A merge that waits for an idle log needs to hear at once that it is still idle.
        is_urgent = self._has_news and any(intake.is_merging for intake in self.intakes)
        if now - self.answered_at < (0.02 if is_urgent else _ASK_ENDS_EVERY):
            self._has_news = is_urgent
            return
        self.ends, self.answered_at, self._has_news = self.source.ends(), now, False
        if (away := time.monotonic() - now) > 1.0 or UNKNOWN in self.ends.values():
            self.listens_from = max(self.listens_from, now + away + RECONNECT_ALLOWANCE)
        for intake in self.intakes:
            intake.learn_ends(self.ends, now)
        if now - self._noticed_at >= _ASK_ENDS_EVERY:
            self._noticed_at = now
            for intake in self.intakes:
                intake.notice_silence(self.listens_from)
            self._show_lag()

    def _show_lag(self) -> None:
        lag = Counter[str]()
        for name in self.ends if self.refusals.done else ():
            readers = (each.progress for each in self.intakes if name in each.progress.positions)
            lag[name.rpartition(":")[0]] += max(progress.unread(name) for progress in readers)
        self._metrics.set_lag(lag)

    def _regroup(self) -> None:
        front, rear = self.front, self.rear
        if front.is_crowded and 0 < len(front.overworked) < len(front.jobs):
            job = max(front.overworked, key=lambda job: job.merge.held())
            if all(self._routes.readers(name) == {job.name} for name in job.merge.logs):
                return
            log.warning('Plant "%s" is behind. The others go on without waiting for it.', job.name)
            job.drop_waiting(front.progress.positions)
            front.remove(job)
            self._fall_back([job])
        elif rear is not None and rear.has_reached(front.progress.positions):
            for job in [job for job in rear.jobs.values() if job not in rear.overworked]:
                log.info('Plant "%s" has caught up.', job.name)
                job.skip_to({name: rear.progress.positions[name] for name in job.merge.logs})
                rear.remove(job)
                front.add(job)
            self.rear = rear if rear.jobs else None

    def _fall_back(self, jobs: list[Job]) -> None:
        """The plants have no waiting readings. The rear starts again where the last one stands."""
        if self.rear is not None:
            for job in self.rear.jobs.values():
                job.drop_waiting(self.rear.progress.positions)
            jobs = [*jobs, *self.rear.jobs.values()]
        start: dict[str, int] = {}
        for job in jobs:
            for name in job.merge.logs:
                at = job.done.get(name, (-1, 0))[0]
                start[name] = min(at, start.get(name, at))
        self.rear = self._new_intake(jobs, start)

    def low(self, jobs: Iterable[Job]) -> dict[str, int]:
        """Return the offsets before which the front and these plants need nothing more."""
        jobs = list(jobs)
        low = self.front.low(jobs)
        if self.rear and (slow := [job for job in jobs if job.name in self.rear.jobs]):
            behind = self.rear.low(slow)
            for name in {name for job in slow for name in job.merge.logs}:
                low[name] = min(low[name], behind[name])
        return low
