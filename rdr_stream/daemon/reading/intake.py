"""One pass through the logs on behalf of some plants: read, decode, route, and let them work."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, repeat
from operator import attrgetter
from typing import Any

from rdr_stream.daemon.jobs.checkpoint import Mark, offsets_of
from rdr_stream.daemon.jobs.job import Job
from rdr_stream.daemon.jobs.merge import Room
from rdr_stream.daemon.jobs.progress import Progress
from rdr_stream.daemon.reading.decoding import source_decoder
from rdr_stream.daemon.reading.refusals import Refusals
from rdr_stream.daemon.reading.scopes import Scope, Scopes
from rdr_stream.daemon.routes import Routes
from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import DecodeError, Decoder
from rdr_stream.transports.base import Batch, BusError, Message

log = logging.getLogger(__name__)

MOST_WAITING = 200_000
"""How many readings may wait for their turn: about 70 MB. Twice as many is the hard limit."""

_ROUND = 0.2
"""The seconds that all plants together get before the next read."""
_LEAST_SHARE = 0.01
_BEHIND_AFTER = 1.0
_FEW = 8
"""A message with more readings is quicker to check as a whole than one by one."""


class Intake:
    def __init__(
        self,
        settings: LoopSettings,
        routes: Routes,
        jobs: Iterable[Job],
        start: Mapping[str, Mark],
        refusals: Refusals | None,
    ) -> None:
        """With `refusals` it reads every log, and without them only those of its plants."""
        self.progress = Progress(offsets_of(start))
        self.jobs: dict[str, Job] = {}
        self.overworked: list[Job] = []
        """The plants that the last round left with readings that they could have taken."""
        self._settings, self._routes, self._refusals = settings, routes, refusals
        self._sensors: set[str] = set()
        self._known_scopes: Scopes | None = None
        self._holding: dict[Job, None] = {}
        self._waiting: Counter[str] = Counter()
        self._decoders: dict[str, dict[int, Decoder]] = {}
        self._start = dict(start)
        self._passed: set[str] = set()
        for job in jobs:
            self.add(job)

    def add(self, job: Job) -> None:
        self.jobs[job.name] = job
        self._holding[job] = None
        self._sensors.update(sensor.tag for sensor in job.plant.sensors)
        self._known_scopes = None

    def remove(self, job: Job) -> None:
        del self.jobs[job.name]
        self._holding.pop(job, None)
        self.overworked = [each for each in self.overworked if each is not job]
        self._known_scopes = None

    @property
    def _scopes(self) -> Scopes:
        if self._known_scopes is None:
            shards = self._refusals.done if self._refusals else {}
            self._known_scopes = Scopes(self._settings.sources, self._routes, self.jobs, shards)
        return self._known_scopes

    def learn_ends(self, ends: Mapping[str, int], asked_at: float) -> None:
        if ends.keys() - self.progress.positions.keys() - self._passed:
            for job in self.jobs.values():
                job.merge.logs = self._routes.logs_of(job.name, ends)
            if self._refusals is None:
                self._passed = set(ends).difference(*(j.merge.logs for j in self.jobs.values()))
        self.progress.learn_ends(
            {n: at for n, at in ends.items() if n not in self._passed}, asked_at
        )

    @property
    def is_crowded(self) -> bool:
        return self._waiting.total() >= MOST_WAITING

    @property
    def is_merging(self) -> bool:
        """Whether a plant with waiting readings has more than one log."""
        return any(len(job.merge.logs) > 1 for job in self._holding)

    @property
    def is_behind(self) -> bool:
        """Whether there is a backlog. Under a steady flow something is always unread."""
        progress, lately = self.progress, time.monotonic() - _BEHIND_AFTER
        return bool(self.overworked) or any(
            at < lately and not progress.at_end(name) for name, at in progress.drained_at.items()
        )

    def has_reached(self, positions: Mapping[str, int]) -> bool:
        return all(at >= positions[name] for name, at in self.progress.positions.items())

    def wanted(self) -> dict[str, int]:
        """Return the logs that are worth reading now, with their positions."""
        positions = self.progress.positions
        if not positions or self._waiting.total() >= 2 * MOST_WAITING:
            return {}
        share = MOST_WAITING // (8 * len(positions))
        full = {name for name, count in self._waiting.items() if count >= share}
        if full:
            full.difference_update(*(job.merge.waits_for for job in self._holding))
        if not self.is_crowded:
            # A plant that has nothing to do may find its readings behind those of the others.
            idle = self.jobs.keys() - {job.name for job in self._holding}
            full = {n for n in full if idle.isdisjoint(self._routes.readers(n) or self.jobs)}
        return {name: at for name, at in positions.items() if name not in full}

    def take(self, batch: Batch) -> None:
        name, seen = batch.log, time.monotonic()
        latest = time.time() + self._settings.max_ahead
        holding, count = self._holding, 0
        for message, decode, scope in self._own(batch):
            offset, received = message.offset, message.received
            try:
                readings = decode(message.payload, message.topic, message.key, received)
            except BusError:
                raise
            except Exception as error:
                readings = self._salvage(name, message, scope.keeper, error)
            count += len(readings)
            if len(readings) > _FEW and (job := _sole_taker(name, offset, readings, scope)):
                times = [reading.time for reading in readings]
                if max(times) <= latest:
                    rest = repeat(offset), range(len(times)), repeat(received), repeat(seen)
                    job.merge.add_message(name, list(zip(readings, *rest, strict=False)), times)
                    holding[job] = None
                    continue
            for index, reading in enumerate(readings):
                takers = scope.takers.get(reading.plant)
                for job in (
                    self._takers(name, message, reading, scope) if takers is None else takers
                ):
                    done = job.done.get(name)
                    if done is not None and offset <= done[0] and (offset, index) < done:
                        continue
                    if reading.tag not in job.tags:
                        job.refuse(reading, "unknown_tag")
                    elif reading.time > latest:
                        job.refuse(reading, "future")
                    else:
                        job.merge.add(name, (reading, offset, index, received, seen))
                        holding[job] = None
        if batch.messages:
            self.progress.received[name] = batch.messages[-1].received
        self.progress.readings[name] += count
        self.progress.advance(name, batch.next)

    def _own(self, batch: Batch) -> Iterator[tuple[Message, Any, Scope]]:
        """Yield the messages that are no other worker's, each with its decoder and scope."""
        name, is_keyed, scopes = batch.log, self._routes.is_keyed(batch.log), self._scopes
        for source, messages in groupby(batch.messages, attrgetter("source")):
            decoder = self._decoders_of(name).get(source) or self._new_decoder(name, source)
            if is_keyed:
                scoped = ((each, scopes.of_key(name, source, each.key)) for each in messages)
                yield from ((each, decoder.decode, scope) for each, scope in scoped if scope)
            else:
                scope = scopes.of_source(name, source)
                yield from zip(messages, repeat(decoder.decode), repeat(scope))

    def _takers(self, name: str, message: Message, reading: Reading, scope: Scope) -> Sequence[Job]:
        takers = self._scopes.takers(reading, scope)
        if not takers and self._refusals and self._refusals.is_due(name, message, scope.keeper):
            plant = reading.plant or scope.default
            self._refusals.unrouted(message, reading.tag, plant, scope.allowed)
        return takers

    def _salvage(self, name: str, message: Message, keeper: int, error: Exception) -> list[Reading]:
        if not isinstance(error, DecodeError):
            log.error("A decoder failed, which is an error in rdr-stream.", exc_info=error)
            error = DecodeError(f"the decoder failed with {type(error).__name__}")
        if self._refusals and self._refusals.is_due(name, message, keeper):
            self._refusals.unreadable(message, keeper, error.reason)
        return error.readings

    def _decoders_of(self, name: str) -> dict[int, Decoder]:
        """Each log has its own, since only within a log is there an order to replay."""
        return self._decoders.setdefault(name, {})

    def _new_decoder(self, name: str, source: int) -> Decoder:
        decoder = source_decoder(self._settings, source, self._sensors)
        self._decoders[name][source] = decoder
        if (state := self._start.get(name, Mark()).decoders.get(source)) is not None:
            decoder.restore(state)
        return decoder

    def work(self) -> None:
        """Give each plant that has readings its share of a round."""
        fill = self._waiting.total() // MOST_WAITING
        room = (Room.PLENTY, Room.SHORT, Room.NONE)[min(fill, 2)]
        jobs, self.overworked, waiting = list(self._holding), [], Counter[str]()
        for job in jobs:
            if not job.work(self.progress, room, max(_ROUND / len(jobs), _LEAST_SHARE)):
                self.overworked.append(job)
            idle = True
            for name, lane in job.merge.lanes.items():
                if lane.entries:
                    waiting[name] += len(lane.entries)
                    idle = False
            if idle:
                del self._holding[job]
        self._waiting = waiting

    def notice_silence(self, since: float) -> None:
        """Tell each plant how long its logs are known to have held nothing for it."""
        for job in self.jobs.values():
            drained_at = min(
                map(self.progress.drained_at.__getitem__, job.merge.logs), default=-math.inf
            )
            quiet = drained_at - max(job.merge.heard_at, since)
            if quiet >= 1.0 and job not in self._holding:
                job.notice_silence(quiet)

    def marks(self) -> dict[str, Mark]:
        """Return the marks of the present positions."""
        marks = {}
        for name, offset in self.progress.positions.items():
            states = dict(self._start.get(name, Mark()).decoders)
            states.update({n: each.state() for n, each in self._decoders_of(name).items()})
            marks[name] = Mark(offset, {n: s for n, s in states.items() if s is not None})
        return marks

    def low(self, jobs: Iterable[Job]) -> dict[str, int]:
        """Return the offsets before which these plants need nothing more."""
        low = dict(self.progress.positions)
        for job in jobs:
            if job in self._holding:
                for name, lane in job.merge.lanes.items():
                    if lane.entries:
                        low[name] = min(low[name], lane.entries[0][1])
        return low


def _sole_taker(name: str, offset: int, readings: list[Reading], scope: Scope) -> Job | None:
    """Return the plant that all of a message's readings are for, if it has had none of them."""
    plants = {reading.plant for reading in readings}
    takers = scope.takers.get(plants.pop())
    if plants or not takers or len(takers) > 1:
        return None
    job = takers[0]
    is_new = (offset, 0) >= job.done.get(name, (-1, 0))
    return job if is_new and job.tags.keys() >= {reading.tag for reading in readings} else None
